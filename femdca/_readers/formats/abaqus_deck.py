"""The keyword cards of an Abaqus input deck, and its element types."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from femdca._errors import InputError
from femdca._readers.text import decode, read_text

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
_KEYWORD = re.compile(r"\n[ \t]*\*((?:.*,[ \t]*\n(?=.*=)(?![ \t]*\*))*.*)")
_OPTION = re.compile(r',\s*([^,=]+)(?:=\s*("[^"]*"|[^,]*))?')
_INCLUDE = re.compile(
    r"^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=(.*)", re.MULTILINE | re.IGNORECASE
)
_DEEPEST_INCLUDE = 8

# The digits that follow a family's letters count the nodes.
_SOLID = re.compile(r"(?:DC|DCC|AC|EMC|Q|C)3D(\d+)|SC(8)")
_PLANE = re.compile(r"(?:CPS|CPEG?|D?C+G?AX|(?:DC|DCC|AC|EMC|C)2D|S?F?M3D|R3D|D?S)(\d+)|STRI(\d)")
_TRUSS = re.compile(r"(?:T[23]D|DC+1D|AC1D|R[B]?[23]D|RAX)(\d)")
_BEAM = re.compile(r"(?:B|PIPE)[23](\d)")
_SHAPES = {
    _SOLID: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    _PLANE: {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral"),
    _TRUSS: {2: "interval", 3: "interval"},
}
# The corners of faces S1, S2, ..., in Abaqus's order of nodes and counted from 0.
FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}


@dataclass(frozen=True)
class Card:
    keyword: str
    options: dict[str, str]
    body: str

    def lines(self) -> list[list[str]]:
        rows = ([word.strip(' \t"') for word in line.split(",")] for line in self.body.split("\n"))
        return [row for row in rows if any(row)]


def cards(data: bytes, folder: Path) -> Iterator[Card]:
    parts = _KEYWORD.split("\n" + _with_includes(decode(data), folder, []))
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        options = {key.strip().lower(): value.strip(' \t"') for key, value in _OPTION.findall(line)}
        keyword = " ".join(line.partition(",")[0].lower().split())
        if "input" in options and keyword in ("node", "element"):
            body = _with_includes(read_text(folder / options["input"]), folder, [])
        yield Card(keyword, options, body)


def _with_includes(text: str, folder: Path, parents: list[Path]) -> str:
    def included(match: re.Match[str]) -> str:
        path = folder / match[1].strip(' \t"').replace("\\", "/")
        if path in parents or len(parents) >= _DEEPEST_INCLUDE:
            raise InputError(
                f"'{path}' includes itself, or includes nest too deeply. Flatten them."
            )
        return _with_includes(read_text(path), folder, [*parents, path])

    return _INCLUDE.sub(included, _COMMENT.sub("", text))


def element_type(name: str) -> tuple[str, int] | None:
    """Shape and node count, or None for springs, masses and the like, which are not cells."""
    name = name.upper()
    if beam := _BEAM.match(name):
        return "interval", 3 if beam[1] == "2" else 2
    for family, shapes in _SHAPES.items():
        if (match := family.match(name)) and (count := int(match[match.lastindex or 0])) in shapes:
            return shapes[count], count
    if name.startswith(("MASS", "ROTARY", "SPRING", "DASHPOT", "CONN", "HEATCAP", "GAP", "DCOUP")):
        return None
    raise InputError(
        f"the element type {name} is unknown. Change it to a continuum, shell or truss element "
        "such as C3D4, CPS3, S4 or T2D2."
    )
