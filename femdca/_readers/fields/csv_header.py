"""Finds the line that names a table's columns, and matches its headings to them."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from femdca._errors import InputError

DELIMITERS = (";", "\t", ",", "|", " ")
LINES_BEFORE_HEADER = 200
LONGEST_HEADER = 20_000
_UNIT = re.compile(
    r"\s*(?:[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]|(?:\s/|/\s|\sin\s)\s*(\S{1,8}))\s*$"
)
_PLACE = r"(?:coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?)"
_COORDINATE = re.compile(
    rf"(?:{_PLACE}[ _.-]?)?([xyz])(?:[ _.-]?{_PLACE})?(?:[ _/,]+([mcµμunk]?m|in|ft))?"
    r"|(?:points|(?:point ?)?coordinates)[:_ ]([012])",
    re.IGNORECASE,
)
_NUMBER_CELL = re.compile(r'(?<![^\s,;|"])[-+−]?\.?\d[\d.]*(?:[eEdD][-+−]?\d+)?(?![^\s,;|"])')
_SPACED_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')
_SETTING = re.compile(r"\s*[\w.]+\s*=")
_REMARK = re.compile(r"|(comment|note|remark|label|name)s?", re.IGNORECASE)
# With one of these units, t is a temperature or a thickness.
_NOT_OF_TIME = re.compile(r"[°º℃℉].*|deg.*|[CKF]|celsius|kelvin|[mcµμunk]?m|in|ft", re.IGNORECASE)
_TIMED_CASE = re.compile(r"@[^@]{0,200}\b(t|[Tt]ime) ?=")
_END_OF_TIME = re.compile(r"(@ t=\S+)\s")


type Keys = Collection[str]  # the names that mark a header; with none, the coordinates do
TIME: Keys = ("t", "time")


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
        plain = text.partition("@")[0].strip() or text  # COMSOL adds "@ t=10"
        match = _UNIT.search(plain)
        name, unit = (plain[: match.start()], match[1] or match[2]) if match else (plain, None)
        if (coordinate := _COORDINATE.fullmatch(name)) is None:
            return cls(text, name or text, unit, None)
        axis = int(coordinate[3]) if coordinate[3] else "xyz".index(coordinate[1].lower())
        return cls(text, name, (unit or coordinate[2] or "").strip() or None, axis)

    @property
    def case(self) -> str:
        """The time or the parameters that its values are for."""
        return "".join(self.text.partition("@")[2].split())

    @property
    def is_time(self) -> bool:
        """T is a temperature."""
        is_letter = self.name == "t" and not _NOT_OF_TIME.fullmatch((self.unit or "").strip())
        return (is_letter or self.name.casefold() == "time") and not self.case

    def is_key(self, keys: Keys) -> bool:
        """Whether it marks a header: as a coordinate, as the time, or by its name."""
        if keys is TIME:
            return self.is_time
        return self.name.casefold() in keys if keys else self.axis is not None


def tidy(text: str) -> str:
    """`text` without invisible characters, outer quotes and surplus spaces."""
    visible = (c for c in unicodedata.normalize("NFC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).split()).strip("\"'“”„‘’ ")


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or plain for quoted, plain in _SPACED_WORD.findall(line)]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def find_header(lines: list[str], delimiters: tuple[str, ...], keys: Keys) -> tuple[int, str]:
    """The line that names the most coordinates, and its delimiter. A title may name one too."""
    best, most = None, 0
    for index, line in enumerate(map(bare, lines[:LINES_BEFORE_HEADER])):
        if best and len(_NUMBER_CELL.findall(line)) > 1 and "@" not in line:
            break
        for delimiter in delimiters:
            headings = _headings(split(line, delimiter))
            is_named = bool(keys) and keys is not TIME
            found = {it.name if is_named else it.axis for it in headings if it.is_key(keys)}
            if (len(headings) > 1 or is_named) and (count := len(found)):
                if count >= most:
                    best, most = (index, delimiter), count
                break
    if best is None:
        first = next((line for line in lines if line.strip()), "")
        example = ",".join(keys) if keys and keys is not TIME else "x,y,value or t,value"
        raise InputError(
            f"no line names the columns; the file starts with {first[:60]!r}. Put a header such "
            f"as {example} above the numbers."
        )
    return best


def bare(line: str) -> str:
    """Only a heading for each of many times makes a header long."""
    start = line[:LONGEST_HEADER]
    return (line if _TIMED_CASE.search(start) else start).lstrip("#% ")


def matched(header: str, delimiter: str, width: int, keys: Keys) -> list[Heading]:
    """The headings of rows that have `width` cells. With one too many, all after it would shift."""
    first = split(header, delimiter)
    for cells in _readings(header, delimiter):
        is_fitting = len(cells) == width
        if delimiter != " ":
            # A row may leave out its last cells where they are only for words.
            is_fitting = all(_REMARK.fullmatch(tidy(cell)) for cell in cells[width:])
        if is_fitting and any(heading.is_key(keys) for heading in _headings(cells)):
            return _headings(cells)
    raise InputError(
        f"its headings cannot be matched to its columns: the rows have {width} values, and "
        f"{header.strip()[:200]!r} reads as {len(first)} names. Give each column one name with no "
        "space or separator in it, and call the coordinates x, y and z."
    )


def _readings(header: str, delimiter: str) -> Iterator[list[str]]:
    """The ways to split it, the surest first."""
    if delimiter == " ":
        yield from (split(header.strip(), other) for other in DELIMITERS[:-1] if other in header)
        yield re.split(r"\s{2,}", header.strip())
        # COMSOL leaves one space after a heading that fills its column. Look at how they end.
        case = "".join(header.strip().rpartition("@")[1:]) if "@" in header else ")"
        yield re.split(rf"\s{{2,}}|(?<={re.escape(case)})\s", header.strip())
    yield _rejoined(split(header, delimiter), delimiter)
    yield split(header, delimiter)
    if delimiter == " ":
        yield re.split(r"\s{2,}", _END_OF_TIME.sub(r"\1  ", header.strip()))


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Mend headings that were split within brackets, or within COMSOL's "@ t=10, k=2"."""
    whole: list[str] = []
    for cell in cells:
        last = whole[-1] if whole else ""
        is_open = sum(map(last.count, "([{")) > sum(map(last.count, ")]}"))
        is_case = "@" in last and (_SETTING.match(cell) or last.rstrip().endswith(("@", ":", "=")))
        if whole and (is_open or is_case or cell.lstrip().startswith("@")):
            whole[-1] += delimiter + cell
        else:
            whole.append(cell)
    return whole


def _headings(cells: list[str]) -> list[Heading]:
    return [Heading.parse(cell[:200]) for cell in cells]
