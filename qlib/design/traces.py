"""Read arrival times, and service times, from a log."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qlib.design.cells import Column, is_date, is_number, is_stamp, kind
from qlib.design.numeric_times import durations, from_numbers
from qlib.design.table import Table, names_a_time
from qlib.models.checks import number, shown
from qlib.models.errors import ModelError

_OFFSET = re.compile(r"[-+]\d\d:\d\d")
_FRACTION = re.compile(r"(\d{3}|\d{6})( .*)?")
_DECADE = 3.2e8  # seconds


def read_trace(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    service: str | int | None = None,
    gaps: bool | None = None,
    unit: float | None = None,
    day_first: bool | None = None,
    decimal_comma: bool | None = None,
) -> Any:
    """Read a log with one row for each arrival.

    The encoding, separator and header are found from the file. Whatever it leaves open
    raises an error that names the argument to pass, and a bad row is reported by line.
    Where times in seconds are only the likelier reading, a warning names that argument.

    Parameters
    ----------
    path : path
        A delimited text file.
    column, service : str or int, optional
        The column of arrival times and that of service times, by name or position from 0.
    gaps : bool, optional
        Whether each number is the time since the previous row's arrival.
    unit : float, optional
        The seconds in one unit of numeric arrival times: ``1e-3`` for milliseconds.
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    decimal_comma : bool, optional
        Whether a half is written 0,5.

    Returns
    -------
    times : ndarray
        Arrival times in seconds from the first, in order, with ties kept.
    service_times : ndarray
        Only if `service` is given: in the same order, and converted to seconds if the
        column's name ends in a unit. A unit elsewhere in the name gives a warning.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = pathlib.Path(folder, "log.csv")
    ...     _ = log.write_text("time;work\\n31.01.2024 09:30:02,5;7\\n31.01.2024 09:30:00;3")
    ...     read_trace(log, service="work")
    (array([0. , 2.5]), array([3., 7.]))
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path={shown(path)} is not a path: give the name of a file")
    for name, flag in {
        "gaps": gaps,
        "day_first": day_first,
        "decimal_comma": decimal_comma,
    }.items():
        if flag is not None and not isinstance(flag, bool | np.bool_):
            raise ModelError(f"{name}={shown(flag)} is not allowed: give True or False")
    unit = None if unit is None else number("unit", unit, positive=True)
    wanted = [name for name in (column, service) if name is not None]
    table = Table(Path(path).expanduser(), wanted, decimal_comma)
    extra = [] if service is None else [table.position("service", service)]
    chosen = _time_column(table, extra) if column is None else table.position("column", column)
    companions = _split_fraction(table, chosen, decimal_comma) + _companions(table, chosen)
    arrivals, *others = table.columns([chosen, *companions, *extra])
    style = (decimal_comma, table.separator, [cell for row in table.sample for cell in row])

    if _mostly(table, chosen, is_number) and not _mostly(table, chosen, is_stamp):
        times = from_numbers(arrivals, arrivals.numbers(*style), gaps, unit)
    elif gaps or unit:
        raise arrivals.error(0, "is not a number, so gaps= and unit= do not apply: leave them out")
    else:
        for part in others[: len(companions)]:
            arrivals.cells = _joined(arrivals, part)
        if _mostly(table, chosen, is_date):
            arrivals.cells = [cell if ":" in cell else f"00:00 {cell}" for cell in arrivals.cells]
        times = arrivals.moments(day_first)
    # A placeholder such as 1970-01-01, or a value cut short, would stretch the log by decades.
    away = np.abs(times - np.quantile(times, 0.5, method="higher"))
    if len(times) > 3:
        arrivals.require(
            away < max(_DECADE, 1000 * np.quantile(away, 0.75, method="lower")),
            "is decades from the other rows: correct or remove the row",
        )
    order = np.argsort(times, kind="stable")
    times = times[order] - times.min()
    if service is None:
        return times
    return times, durations(others[-1], others[-1].numbers(*style))[order]


def _mostly(table: Table, position: int, test: Callable[[str], object]) -> bool:
    cells = [row[position] for row in table.sample]
    return 2 * sum(map(bool, map(test, cells))) >= max(1, sum(map(bool, map(kind, cells))))


def _companions(table: Table, chosen: int) -> list[int]:
    """The columns that complete a timestamp: a date for a bare time of day, and an offset."""
    nearest = sorted(range(len(table.names)), key=lambda i: abs(i - chosen))[1:]
    dates = (
        i
        for i in nearest
        if abs(i - chosen) == 1 or not table.names[i] or names_a_time(table.names[i])
        if _mostly(table, i, lambda cell: is_date(cell) or re.fullmatch(r"20\d\d[01]\d{3}", cell))
    )
    bare = _mostly(table, chosen, lambda cell: ":" in cell[:3] and is_stamp(cell))
    offsets = [i for i in nearest if i == chosen + 1 and _mostly(table, i, _OFFSET.fullmatch)]
    return (list(dates)[:1] if bare else []) + offsets


def _split_fraction(table: Table, chosen: int, decimal_comma: bool | None) -> list[int]:
    """The next column, if the comma before it is that of 09:30:00,250 in Python's logging."""
    after = chosen + 1
    if table.separator != "," or any(table.names) or after == len(table.names):
        return []
    cells = [row[after] for row in table.sample]
    cut = _mostly(table, chosen, lambda cell: re.search(r":\d\d:\d\d$", cell))
    if not (cut and all(map(_FRACTION.fullmatch, cells))):
        return []
    # A column of numbers would have no leading zeros, and no words after them.
    if decimal_comma is None and any(cell[0] == "0" or " " in cell for cell in cells):
        stamp = f"{table.sample[0][chosen]},{cells[0].split()[0]}"
        raise ModelError(
            f"{table.file}: in {stamp!r} the last digits may be a fraction of a second or "
            "another column: pass decimal_comma=True or decimal_comma=False"
        )
    return [after] if decimal_comma else []


def _joined(stamps: Column, part: Column) -> list[str]:
    """The timestamps, completed by their fractions of a second, their offsets or their dates."""
    pairs = zip(stamps.cells, part.cells, strict=True)
    if _FRACTION.fullmatch(part.cells[0]):
        part.require(map(_FRACTION.fullmatch, part.cells), "is not a fraction: correct the row")
        return [f"{own},{cell.split()[0]}" for own, cell in pairs]
    is_zone = _OFFSET.fullmatch(part.cells[0])
    return [f"{own} {cell}" if is_zone else f"{cell} {own}" for own, cell in pairs]


def _time_column(table: Table, taken: list[int]) -> int:
    """The only column with timestamps, or else with digits, or else with a name like "time"."""

    def counts_rows(i: int) -> bool:
        cells = [row[i] for row in table.sample]
        return any(cells == [str(n + k) for n in range(len(cells))] for k in (0, 1))

    free = [i for i in range(len(table.names)) if i not in taken]
    if any(table.names) and not table.names[0] and counts_rows(0):  # the index of pandas or R
        free = [i for i in free if i]
    digits = [i for i in free if any(c.isdigit() for row in table.sample for c in row[i])]
    named = [i for i in digits if names_a_time(table.names[i])]
    stamps = [i for i in digits if _mostly(table, i, is_stamp)]
    rivals = [i for i in named if not _mostly(table, i, is_date)]
    if stamps and rivals and not set(stamps) & set(rivals):
        stamps += rivals  # as with a numeric "arrival" beside a timestamp "finished"
    found = stamps or named or digits
    if len(found) != 1 or (counts_rows(found[0]) and not named and len(free) > 1):
        raise ModelError(
            f"{table.file}: which column holds the arrival times? "
            f"Pass column= with one of {table.choices()}"
        )
    return found[0]
