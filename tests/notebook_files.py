"""Small notebooks for tests of the machinery that runs the real ones."""

import subprocess
import sys
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

BOOK = Path(__file__).parents[1] / "book"


def store(path, *sources):
    """Write a notebook and run it as `make refresh` does. Sources starting with # are text."""
    cells = [(new_markdown_cell if s.startswith("#") else new_code_cell)(s) for s in sources]
    nbformat.write(new_notebook(cells=cells), path)
    subprocess.run([sys.executable, BOOK / "refresh.py", path], check=True)
