"""Reads TOML as people type it. A slip with one meaning is mended; any other is explained."""

import re
import tomllib
from pathlib import Path
from typing import Any

from femdca._errors import InputError
from femdca._readers.text import read_text

MAX_BYTES = 1_000_000
_MAX_REPAIRS = 200
_TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "\xa0": " "}
)
_NUMBER_LINE = re.compile(r"(?P<key>[^=#]+=\s*)(?P<value>[^\s;#\"'\[{]+)\s*;?\s*(#.*)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"'{path}' has over {MAX_BYTES} bytes, so it is no problem file.")
    lines = read_text(path).split("\n")
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines))
        except (ValueError, RecursionError) as error:
            told = (
                "brackets are nested too deep" if isinstance(error, RecursionError) else str(error)
            )
        place = re.search(r" \(at line (\d+), column \d+\)", told)
        index = int(place[1]) - 1 if place else len(lines) - 1
        is_first = not "".join(line.partition("#")[0] for line in lines[:index]).strip()
        mended = _mended(lines[index], is_first)
        if mended == lines[index]:
            break
        lines[index] = mended
    line = lines[index].strip()[:120]
    where = f", line {index + 1} ({line})" if place else ""
    cause = told.replace(place[0], "") if place else told
    raise InputError(f"'{path}'{where} is not valid TOML: {cause}. {_cure(line)}")


def value(text: str, key: str) -> Any:
    """A value from the command line: TOML, or else a bare string."""
    if _THOUSANDS.fullmatch(text.strip()):
        raise InputError(_cure(f"= {text}"), key)
    for attempt in (f"v = {text}", _mended(f"v = {text}", is_first=False)):
        try:
            parsed = tomllib.loads(attempt)
        except (ValueError, RecursionError):
            continue
        if len(parsed) == 1:
            return parsed["v"]
    return text.strip()


def _mended(line: str, is_first: bool) -> str:
    if is_first and not re.search(r"[=\[\0]", line):
        return ""  # a title
    line = line.translate(_TYPOGRAPHY)
    line = re.sub(r"""(?<=["'\]}])\s*;+\s*(#[^"']*)?$""", "", line)
    number = _NUMBER_LINE.fullmatch(line)
    if number and not _THOUSANDS.fullmatch(number["value"]):
        written = number["value"].replace(",", ".")
        try:
            return f"{number['key']}{int(written) if written.isdecimal() else float(written)}"
        except ValueError:
            pass
    return line


def _cure(line: str) -> str:
    if _THOUSANDS.search(line):
        return "A comma before three digits is ambiguous: write 1000 or 1.000, not 1,000."
    if "\\" in line:
        return "Write paths with forward slashes."
    if re.search(r"(?<![\w.])\.\d", line):
        return "Write a 0 before the point, as in 0.5."
    if re.search(r"\d,\d", line):
        return "Write decimals with a point."
    return 'Write each entry once, as key = value, with names and formulas in "quotes".'
