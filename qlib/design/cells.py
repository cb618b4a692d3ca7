"""Turn a column of text into numbers or moments, however a locale spells them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache

import numpy as np

from qlib.models.base import Array
from qlib.models.errors import ModelError

_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{1} '’]\d{{3}})+)(?:[{0}]\d*)?|[{0}]\d+)"
_EXPONENT = r"(?:[eE][-+]?\d{1,2})?"
_WITH_POINT = re.compile(_NUMBER.format(".", ",") + _EXPONENT)
_WITH_COMMA = re.compile(_NUMBER.format(",", ".") + _EXPONENT)
_GROUPING = re.compile(r"[^-+.eE\d]")
_CLOCK = re.compile(r"(?<![\d.+])(\d\d?):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d+))?)?(?![\d.:]|.*,)")
_COMPACT = re.compile(r"^(20\d\d)([01]\d)([0-3]\d)T?(\d\d)(\d\d)(\d\d)(?!\d)")
# What dateutil would refuse, or misread: it takes GMT+01:00 to be behind Greenwich.
_TRIMMINGS = re.compile(
    r"^[\[']|\[.*\]$|[\]']$|@|(?<=/\d{4}):"
    r"|(?<=[\d ])[A-Z]{3,4}(?=[-+]\d)|(?<=[-+]\d{4}) [A-Z]{3,4}$"
)
_SHORT_FIRST = re.compile(r"(?<![\d:])(?<!\d[-/. ])(\d\d?)([-/. ]) ?\d\d?\2 ?(\d+)")
_MARK = ":59:58"  # stands for the minutes and seconds, to show that dateutil read this clock
_NO_DATES = datetime(1, 1, 1), datetime(4, 3, 3)


def _zone(name: str | None, offset: int | None) -> timezone | None:
    """A bare name such as CST has many meanings, so it is marked as unknown."""
    if offset is None:
        return timezone(timedelta(0), f"?{name}") if name else None
    return timezone(timedelta(seconds=offset))


@lru_cache(maxsize=4096)
def _hour(text: str, day_first: bool) -> datetime | None:
    """The hour that `text` names, in year 1 if it has no date; None if any of it is in doubt."""
    from dateutil.parser import parse

    text = _TRIMMINGS.sub(" ", text)
    short = _SHORT_FIRST.search(text)
    year_first = bool(short and not day_first and short[2] == "-" and len(short[3]) == 2)
    order = {"dayfirst": day_first and bool(short), "yearfirst": year_first}
    try:
        one, two = (parse(text, default=day, tzinfos=_zone, **order) for day in _NO_DATES)
    except (ValueError, ArithmeticError):
        return None
    # dateutil fills in a partial date, and swaps day and month if they do not fit.
    first = one.day if day_first else one.year % 100 if year_first else one.month
    whole = one == two or (one.date(), two.date()) == tuple(day.date() for day in _NO_DATES)
    hour = int(re.findall(rf"(\d+){_MARK}", text)[0])
    same = f"{one::%M:%S}" == _MARK and one.hour % 12 == hour % 12
    return one if whole and same and (not short or int(short[1]) == first) else None


def _split(text: str) -> tuple[str, int, float]:
    """A timestamp as its hour, which few rows differ in, and whole and fractional seconds."""
    match = _CLOCK.search(text) or _CLOCK.search(_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text))
    if not match:
        return "", 0, 0.0
    hour = f"{match.string[: match.end(1)]}{_MARK}{match.string[match.end() :]}"
    return hour, 60 * int(match[2]) + int(match[3] or 0), float(f"0.{match[4] or 0}")


def is_number(text: str) -> bool:
    return bool(_WITH_POINT.fullmatch(text) or _WITH_COMMA.fullmatch(text))


def is_date(text: str) -> bool:
    """Whether `text` is a day and nothing more."""
    like = re.fullmatch(r"[^:]{6,30}", text) and re.search(r"\d\D+\d", text)
    return bool(like) and not is_number(text) and is_stamp(f"00:00 {text}")


def is_stamp(text: str) -> bool:
    """Whether `text` is a time of day, with or without a date."""
    hour = _split(text)[0] if len(text) < 80 and text[:1] != "," else ""
    return bool(hour and (_hour(hour, True) or _hour(hour, False)))


def kind(text: str) -> int:
    """1 for a number, 2 for a timestamp, 3 for a date and 0 for anything else."""
    return 1 if is_number(text) else 2 if is_stamp(text) else 3 * is_date(text)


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

    def moments(self, day_first: bool | None) -> Array:
        """The cells as timestamps, in seconds from an arbitrary origin near the first."""
        texts, seconds, fractions = zip(*map(_split, self.cells), strict=True)
        places: dict[str, int] = {}
        index = np.array([places.setdefault(text, len(places)) for text in texts])
        hours = self._hours(list(places), index, day_first)
        whole = _seconds(hours)[index] + seconds
        steps = np.diff(whole, prepend=whole[0])

        dated = np.array([hour.year > 1 for hour in hours])[index]
        if dated.any():
            self.require(dated, "has no date, though other rows do: correct the row")
        else:
            self.require(
                (cell.count(":") > 1 for cell in self.cells),
                "may be hours or minutes: save the times as hh:mm:ss",
            )
            self.require(
                np.abs(steps) < 12 * 3600,
                "may lie on another day than the row before: add dates to the log",
            )
        zones = [hour.tzname() for hour in hours]
        zones = ["known" if zone and zone[0] != "?" else zone for zone in zones]
        self.require(
            np.array([zone == zones[0] for zone in zones])[index],
            f"has no time zone comparable with that of {self.cells[0]!r}: "
            "give every row an offset such as +01:00, or none",
        )
        if zones[0] != "known" and np.count_nonzero(steps < -1800) == 1:
            night = np.array([h.month in (4, 10, 11) and 1 <= h.hour <= 3 for h in hours])[index]
            self.require(
                ~(night & (steps < -1800) & (steps >= -3600)),
                "seems to follow the end of summer time: give every row an offset such as "
                "+01:00, or sort the rows if the clock did not change",
            )
        return (whole - whole.min()) + np.array(fractions)

    def _hours(self, texts: list[str], index: Array, day_first: bool | None) -> list[datetime]:
        """The distinct hours, under the one order of day and month that suits them all."""
        orders = [True, False] if day_first is None else [bool(day_first)]
        tried = [[_hour(text, order) if text else None for text in texts] for order in orders]
        readings = [list(filter(None, hours)) for hours in tried if all(hours)]
        if not readings:
            setting = "" if day_first is None else f" with day_first={day_first}"
            read = np.array([list(map(bool, hours)) for hours in tried])[:, index]
            self.require(
                read[read.sum(axis=1).argmax()],
                f"is not a timestamp like the other rows{setting}: correct or remove the row",
            )
        apart = _seconds(readings[0]) - _seconds(readings[-1])
        self.require(
            (apart == apart[0])[index],
            "may have the day or the month first: pass day_first=True or day_first=False",
        )
        return readings[0]


def _seconds(hours: list[datetime]) -> Array:
    """Seconds since 1970, whatever the zone of this computer."""
    return np.array([hour.replace(tzinfo=hour.tzinfo or UTC).timestamp() for hour in hours])
