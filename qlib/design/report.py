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
        head, *body = ([escape(cell) for cell in row] for row in self._table())
        rows = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return (
            f'<table class="dataframe"><thead><tr><th>{"</th><th>".join(head)}</th></tr></thead>'
            f"<tbody>{rows}</tbody></table>{notes}"
        )
