"""What every exact result shares: it shows as a short table."""

from __future__ import annotations

import html
from typing import Any, ClassVar

from qlib.solvers.distributions import Distribution


class Result:
    """The steady state of `queue`. Each part is computed when first asked for, and kept."""

    _shown: ClassVar[tuple[str, ...]] = (
        "system_size",
        "waiting_time",
        "sojourn_time",
        "throughput",
    )

    def __init__(self, queue: Any) -> None:
        self.queue = queue

    def __reduce__(self) -> tuple[Any, ...]:
        # Working tables hold closures and can be huge, so a copy solves the queue again.
        return type(self), (self.queue,)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("load", self.queue.load)]
        for name in self._shown:
            part = getattr(self, name)
            is_law = isinstance(part, Distribution)
            rows.append((f"{name}.mean()", part.mean()) if is_law else (name, part))
        return [(name, f"{value:.6g}") for name, value in rows]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<22}{value}" for name, value in self._rows())

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th scope="row" style="text-align:left">{html.escape(name)}</th>'
            f"<td>{value}</td></tr>"
            for name, value in self._rows()
        )
        return f"<table><tbody>{rows}</tbody></table>"
