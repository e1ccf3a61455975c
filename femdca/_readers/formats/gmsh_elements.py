"""Gmsh's element types and the order of their nodes."""

from functools import cache

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError
from femdca._readers.cell_kinds import CORNERS, POINT, SHAPES, Kind, by_corners, positions

# Type numbers by degree, from 1 for complete elements and from 2 for those with edge nodes only.
_COMPLETE = {
    "interval": (1, 8, 26, 27, 28, *range(62, 67)),
    "triangle": (2, 9, 21, 23, 25, *range(42, 47)),
    "quadrilateral": (3, 10, 36, 37, 38, *range(47, 52)),
    "tetrahedron": (4, 11, 29, 30, 31, *range(71, 76)),
    "hexahedron": (5, 12, *range(92, 99)),
}
_EDGES_ONLY = {
    "triangle": (None, 20, 22, 24),
    "quadrilateral": (16, 39, 40, 41),
    "tetrahedron": (None, 137, 32, 33),
    "hexahedron": (17, 99, 100, 101),
}
_KINDS = {
    number: Kind(shape, degree, edges_only)
    for table, edges_only in ((_COMPLETE, False), (_EDGES_ONLY, True))
    for shape, numbers in table.items()
    for degree, number in enumerate(numbers, start=1 + edges_only)
}
_BY_CORNERS = {
    **{number: ("prism", n) for number, n in ((6, 6), (13, 18), (18, 15), (90, 40), (111, 24))},
    **{number: ("pyramid", n) for number, n in ((7, 5), (14, 14), (19, 13), (118, 30), (125, 21))},
}
_POINT = 15

# Corners by their coordinates, then edges and faces by their corners, one digit for each.
_LAYOUTS = {
    "interval": ("0 1", "01", ""),
    "triangle": ("00 10 01", "01 12 20", ""),
    "quadrilateral": ("00 10 11 01", "01 12 23 30", ""),
    "tetrahedron": ("000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
}


@cache
def element_type(number: int) -> tuple[Kind, Indices]:
    """The kind of an element type, and the columns that put its nodes in Basix's order."""
    if number == _POINT:
        return POINT, np.arange(1)
    if number in _BY_CORNERS:
        shape, count = _BY_CORNERS[number]
        return by_corners(shape, count), np.r_[CORNERS[shape], len(CORNERS[shape]) : count]
    if number not in _KINDS:
        raise InputError(f"Gmsh element type {number} is unknown. Use one of: {', '.join(SHAPES)}.")
    kind = _KINDS[number]
    nodes = np.array(_lattice(kind.shape, kind.degree)) / kind.degree
    return kind, positions(kind.reference_nodes, nodes)


def _lattice(shape: str, degree: int) -> list[Indices]:
    """Whole-number coordinates of the nodes: corners, edges, faces, then a smaller cell inside."""
    corners, edges, faces = (
        np.array([[int(digit) for digit in word] for word in words.split()], dtype=int)
        for words in _LAYOUTS[shape]
    )
    if degree <= 0:
        return [corners[0]] if degree == 0 else []
    nodes = list(degree * corners)
    for a, b in corners[edges]:
        nodes += [degree * a + step * (b - a) for step in range(1, degree)]
    for a, b, *others in corners[faces]:
        face = "triangle" if len(others) == 1 else "quadrilateral"
        nodes += [degree * a + i * (b - a) + j * (others[-1] - a) for i, j in _inner(face, degree)]
    return nodes if shape == "interval" else nodes + _inner(shape, degree)


def _inner(shape: str, degree: int) -> list[Indices]:
    shrink = {"triangle": 3, "tetrahedron": 4}.get(shape, 2)
    return [node + 1 for node in _lattice(shape, degree - shrink)]
