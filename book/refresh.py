"""Run notebooks and store their outputs: ``python book/refresh.py [NOTEBOOK ...]``."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

WIDGET = "application/vnd.jupyter.widget-view+json"
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}


def fold(cell: nbformat.NotebookNode) -> None:
    """Fold a cell in JupyterLab as its tags fold it in the site."""
    tags = set(cell.metadata.get("tags", []))
    cell.metadata = {}
    if tags & {"hide-input", "remove-input"}:
        cell.metadata.jupyter = {"source_hidden": True}
    if "solution" in tags:
        tags.add("hide-cell")
        cell.metadata.jupyter = {"source_hidden": True, "outputs_hidden": True}
        cell.metadata.collapsed = True
        cell.metadata.mystnb = {
            "code_prompt_show": "Show the solution",
            "code_prompt_hide": "Hide the solution",
        }
    if tags:
        cell.metadata.tags = sorted(tags)


def refresh(path: Path) -> None:
    """Run one notebook in its own folder, and write it back only if every cell ran."""
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata = nbformat.from_dict(METADATA)
    client = NotebookClient(
        notebook, record_timing=False, store_widget_state=False, coalesce_streams=True
    )
    client.execute(cwd=str(path.parent), transport_encryption="auto")
    notebook.metadata = nbformat.from_dict(METADATA)  # the kernel adds its version
    for cell in notebook.cells:
        if cell.cell_type == "code":
            fold(cell)
            for output in cell.outputs:
                # A widget dies with its kernel, and would hide the stored picture.
                output.get("data", {}).pop(WIDGET, None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(
        Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))
    ):
        print(f"Running {path}", flush=True)
        refresh(path)
