"""Tables as plain HTML, one row a line, so that a failing test can quote the row."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from qlib.models.errors import ModelError
from qlib.models.report import html_row
from qlib.notebook.digits import Compared, steady
from qlib.notebook.estimates import plus_minus
from qlib.notebook.page import markup, publish
from qlib.simulation.estimates import Estimate

_LEGEND = "Printed above, computed below. ✓ agrees in every digit, rounded or cut; ✗ differs."


def table(
    caption: str, columns: Sequence[str], rows: Iterable[Iterable[Any]], *, digits: int = 6
) -> None:
    """Display a table.

    Parameters
    ----------
    caption : str
        Shown above the table, and quoted by a failing test.
    columns : sequence of str
        The headings.
    rows : iterable of iterables
        A cell is text (``$...$`` is mathematics, and HTML is escaped), a number, None for a
        blank, a simulated estimate, or a `Compared`, which shows the printed and the computed
        value with a mark.
    digits : int
        Significant digits of the numbers that are not whole.
    """
    body = [list(row) for row in rows]
    for row in body:
        if len(row) != len(columns):
            raise ModelError(f"the row {row!r} does not fit; give {len(columns)} cells in each row")
    # Words read best flush left and numbers flush right.
    sides = [
        "left" if any(_is_words(row[i]) for row in body) else "right" for i in range(len(columns))
    ]

    def line(tag: str, cells: Iterable[Any]) -> str:
        return html_row(tag, (_cell(cell, digits) for cell in cells), sides)

    lines = [
        f'<div class="qlib-table"><p class="qlib-caption"><b>{markup(caption)}</b></p>',
        f'<div class="qlib-scroll"><table><thead>{line("th", columns)}</thead><tbody>',
        *(line("td", row) for row in body),
        "</tbody></table></div>",
    ]
    if any(isinstance(cell, Compared) for row in body for cell in row):
        lines.append(f'<p class="qlib-legend"><small>{_LEGEND}</small></p>')
    publish({"text/html": "\n".join(lines) + "</div>", "text/plain": caption})


def _is_words(cell: Any) -> bool:
    return isinstance(cell, str) and sum(map(str.isalpha, cell)) > sum(map(str.isdigit, cell))


def _cell(cell: Any, digits: int) -> str:
    if isinstance(cell, Compared):
        computed = f"✓&nbsp;{cell.digits}" if cell.agrees else f"<b>✗&nbsp;{cell.digits}</b>"
        kind = "agrees" if cell.agrees else "differs"
        return (
            f'<span class="qlib-printed">{markup(cell.printed)}</span><br>'
            f'<span class="qlib-{kind}">{computed}</span>'
        )
    if isinstance(cell, Estimate):
        return plus_minus(cell)
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return f"{steady(float(cell)):z.{digits}g}"
    return "" if cell is None else markup(cell if isinstance(cell, str) else str(cell))
