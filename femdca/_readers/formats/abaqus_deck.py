"""The keyword cards of an Abaqus or CalculiX deck.

In a keyword's line, letter case and blanks do not count, and words may be cut short.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from femdca._errors import InputError
from femdca._readers.text import decode, read_text

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
# A line that ends in a comma goes on, unless numbers or another keyword follow.
_KEYWORD = re.compile(
    r"\n[ \t]*\*((?:.*,[ \t]*\n"
    r"(?=.*=|[ \t]*(?i:gen(?:erate)?|internal|unsorted)[ \t]*[,\n])(?![ \t]*\*))*.*)"
)
_OPTION = re.compile(r',\s*([^,=]+)(?:=\s*("[^"]*"|[^,]*))?')
_INCLUDE = re.compile(
    r"^[ \t]*\*[ \t]*incl\w*[ \t]*,\s*in\w*[ \t]*=[ \t]*(\"[^\"]*\"|[^,\n]*).*", re.M | re.I
)
_DEEPEST_INCLUDE = 8
# Capitals mark the shortest form that tells a word from Abaqus's others.
_KEYWORDS = {
    "NODE": "Nset Input SYstem",
    "ELEMent": "Type Elset Input",
    "NSEt": "Nset Elset Generate INStance INTernal",
    "ELSEt": "Elset Generate INStance INTernal",
    "SURFace": "Name TYpe COmbine CRop INTernal",
    "PART": "Name",
    "INSTance": "Name PArt",
    **dict.fromkeys(("ENDPart", "ENDINstance", "SYSTem", "PARAMeter", "TIE", "EQUAtion"), ""),
    **dict.fromkeys(("NGEn", "NFIll", "NCOpy", "NMAp", "ELGen", "ELCOpy", "MPC"), ""),
}


@dataclass(frozen=True)
class Card:
    keyword: str  # spelt out, in lower case and without blanks
    options: dict[str, str]
    body: str

    def lines(self) -> list[list[str]]:
        rows = (re.findall(r'(?:^|,)((?:"[^"]*"|[^,])*)', line) for line in self.body.split("\n"))
        return [words for row in rows if any(words := [label(word) for word in row])]


def cards(data: bytes, folder: Path) -> Iterator[Card]:
    """Those that do not bear on the mesh are blank."""
    parts = _KEYWORD.split("\n" + _with_includes(decode(data), folder, []))
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        if (keyword := _spelt_out(line.partition(",")[0], _KEYWORDS)) is None:
            yield Card("", {}, "")
            continue
        options = {
            known.lower(): label(value)
            for key, value in _OPTION.findall(line)
            if (known := _spelt_out(key, _KEYWORDS[keyword].split()))
        }
        if "input" in options:
            body = _with_includes(read_text(_beside(folder, options["input"])), folder, [])
        yield Card(keyword.lower(), options, body)


def label(text: str) -> str:
    return text.strip().replace('"', "")


def _spelt_out(given: str, words: Iterable[str]) -> str | None:
    given = "".join(given.lower().split())
    least = {word: sum(map(str.isupper, word)) for word in words}
    return next(
        (w for w, n in least.items() if w.lower().startswith(given) and len(given) >= n), None
    )


def _beside(folder: Path, name: str) -> Path:
    return folder / label(name).replace("\\", "/")


def _with_includes(text: str, folder: Path, parents: list[Path]) -> str:
    def included(match: re.Match[str]) -> str:
        path = _beside(folder, match[1])
        if path in parents or len(parents) >= _DEEPEST_INCLUDE:
            raise InputError(
                f"'{path}' includes itself, or includes nest too deeply. Flatten them."
            )
        return _with_includes(read_text(path), folder, [*parents, path])

    return _INCLUDE.sub(included, _COMMENT.sub("", text))
