"""Find the table in a text file: its encoding, separator, header and columns."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from numbers import Integral
from pathlib import Path

from qlib.design.cells import Column, is_number, kind
from qlib.models.errors import ModelError

_SAMPLE = 300  # rows from which the layout is judged
_LISTED = 30  # columns in a message
_SECONDS_IN = {
    word: seconds
    for seconds, words in {
        1e-9: "ns nsec nano nanos nanosecond nanoseconds",
        1e-6: "us μs usec usecs micro micros microsecond microseconds",
        1e-3: "ms msec msecs milli millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "days",
    }.items()
    for word in words.split()
}
_TIME_NAME = re.compile(
    "t|ts|when|times?|timestamps?|date|datetime|epoch|arrivals?|arrived|created|received|"
    "datum|uhrzeit|zeit|zeitstempel|ankunft|ankunftszeit|heure|temps|hora|tiempo"
)
_FILLERS = {"at", "in", "of", "stamp", "utc", "unix", "local", "event"}
_SPOILT = re.compile(r"\W*(\d.*|nan|nat|n/?a|null|none|inf|infinity|)|#\S+[!?]|\S+ \d+[.,]\d+")
_TYPOGRAPHIC = re.compile("[\xa0\u2000-\u200a\u202f\u3000！-～]+")  # odd spaces, wide digits
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|average|mean|count")


def words(name: str) -> list[str]:
    """The lower-case words of a name such as ``arrivalTime_ms``."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def names_a_time(name: str) -> bool:
    """True for ``Arrival time (s)``, false for ``service time``."""
    own = set(words(name)) - _FILLERS - _SECONDS_IN.keys()
    return bool(own) and all(map(_TIME_NAME.fullmatch, own))


def named_unit(name: str) -> float | None:
    """The seconds in the unit that a name ends with: 1 if it has none, None if in doubt."""
    own = words(name)
    units = [_SECONDS_IN[word] for word in own if word in _SECONDS_IN]
    if own and own[-1] in _SECONDS_IN:
        marked = re.search(rf"(^|[_(\[/a-z]|\bin |time ){own[-1]}\W*$", name, re.IGNORECASE)
        if marked or units[-1] <= 1:
            return units[-1]
    is_title = len(name.split()) > 2 or "hour" in own  # such as "Arrivals over 24 hours"
    return None if any(unit < 1 or (unit > 1 and not is_title) for unit in units) else 1.0


def _spoilt(cell: str) -> bool:
    """Whether a cell above the data is more likely a spoilt value than a name."""
    slips = (cell[:i] + cell[i + 1 :] for i in range(len(cell)) if 2 < len(cell) < 40)
    return bool(_SPOILT.fullmatch(cell.lower())) or any(map(kind, slips))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _decode(path: Path, names: list[str]) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ModelError(f"{path} is a workbook or an archive: save or unpack it as CSV text")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = data.decode("utf-32" if data[2:4] == b"\0\0" else "utf-16", "replace")
    elif 4 * data[:200].count(0) > len(data[:200]):
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            # Code pages agree on digits, so one matters only for finding a column by name.
            pages = [f"cp{number}" for number in (1252, *range(1250, 1259), 932, 936, 949, 950)]
            heads = {page: _key(data[:20000].decode(page, "replace")) for page in pages}
            page = max(heads, key=lambda page: sum(name in heads[page] for name in names))
            text = data.decode(page, "replace")
    text = _TYPOGRAPHIC.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
    return text.replace("\ufeff", "").replace("−", "-")


class Table:
    """A delimited text file, below whatever titles and header it has.

    `wanted` are the columns that the caller asks for, by name or position.
    """

    def __init__(self, path: Path, wanted: list[str | int], decimal_comma: bool | None) -> None:
        self.file = str(path)
        self._wanted = [_key(name) for name in wanted if isinstance(name, str)]
        self._text = _decode(path, self._wanted)
        positions = [name for name in wanted if not isinstance(name, str)]
        if decimal_comma is None and any(position != 0 for position in positions):
            decimal_comma = False  # whoever asks for a later column has several
        self.separator = self._find_separator(decimal_comma, counted=bool(positions))
        head = [row for _, row, _ in islice(self._rows(), _SAMPLE)]
        header, self._start, widths = self._find_header(head)
        self._width = min(widths)
        if self.separator == " " and header[:1] == ["#"]:  # as numpy.savetxt writes it
            header = header[1:]
        self.names = header or [""] * max(*widths, len(head[self._start]))
        self._units = [""] * len(self.names)
        below = head[self._start]
        has_unit = any(cell.strip("()[]") in _SECONDS_IN for cell in below)
        if header and has_unit and not any(map(kind, below)):
            self._units, self._start = below + self._units, self._start + 1
        self.sample = [row + [""] * len(self.names) for row in head[self._start :]]

    def _rows(self) -> Iterator[tuple[int, list[str], int]]:
        """For each row that is not blank: its line, its cells to the last filled, its width."""
        lines = io.StringIO(self._text, newline=None)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        line = 1
        try:
            for raw in reader:
                if reader.line_num > line and any(map(kind, self._swallowed(raw))):
                    raise csv.Error("a quotation mark encloses the rows below")
                row = [cell.strip() for cell in raw]
                while row and not row[-1]:
                    row.pop()
                if row:
                    yield line, row, len(raw)
                line = reader.line_num + 1
        except csv.Error as error:
            raise ModelError(f"{self.file}, line {line}: {error}; check its quotes") from None

    def _swallowed(self, row: list[str]) -> Iterator[str]:
        """What would be cells if the later lines of a quoted cell were rows of their own."""
        lines = chain.from_iterable(cell.split("\n")[1:] for cell in row)
        return (cell.strip() for line in lines for cell in line.split(self.separator))

    def _familiar(self, name: str) -> bool:
        return names_a_time(name) or _key(name) in self._wanted

    def _find_separator(self, decimal_comma: bool | None, counted: bool) -> str:
        stripped = (line.strip(" \n") for line in io.StringIO(self._text, newline=None))
        lines = [line[:10000] for line in islice(filter(str.strip, stripped), _SAMPLE)]

        def split(line: str, separator: str) -> list[str]:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]

        def splits(line: str, separator: str) -> bool:
            cells = split(line, separator)
            if separator == " ":  # spaces also occur within timestamps and text
                return len(cells) > 1 and all(map(is_number, cells))
            return len(cells) > 1 and any(map(kind, cells))

        whole = [line for line in lines if kind(line.strip('"'))]
        votes = {mark: sum(splits(line, mark) for line in lines) for mark in "\t;|, "}
        enough = max(1, len(whole), *votes.values()) / 2
        separator = next((mark for mark in votes if votes[mark] > enough), "\t")
        if separator not in ", " or len(whole) <= enough:
            return separator
        # Lines such as 12,5 may hold one number or two.
        above = lines[lines.index(whole[0]) - 1] if lines[0] != whole[0] else ""
        familiar = any(map(self._familiar, above.split(",")))
        if decimal_comma or (familiar and "," not in above):
            return "\t"
        headed = "," in above and (familiar or ", " not in above)  # prose has a space
        if separator == " " or decimal_comma is False or headed:
            return separator
        if any("," not in line or re.search(r",0\d+$|,.*[:A-Z]", line) for line in whole):
            return "\t"
        if counted:
            return separator
        raise ModelError(
            f"{self.file}: a line such as {whole[0]!r} may be one value with a decimal comma or "
            "two columns: pass decimal_comma=True, or column=0 or column=1"
        )

    def _find_header(self, head: list[list[str]]) -> tuple[list[str], int, list[int]]:
        """The column names if any, the index of the first row of data, and the usual widths."""
        shapes = [tuple((i, k) for i, k in enumerate(map(kind, row)) if k) for row in head]
        if not any(shapes):
            raise ModelError(
                f"{self.file} has no rows with a number or a timestamp such as 2024-01-31 09:30:00,"
                " alone or set off by commas, semicolons or tabs"
            )
        usual = Counter(filter(None, reversed(shapes))).most_common(1)[0][0]
        widths = [len(row) for row, shape in zip(head, shapes, strict=True) if shape == usual]
        width, start = min(widths), shapes.index(usual)

        def like_data(row: list[str]) -> bool:
            if len(row) < width:
                return bool(kind(row[0]))
            return any(map(kind, row)) or all(_spoilt(row[i]) for i, _ in usual)

        # The header is the last row with a familiar name, or else the last wide enough.
        for index in reversed(range(start)):
            row = head[index]
            if any(map(self._familiar, row)) and len(row) >= min(width, 2) and not shapes[index]:
                return row, index + 1, widths
        while start and like_data(head[start - 1]):
            start -= 1
        for index in reversed(range(start)):
            row = head[index]
            # Of two like rows of words, the lower may be a bad row, which must not be dropped.
            repeats = index and 1 < len(head[index - 1]) == len(row) and not shapes[index - 1]
            if len(row) >= width and not repeats:
                return row if len(row) >= max(widths) or len(row) > 1 else [], index + 1, widths
        return [], start, widths

    def position(self, argument: str, column: str | int) -> int:
        """The position of a column given by name or position."""
        if isinstance(column, str):
            found = [i for i, name in enumerate(self.names) if _key(name) == _key(column)]
        else:
            whole = isinstance(column, Integral) and not isinstance(column, bool)
            found = [int(column)] if whole and 0 <= column < len(self.names) else []
        if len(found) != 1:
            raise ModelError(
                f"{argument}={column!r} matches {len(found)} columns of {self.file}: "
                f"pass one of {self.choices()}"
            )
        return found[0]

    def choices(self) -> str:
        """The columns, as they can be asked for."""
        listed = ", ".join(
            f"{name!r} (or {i})" if name else f"{i} (such as {self.sample[0][i][:40]!r})"
            for i, name in enumerate(self.names[:_LISTED])
        )
        return listed + (f", and so on to {len(self.names) - 1}" * (len(self.names) > _LISTED))

    def columns(self, positions: list[int]) -> list[Column]:
        """Read the given columns from every row of data."""
        lines: list[int] = []
        found = [
            Column(self.file, f"{self.names[i]} {self._units[i]}", lines, []) for i in positions
        ]
        # A row cut short may have lost the end of a cell that is read.
        least = max(max(positions) + 1, min(self._width, max(positions) + 2))
        for line, row, width in islice(self._rows(), self._start, None):
            if width < least or len(row) > len(self.names):
                raise ModelError(
                    f"{self.file}, line {line}: {self.separator.join(row)[:80]!r} does not fit "
                    f"the table's {len(self.names)} columns: correct or remove the row"
                )
            lines.append(line)
            for position, column in zip(positions, found, strict=True):
                column.cells.append(row[position] if position < len(row) else "")
        label = row[0].lower().rstrip(":")
        if _SUMMARY.fullmatch(label) and sum(other[0] == row[0] for other in self.sample) < 2:
            raise ModelError(f"{self.file}, line {line}: {row[0]!r} is a summary: remove the row")
        return found
