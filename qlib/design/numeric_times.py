"""Judge whether a column of numbers holds times or gaps, and in what unit.

Where the numbers fit another reading at least as well as times in seconds, that is an error.
Where they only leave room for one, it is a warning.
"""

import warnings
from decimal import Decimal

import numpy as np

from qlib.design.cells import Column
from qlib.design.table import named_unit, names_a_time, words
from qlib.models.base import Array
from qlib.models.errors import ModelError

_GAP_WORDS = {"gap", "gaps", "inter", "interarrival", "interval", "iat", "delta", "dt", "diff"}
_FEW = 10  # rows, below which their spread says nothing
_USER = 4  # the stack level of whoever called read_trace


def from_numbers(
    column: Column, exact: list[Decimal], gaps: bool | None, unit: float | None
) -> Array:
    """Seconds from an arbitrary origin, for numbers that are times or gaps."""
    origin = 0 if gaps else min(exact)
    values = np.array([float(value - origin) for value in exact])
    stated = values + float(origin)
    if gaps is None:
        _require_times(column, stated)
    if gaps:
        column.require(values >= 0, "is a negative gap: correct or remove the row")
        values = np.cumsum(values)
    return values * (unit or _unit(column, stated, np.ptp(values)))


def durations(column: Column, exact: list[Decimal]) -> Array:
    """Service times, in seconds if the column's name ends in a unit."""
    values, unit = np.array(exact, dtype=float), named_unit(column.name)
    column.require(values >= 0, "is a negative service time: correct or remove the row")
    if unit is None:
        warnings.warn(
            f"{column.file}: the service times may be in a unit that their heading "
            f"{column.name.strip()!r} mentions, but were not converted: scale them to seconds, "
            "or end the heading with the unit, as in 'service_ms'",
            stacklevel=_USER - 1,
        )
    return values * (unit or 1.0)


def _in_order(values: Array) -> bool:
    """Whether numbers mostly rise or mostly fall. Gaps do each about as often."""
    steps = np.diff(values)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if len(values) == 1 or (rises and not falls):
        return True
    if rises + falls >= _FEW - 1 and min(rises, falls) <= 0.15 * (rises + falls):
        return True
    if rises + falls < 4:
        return False
    trend = np.corrcoef(np.argsort(values, kind="stable"), np.arange(len(values)))[0, 1]
    # Five rows with two neighbours swapped give 0.9. So few gaps could also fall by chance.
    return bool((trend if len(values) < _FEW else abs(trend)) > 0.89)


def _require_times(column: Column, values: Array) -> None:
    """Refuse numbers that may well be gaps, and warn of those that just might."""
    doubt = (
        f"{column.file}: the numbers may be arrival times or the gaps between arrivals: "
        "pass gaps=False for times or gaps=True for gaps"
    )
    if _GAP_WORDS.intersection(words(column.name)):
        raise ModelError(doubt)
    least, lower, middle, upper, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    since_1970 = middle > 1e9 and upper - lower < 0.01 * middle
    named, few = names_a_time(column.name), len(values) < _FEW
    if since_1970 or least < 0 or (named and few) or _in_order(values):
        return
    # Shuffled times fill their range evenly, from near 0 unless they are large.
    # Gaps thin out towards the longest, unless they are uniform.
    near_zero = least < (0.1 + 4 / len(values)) * most
    even = upper - lower > 0.3 * (most - least) and (near_zero or most > 100)
    skewed = middle - least <= (most - least) / 4
    if few or skewed or not (named or even):
        raise ModelError(doubt)
    if not (named and even):
        warnings.warn(f"{doubt}. They were read as times out of order", stacklevel=_USER)


def _unit(column: Column, stated: Array, span: float) -> float:
    """The seconds in one unit, by the column's name. The log lasts for `span` units."""
    unit, doubt = named_unit(column.name), ""
    unnamed = unit == 1 and not {"s", "sec", "secs", "seconds"}.intersection(words(column.name))
    if unit is None:
        doubt = f"may be in a unit that its heading {column.name.strip()!r} mentions"
    elif unit == 1 and np.median(stated) > 1e10:
        doubt = "is too large for seconds since 1970"
    elif unit != 1 and stated.min() > 1e9 and stated.max() < 2.2e9:
        doubt = "looks like seconds since 1970, but the header names another unit"
    elif unnamed and 36526 < stated.min() < 55000 and np.ptp(stated) < 366:
        doubt = "may be a spreadsheet's date"
    if unit is None or doubt:
        raise column.error(
            0,
            f"{doubt}: pass unit=1 for seconds, unit=1e-3 for milliseconds, unit=1e-6 for "
            "microseconds, unit=1e-9 for nanoseconds or unit=86400 for days",
        )
    # A clock that counts milliseconds gives whole numbers far apart, and not round ones.
    counted = len(stated) >= _FEW and stated.min() < 1e9 and not (stated % 1).any()
    if unnamed and counted and span > 100 * len(stated) and (stated % 10).any():
        warnings.warn(
            f"{column.file}: whole numbers about {span / (len(stated) - 1):,.0f} apart may be "
            "milliseconds, but were read as seconds: pass unit=1 or unit=1e-3",
            stacklevel=_USER,
        )
    return unit
