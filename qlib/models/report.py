"""Show a result as a short table with remarks, as text or in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple


class Summary(NamedTuple):
    """Rows of text, each led by its name, under an optional head; text may come above and below."""

    rows: Sequence[Sequence[str]]
    head: Sequence[str] = ()
    notes: Sequence[str] = ()
    lead: Sequence[str] = ()


class Report:
    """Base of the results, each of which supplies its `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows, head, notes, lead = self._summary()
        lines = ("".join(f"{cell:<22}" for cell in row).rstrip() for row in (head, *rows) if row)
        return "\n".join([*lead, *lines, *notes])

    def _repr_html_(self) -> str:
        rows, head, notes, lead = self._summary()
        top = f"<thead>{_line('th', head)}</thead>" if head else ""
        body = "".join(_line("td", row) for row in rows)
        above = "".join(f"<p>{escape(text)}</p>" for text in lead)
        below = f"<p>{escape(' '.join(notes))}</p>" if notes else ""
        table = f'<div class="qlib-table"><table>{top}<tbody>{body}</tbody></table></div>'
        return above + table + below


def html_row(tag: str, cells: Iterable[str], sides: Iterable[str]) -> str:
    """One row of a table, from cells that are HTML already. Jupyter keeps only inline styles."""
    parts = (
        f'<{tag} class="qlib-{side}" style="text-align:{side}">{cell}</{tag}>'
        for cell, side in zip(cells, sides, strict=False)
    )
    return f"<tr>{''.join(parts)}</tr>"


def _line(tag: str, row: Sequence[str]) -> str:
    """A row of text, with its name flush left and its figures flush right."""
    return html_row(tag, map(escape, row), ["left"] + ["right"] * len(row)) + "\n"
