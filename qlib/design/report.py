"""Show a short table with remarks, as text or in a notebook."""

from html import escape


class Report:
    """A result whose `_table` is a header and some rows, and whose `notes` follow it."""

    notes: tuple[str, ...]

    def _table(self) -> list[list[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines = ["".join(f"{cell:<22}" for cell in row).rstrip() for row in self._table()]
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            sides = ["left", *["right"] * (len(row) - 1)]
            cells = (
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>\n"

        head, *body = self._table()
        rows = "".join(line("td", row) for row in body)
        notes = f"<p>{escape(' '.join(self.notes))}</p>"
        return (
            f'<div class="qlib-table"><table><thead>{line("th", head)}</thead>'
            f"<tbody>{rows}</tbody></table></div>"
            f"{notes if self.notes else ''}"
        )
