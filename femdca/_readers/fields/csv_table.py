"""Finds the header and the rows of a CSV file, however it was saved."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice

from femdca._errors import InputError

_DELIMITERS = (";", "\t", ",", "|", " ")
_LINES_BEFORE_HEADER = 200
_LONGEST_HEADER = 20_000
_SEPARATOR_LINE = re.compile(r'\W*sep=(.)[\s";,]*', re.IGNORECASE)
_UNIT = re.compile(r"\s*(?:[(\[{]([^()\[\]{}]*)[)\]}]|(?:\s/|/\s|\sin\s)\s*(\S{1,8}))\s*$")
_COORDINATE = re.compile(
    r"(?:(?:coord(?:inate)?s?|pos(?:ition)?)[ _.-]?)?([xyz])"
    r"(?:[ _.-]?(?:coord(?:inate)?|pos(?:ition)?))?"
    r"(?:[ _/,]+([mcµμunk]?m|in|ft))?|points[:_ ]([012])",
    re.IGNORECASE,
)
# A spreadsheet's #N/A or #DIV/0! starts a row, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!(N/?[AVD]|[\w/¡¿]+[!?]|#+)[\s,;|]+[-+−.]?[\d#]))")
_NUMBER_START = re.compile(r"[-+−]?[.,]?\d")
_NUMBER_CELL = re.compile(r'(?<![^\s,;|"])[-+−]?\.?\d[\d.]*(?:[eEdD][-+−]?\d+)?(?![^\s,;|"])')
_SPACED_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')


@dataclass(frozen=True)
class Heading:
    text: str
    name: str
    unit: str | None
    # 0, 1 or 2 for a coordinate.
    axis: int | None

    @classmethod
    def parse(cls, cell: str) -> "Heading":
        text = tidy(cell)
        match = _UNIT.search(text)
        name, unit = (text[: match.start()], match[1] or match[2]) if match else (text, None)
        if (coordinate := _COORDINATE.fullmatch(name)) is None:
            return cls(text, name or text, unit, None)
        axis = int(coordinate[3]) if coordinate[3] else "xyz".index(coordinate[1].lower())
        return cls(text, name, unit or coordinate[2], axis)


@dataclass(frozen=True)
class Table:
    headings: list[Heading]
    delimiter: str
    rows: list[list[str]]
    # Of each row, counted from 1.
    lines: list[int]

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]


def tidy(text: str) -> str:
    """`text` without invisible characters, outer quotes and surplus spaces."""
    visible = (c for c in unicodedata.normalize("NFC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).split()).strip("\"'“”„‘’ ")


def parse_table(text: str) -> Table:
    lines = text.split("\n")
    declared = _SEPARATOR_LINE.fullmatch(lines[0][:80])
    delimiters = (declared[1], *_DELIMITERS) if declared else _DELIMITERS
    start, delimiter, headings = _find_header(lines, delimiters)
    body = ["" if _COMMENT.match(line) else line for line in lines[start + 1 :]]
    first = next((line for line in body if line.strip()), "")[:_LONGEST_HEADER]
    if delimiter not in first:
        # As when numpy.savetxt is given a header with commas and writes spaces.
        fitting = (d for d in delimiters if len(_split(first, d)) == len(headings))
        delimiter = next(fitting, delimiter)

    rows: list[list[str]] = []
    numbers = []
    width = len(headings)
    probe = next(index for index, heading in enumerate(headings) if heading.axis is not None)
    for number, row in _records(body, delimiter, start + 2):
        if len(row) != width or not row[probe][-1:].isdigit():
            if not tidy("".join(row)):
                continue
            if tidy("".join(row[width:])):
                raise InputError(
                    f"line {number} has {len(row)} values, {delimiter.join(row)[:60]!r}, but the "
                    f"header has {width} names. If commas are decimal marks, separate the columns "
                    "with semicolons; otherwise name every column."
                )
            row = (row + [""] * width)[:width]
            is_units = not rows and not any(_NUMBER_START.match(tidy(cell)) for cell in row)
            if is_units or tidy(row[probe]) == headings[probe].text:
                continue
        rows.append(row)
        numbers.append(number)
    if not rows:
        raise InputError(f"it has no rows of numbers below the header on line {start + 1}.")
    return Table(headings, delimiter, rows, numbers)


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


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or plain for quoted, plain in _SPACED_WORD.findall(line)]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(lines: list[str], delimiters: tuple[str, ...]) -> tuple[int, str, list[Heading]]:
    """The line that names the most coordinates; a title may happen to name one too."""
    best, most = None, 0
    for index, line in enumerate(islice(lines, _LINES_BEFORE_HEADER)):
        line = line[:_LONGEST_HEADER].lstrip("#% ")
        if best and len(_NUMBER_CELL.findall(line)) > 1:
            break
        for delimiter in delimiters:
            cells = [cell[:200] for cell in _split(line, delimiter)]
            headings = [Heading.parse(cell) for cell in cells]
            count = len({heading.axis for heading in headings} - {None})
            if len(headings) > 1 and count:
                if count >= most:
                    best, most = (index, delimiter, headings), count
                break
    if best is None:
        first = next((line for line in lines if line.strip()), "")
        raise InputError(
            f"no line names the columns; the file starts with {first[:60]!r}. Put a header such "
            "as x,y,value above the numbers."
        )
    return best
