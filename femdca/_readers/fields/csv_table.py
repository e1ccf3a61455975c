"""The headings and the rows of a CSV file, however it was saved."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile

from femdca._errors import InputError
from femdca._readers.fields import csv_header
from femdca._readers.fields.csv_header import DELIMITERS, TIME, Heading, Keys, tidy

_SEPARATOR_LINE = re.compile(r'\W*sep=(.)[\s";,]*', re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! starts a row, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!(N/?[AVD]|[\w/¡¿]+[!?]|#+)[\s,;|]+[-+−.]?[\d#]))")
_NUMBER_START = re.compile(r"[-+−]?[.,]?\d")
# CFD-Post lists these after the points.
_OTHER_SECTION = re.compile(r"\[(Faces|Lines)\]")
_VALIDITY = "vtkValidPointMask"


@dataclass(frozen=True)
class Table:
    headings: list[Heading]
    delimiter: str
    rows: list[list[str]]
    # Of each row, counted from 1.
    lines: list[int]
    # Whether NaN marks the points of a grid that lie outside the model, as COMSOL's does.
    skips_nan: bool = False

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    @property
    def validity(self) -> list[int]:
        """The column, if any, in which ParaView gives 0 to the points that have no value."""
        return [index for index, each in enumerate(self.headings) if each.name == _VALIDITY]

    def with_values(self, columns: list[int]) -> "Table":
        """Without the rows that their writer has marked as having none in these columns."""
        marks = [(index, "0") for index in self.validity]
        marks += [(index, "NaN") for index in columns if self.skips_nan]
        if not marks:
            return self
        kept = [k for k, row in enumerate(self.rows) if all(row[i].strip() != m for i, m in marks)]
        if not kept:
            raise InputError("none of its points has a value. Export them from within the model.")
        return replace(self, rows=[self.rows[k] for k in kept], lines=[self.lines[k] for k in kept])


def parse_table(text: str) -> Table:
    """One with coordinates or, failing that, with a time and none."""
    try:
        return _parsed(text, keys=())
    except InputError:
        if not _is_in_time_alone(text.split("\n", csv_header.LINES_BEFORE_HEADER)):
            raise
    return _parsed(text, keys=TIME)


def parse_named(text: str, names: Keys) -> Table:
    """One whose header has some of these names, in lower case."""
    return _parsed(text, keys=names)


def _is_in_time_alone(lines: list[str]) -> bool:
    """Whether a line names the time, and no coordinate is named there or further down."""
    delimiters = _delimiters(lines)
    starts = {}
    for keys in TIME, ():
        with suppress(InputError):
            starts[bool(keys)] = csv_header.find_header(lines, delimiters, keys)[0]
    return starts.get(True, -1) > starts.get(False, -1)


def _delimiters(lines: list[str]) -> tuple[str, ...]:
    declared = _SEPARATOR_LINE.fullmatch(lines[0][:80])
    return (declared[1], *DELIMITERS) if declared else DELIMITERS


def _parsed(text: str, *, keys: Keys) -> Table:
    lines = text.split("\n")
    delimiters = _delimiters(lines)
    start, between_names = csv_header.find_header(lines, delimiters, keys)
    header, delimiter = csv_header.bare(lines[start]), between_names
    body = takewhile(lambda line: not _OTHER_SECTION.match(line), lines[start + 1 :])
    records = ["" if _COMMENT.match(line) else line for line in body]
    first = next((line for line in records if line.strip()), "")[: csv_header.LONGEST_HEADER]
    if delimiter not in first:
        # As when numpy.savetxt is given a header with commas and writes spaces.
        names = len(csv_header.split(header, delimiter))
        fitting = (d for d in delimiters if len(csv_header.split(first, d)) == names)
        shared = (d for d in delimiters if d in header and d in first)
        delimiter = next(fitting, next(shared, delimiter))
    numbered = [(n, row) for n, row in _records(records, delimiter, start + 2) if any(row)]
    widths = Counter(len(row) for _, row in numbered[:1000] if any(map(_is_number, row)))
    if not widths:
        raise InputError(f"it has no rows of numbers below the header on line {start + 1}.")
    width = widths.most_common(1)[0][0] if delimiter == " " else max(widths)
    headings = csv_header.matched(header, between_names, width, keys)
    rows, numbers = _rows(numbered, headings, delimiter, keys)
    if not rows:
        raise InputError(f"it has no rows of numbers below the header on line {start + 1}.")
    is_comsol = any(line.startswith("%") and "COMSOL" in line for line in lines[:start])
    return Table(headings, delimiter, rows, numbers, is_comsol)


def _is_number(cell: str) -> bool:
    return _NUMBER_START.match(cell.strip()) is not None or not cell.isascii()


def _rows(
    records: list[tuple[int, list[str]]], headings: list[Heading], delimiter: str, keys: Keys
) -> tuple[list[list[str]], list[int]]:
    rows: list[list[str]] = []
    numbers, width = [], len(headings)
    probe = next(index for index, heading in enumerate(headings) if heading.is_key(keys))
    for number, row in records:
        if len(row) != width or not row[probe][-1:].isdigit():
            has_numbers = any(_NUMBER_START.match(tidy(cell)) for cell in row)
            is_header = headings[probe].text in map(tidy, row)
            if not tidy("".join(row)) or is_header or not (rows or has_numbers):
                continue
            # Between spaces, nothing shows which cell is missing.
            if tidy("".join(row[width:])) or (delimiter == " " and len(row) < width):
                raise InputError(
                    f"line {number} has {len(row)} values, {delimiter.join(row)[:60]!r}, but the "
                    f"header has {width} names. If commas are decimal marks, separate the columns "
                    "with semicolons; otherwise give every column a name and a value."
                )
            row = (row + [""] * width)[:width]
        rows.append(row)
        numbers.append(number)
    return rows, numbers


def _records(lines: list[str], delimiter: str, first: int) -> list[tuple[int, list[str]]]:
    if delimiter == " ":
        return [(n, line.replace('"', "").split()) for n, line in enumerate(lines, first)]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records, number = [], first
    try:
        for row in reader:
            records.append((number, row))
            if reader.line_num > number - first + 1 and _swallows(row, delimiter):
                raise csv.Error
            number = first + reader.line_num
    except csv.Error:
        raise InputError(
            f"line {number} opens a quote that never closes, or holds an endless value. Mend it."
        ) from None
    return records


def _swallows(row: list[str], delimiter: str) -> bool:
    """Whether a cell that runs over several lines has taken in rows of numbers."""
    return any(re.search(rf"\d{re.escape(delimiter)} *[-+]?\d", cell) for cell in row)
