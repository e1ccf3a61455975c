"""Medit's .mesh as text and .meshb as binary. An element's reference is its group's number."""

import re
from collections.abc import Iterator

import numpy as np

from femdca._errors import InputError
from femdca._readers.formats.gmsh_elements import element_type
from femdca._readers.formats.numbers import Stream, parse_numbers
from femdca._readers.formats.vtk_cells import vtk_block
from femdca._readers.raw_mesh import Block, Damaged, RawMesh, Unreadable, numbered_groups

_ELEMENTS = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
}
_CODES = {3: "dimension", 4: "vertices", 5: "edges", 6: "triangles", 7: "quadrilaterals"}
_CODES |= {8: "tetrahedra", 9: "prisms", 10: "hexahedra", 24: "trianglesp2", 25: "edgesp2"}
_CODES |= {27: "quadrilateralsq2", 30: "tetrahedrap2", 33: "hexahedraq2", 49: "pyramids"}
# Gmsh writes these curved cells under the keyword of the straight ones, in its own order.
_GMSH_TYPES = {("quadrilateral", 8): 16, ("quadrilateral", 9): 10}
_GMSH_TYPES |= {("hexahedron", 20): 17, ("hexahedron", 27): 12}
_KEYWORD = re.compile(rb"([A-Za-z]{3}\w*)(?<![Nn][Aa][Nn])(?<![Ii][Nn][Ff])")
_HIGHER_ORDER = re.compile(r"(triangles|quadrilaterals|tetrahedra|hexahedra)[pq]\d")
BINARY_MARKS = (b"\1\0\0\0", b"\0\0\0\1")


def parse_medit(data: bytes) -> RawMesh:
    binary = data.startswith(BINARY_MARKS)
    order = "<" if data[0] == 1 else ">"
    version = Stream(data, 4, order).one("i4") if binary else 2
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    dimension, points = 3, None
    blocks: list[Block] = []
    for keyword, stream in _binary_sections(data, order, version) if binary else _sections(data):
        if keyword == "dimension":
            dimension = stream.one("i4")
        elif keyword == "vertices":
            if dimension not in (1, 2, 3):
                raise Unreadable(f"its dimension is {dimension}")
            points, _ = stream.records(stream.one(integer), (real, dimension), (integer, 1))
        elif keyword in _ELEMENTS:
            blocks.append(_block(stream, *_ELEMENTS[keyword], integer))
        elif _HIGHER_ORDER.match(keyword):
            raise InputError(f"Medit's '{keyword}' is not read. Export the mesh as MSH 4.1.")
        if not binary and len(stream.rest("f8")):
            raise Unreadable(f"'{keyword}' holds more than its header announces")
    if points is None:
        raise Unreadable("it has no vertices")
    return RawMesh(points, blocks)


def _block(stream: Stream, shape: str, width: int, integer: str) -> Block:
    count = stream.one(integer)
    listed = (len(stream.source) - 1) // max(count, 1) - 1
    gmsh_type = None if isinstance(stream.source, bytes) else _GMSH_TYPES.get((shape, listed))
    nodes, references = stream.records(
        count, (integer, listed if gmsh_type else width), (integer, 1)
    )
    if gmsh_type:
        kind, columns = element_type(gmsh_type)
        block = Block(kind, nodes[:, columns] - 1)
    else:
        block = vtk_block(shape, nodes - 1)
    if references.any():
        block.groups = numbered_groups(references.ravel())
    return block


def _sections(data: bytes) -> Iterator[tuple[str, Stream]]:
    parts = _KEYWORD.split(re.sub(rb'#[^\n]*|"[^"]*"', b"", data))
    for word, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword = word.decode().lower()
        if keyword in _ELEMENTS or keyword in _CODES.values() or _HIGHER_ORDER.match(keyword):
            yield keyword, Stream(parse_numbers(body, np.int64 if keyword in _ELEMENTS else float))


def _binary_sections(data: bytes, order: str, version: int) -> Iterator[tuple[str, Stream]]:
    position = 8
    while position < len(data):
        stream = Stream(data, position, order)
        code, following = stream.one("i4"), stream.one("i8" if version > 2 else "i4")
        if code in _CODES:
            yield _CODES[code], stream
        if following <= position:
            return
        position = following
    raise Damaged("it has no end mark")
