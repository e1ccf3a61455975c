"""The element types of Abaqus and CalculiX, their faces, and their lines in a deck."""

import re
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError
from femdca._readers.formats.numbers import parse_numbers

# The digits that follow a family's letters count the nodes.
_SOLID = re.compile(r"(?:DC|DCC|AC|EMC|Q|C|F)3D(\d+)|SC([68])")
_PLANE = re.compile(r"(?:CPS|CPEG?|D?C+G?AX|(?:DC|DCC|AC|EMC|C)2D)(\d+)")
_SHELL = re.compile(r"(?:S?F?M3D|R3D|[DU]?S)(\d+)|STRI(\d)")
_TRUSS = re.compile(r"(?:T[23]D|DC+1D|AC1D|R[B]?[23]D|RAX)(\d)")
_BEAM = re.compile(r"(?:B|PIPE)[23](\d)")
_FLAT = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
_SHAPES = {
    _SOLID: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    _PLANE: _FLAT,
    _SHELL: _FLAT,
    _TRUSS: {2: "interval", 3: "interval"},
}
_NO_CELLS = "MASS", "ROTARY", "SPRING", "DASHPOT", "CONN", "HEATCAP", "GAP", "DCOUP"
# The corners of faces S1, S2, ..., in Abaqus's order of nodes and counted from 0.
_FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}


@dataclass(frozen=True)
class ElementType:
    name: str
    shape: str
    count: int  # of nodes
    is_shell: bool = False

    @property
    def faces(self) -> list[list[int]]:
        """Of a line, its ends."""
        words = _FACES.get(self.shape, f"0 {self.count - 1}").split()
        return [[int(digit) for digit in word] for word in words]

    def face(self, label: str) -> list[int] | None:
        """The corners that a label names; None for a side, which is the element itself."""
        label = label.upper()
        if label in ("SPOS", "SNEG", "SP", "SN") or (self.is_shell and label in ("S1", "S2")):
            return None
        match = re.fullmatch(r"(S|E|END)(\d)", label)
        # Abaqus calls a shell's edges E1 and so on, and CalculiX S3 and so on.
        index = int(match[2]) - 1 - 2 * (self.is_shell and match[1] == "S") if match else -1
        if not 0 <= index < len(self.faces):
            raise InputError(f"a {self.name} element has no face {label}. Mend the *SURFACE.")
        return self.faces[index]


def element_type(name: str) -> ElementType | None:
    """None for springs, masses, CalculiX's pipe networks and the like, which are not cells."""
    name = "".join(name.upper().split())
    if beam := _BEAM.match(name):
        return ElementType(name, "interval", 3 if beam[1] == "2" else 2)
    for family, shapes in _SHAPES.items():
        if (match := family.match(name)) and (count := int(match[match.lastindex or 0])) in shapes:
            return ElementType(name, shapes[count], count, family is _SHELL)
    if name.startswith(_NO_CELLS) or name == "D":
        return None
    raise InputError(
        f"the element type {name} is unknown. Change it to a continuum, shell or truss element "
        "such as C3D4, CPS3, S4 or T2D2."
    )


def element_rows(body: str, kind: ElementType) -> tuple[Indices, int]:
    """Each element's id and nodes, and how many elements list more nodes than those."""
    values, width = parse_numbers(body.replace(",", " "), int), kind.count + 1
    lines = [line.rstrip() for line in body.split("\n") if line.strip(" \t,")]
    starts, position, missing, surplus, goes_on = [], 0, 0, 0, False
    for line in lines:
        size = len(line.replace(",", " ").split())
        # After a whole element and a comma, a short line that ends the list is its surplus.
        is_rest = goes_on and size < width and not line.endswith(",")
        if missing <= 0 and not is_rest:
            starts.append(position)
            missing = width
        if 0 < missing < size and missing < width and not goes_on:
            break
        surplus += missing >= 0 > missing - size
        position, missing, goes_on = position + size, missing - size, line.endswith(",")
    if missing > 0:
        raise InputError(
            f"element {values[starts[-1]]} has fewer than the {kind.count} nodes of a {kind.name}. "
            "Check its type, and that the file is whole."
        )
    return values[np.array(starts, dtype=np.int64)[:, None] + np.arange(width)], surplus
