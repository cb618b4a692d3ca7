"""Turn a column of text into numbers or moments, however a locale spells them."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import lru_cache, partial

import numpy as np

from qlib.models.errors import ModelError

_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{1} '’]\d{{3}})+)(?:[{0}]\d*)?|[{0}]\d+)"
_EXPONENT = r"(?:[eE][-+]?\d{1,2})?"
_WITH_POINT = re.compile(_NUMBER.format(".", ",") + _EXPONENT)
_WITH_COMMA = re.compile(_NUMBER.format(",", ".") + _EXPONENT)
_GROUPING = re.compile("[^-+.eE0-9]")
_STAMP = re.compile(
    r"(?P<date>.*?)(?<![\d.])([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d+))?)?"
    r" ?([AaPp][Mm])? ?((?:UTC|GMT)?[-+](?:[01]\d|2[0-3])(?::?[0-5]\d)?(?: [A-Z]+)?|z|[A-Z]{0,5})"
)
_COMPACT = re.compile(r"(20\d\d)([01]\d)([0-3]\d)T?(\d\d)(\d\d)(\d\d)(?!\d)")
_DAY_FIRST, _MONTH_FIRST = ["%d %m %Y", "%d %m %y"], ["%m %d %Y", "%m %d %y"]
_PLAIN_DATES = ["%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_DATES = {
    True: _PLAIN_DATES + _DAY_FIRST,
    False: _PLAIN_DATES + _MONTH_FIRST + ["%y %m %d"],
    None: _PLAIN_DATES + _DAY_FIRST + _MONTH_FIRST + ["%y %m %d"],
}


@lru_cache(maxsize=4096)
def _day(text: str, form: str) -> int | None:
    """The number of the day that `text` names in a `strptime` form, if it names one."""
    try:
        words = re.findall(r"[^-/.,:_ ]+", text.removesuffix("T"))
        return datetime.strptime(" ".join(words), form).toordinal()
    except ValueError:
        return None


def is_number(text: str) -> bool:
    return bool(_WITH_POINT.fullmatch(text) or _WITH_COMMA.fullmatch(text))


def is_date(text: str) -> bool:
    return not is_number(text) and any(_day(text, form) for form in _DATES[None])


def is_stamp(text: str) -> bool:
    """Whether `text` is a time of day, with or without a date."""
    match = _STAMP.fullmatch(text)
    return (not match["date"] or is_date(match["date"])) if match else bool(_COMPACT.match(text))


def is_value(text: str) -> bool:
    return is_number(text) or is_stamp(text) or is_date(text)


def _uses_comma(cells: list[str]) -> bool | None:
    """Whether more cells are numbers with a decimal comma than with a point; None for a draw."""
    point, comma = (sum(map(bool, map(p.fullmatch, cells))) for p in (_WITH_POINT, _WITH_COMMA))
    return None if comma == point else comma > point


@dataclass
class Column:
    """The cells of one column, with what is needed to point at a bad one."""

    file: str
    name: str
    lines: list[int]
    cells: list[str]

    def error(self, row: int, problem: str) -> ModelError:
        return ModelError(
            f"{self.file}, line {self.lines[row]}: {self.cells[row][:60]!r} {problem}"
        )

    def require(self, good: Iterable[object], problem: str) -> None:
        """Refuse the first row that is not `good`."""
        bad = [row for row, is_good in enumerate(good) if not is_good]
        if bad:
            more = f" ({len(bad) - 1} more rows are like it)" if len(bad) > 1 else ""
            raise self.error(bad[0], f"{problem}{more}")

    def numbers(
        self, decimal_comma: bool | None, separator: str, sample: list[str]
    ) -> list[Decimal]:
        """The cells as exact numbers, so that nanoseconds since 1970 keep their last digits."""
        cells = self.cells
        if decimal_comma is None:
            decimal_comma = _uses_comma(cells)
        if decimal_comma is None:  # any mark has three digits after it: ask the other columns
            decimal_comma = _uses_comma(sample)
        if decimal_comma is None:
            points = sum("." in cell for cell in cells)
            decimal_comma = separator == ";"
            plain = separator == "," or points == len(cells)
            doubtful = "." if decimal_comma else "," if plain else ".,"
            self.require(
                map(set(doubtful).isdisjoint, cells),
                "may have a decimal mark or a thousands separator: pass "
                "decimal_comma=True if a half is written 0,5 and False if it is 0.5",
            )
        pattern, mark = (_WITH_COMMA, "comma") if decimal_comma else (_WITH_POINT, "point")
        self.require(
            map(pattern.fullmatch, cells),
            f"is not a number (with a decimal {mark}): correct or remove the row",
        )
        if decimal_comma:
            cells = [cell.replace(".", "").replace(",", ".") for cell in cells]
        return [Decimal(_GROUPING.sub("", cell)) for cell in cells]

    def moments(self, day_first: bool | None) -> np.ndarray:
        """The cells as timestamps, in seconds from an arbitrary origin near the first."""
        dates, zones, clocks, fractions = [], [], [], []
        for row, cell in enumerate(self.cells):
            match = _STAMP.fullmatch(cell) or _STAMP.fullmatch(
                _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell)
            )
            if not match or (match[6] and int(match[2]) > 12):
                raise self.error(row, "is not a timestamp: correct or remove the row")
            date, hour, minute, second, fraction, half, zone = match.groups()
            if not date and not second:
                raise self.error(row, "may be hours or minutes: save the times as hh:mm:ss")
            hours = int(hour) % 12 + 12 * (half[0] in "Pp") if half else int(hour)
            dates.append(date)
            zones.append(zone)
            clocks.append(3600 * hours + 60 * int(minute) + int(second or 0))
            fractions.append(float("." + fraction) if fraction else 0.0)
        whole = np.array(clocks) - self._offsets(zones)
        if any(dates):
            whole += 86400 * self._days(dates, day_first)
        else:
            self.require(
                np.abs(np.diff(whole, prepend=whole[0])) < 12 * 3600,
                "may lie on another day than the row before: add dates to the log",
            )
        return (whole - whole.min()) + np.array(fractions)

    def _offsets(self, zones: list[str]) -> np.ndarray:
        """Seconds ahead of UTC. A bare name such as CST has many meanings, so cannot be mixed."""
        known = dict.fromkeys(["Z", "z", "UTC", "GMT"], 0)
        for zone in set(zones):
            if match := re.search(r"([-+])(\d\d):?(\d\d)?", zone):
                known[zone] = int(match[1] + "60") * (60 * int(match[2]) + int(match[3] or 0))
        self.require(
            (zone in known if zones[0] in known else zone == zones[0] for zone in zones),
            f"has no time zone comparable with that of {self.cells[0]!r}: "
            "give every row an offset such as +01:00, or none",
        )
        return _spread(known.get, zones) if zones[0] in known else np.array(0)

    def _days(self, dates: list[str], day_first: bool | None) -> np.ndarray:
        """Day numbers, under the one reading that suits every date."""
        distinct = set(dates)
        forms = [f for f in _DATES[day_first] if all(_day(date, f) for date in distinct)]
        if not forms:
            form = max(_DATES[day_first], key=lambda f: sum(bool(_day(d, f)) for d in dates[:500]))
            setting = "" if day_first is None else f" with day_first={day_first}"
            self.require(
                (_day(date, form) for date in dates),
                f"has no valid date in the form of the other rows{setting}: correct the row",
            )
        readings = [_spread(partial(_day, form=form), dates) for form in forms]
        for other in readings[1:]:
            self.require(
                other - other[0] == readings[0] - readings[0][0],
                "may have the day or the month first: pass day_first=True or day_first=False",
            )
        return readings[0]


def _spread(function: Callable[[str], int | None], keys: list[str]) -> np.ndarray:
    """Apply `function` to a long list with few distinct keys."""
    values = {key: function(key) for key in set(keys)}
    return np.array([values[key] for key in keys])
