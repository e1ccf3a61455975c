"""VTK's cell types and the order of their nodes, which XDMF and Abaqus share."""

from functools import cache

import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from femdca._arrays import Floats, Indices
from femdca._readers.cell_kinds import CORNERS, POINT, Kind, by_corners, with_nodes
from femdca._readers.formats.vtk_process import DataSet
from femdca._readers.raw_mesh import Block, Damaged, RawMesh, rows_by_value

_TYPES = {
    "point": (1, 2),
    "interval": (3, 4, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "polygon": (6, 7, 30, 34, 36, 76, 77),
    "prism": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37, 74),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
POLY_VERTEX, POLY_LINE, STRIP, POLYGON, _PIXEL, _VOXEL = 2, 4, 6, 7, 8, 11


@cache
def _columns(kind: Kind) -> Indices:
    # Edge nodes come first in both orders, so the complete cell's permutation serves all.
    complete = Kind(kind.shape, kind.degree).node_count
    return np.array(cell_perm_vtk(dolfinx.mesh.to_type(kind.shape), complete))[: kind.node_count]


def vtk_block(shape: str, nodes: Indices) -> Block:
    """A block from rows of nodes in VTK's order."""
    if shape == "point":
        return Block(POINT, nodes[:, :1])
    if shape in ("polygon", "polyhedron"):
        return Block(Kind(shape), nodes)
    if shape in CORNERS:
        return Block(by_corners(shape, nodes.shape[1]), nodes[:, CORNERS[shape]])
    kind = with_nodes(shape, nodes.shape[1])
    if kind is None:
        return Block(Kind("polygon" if Kind(shape).dim < 3 else "polyhedron"), nodes)
    return Block(kind, nodes[:, _columns(kind)])


def unstructured(
    points: Floats,
    types: Indices,
    offsets: Indices,
    connectivity: Indices,
    cell_data: dict[str, np.ndarray],
) -> RawMesh:
    """A mesh from VTK's arrays; `offsets` has one entry more than there are cells."""
    sizes = np.diff(offsets)
    if len(sizes) != len(types) or (sizes < 0).any() or offsets[-1] != len(connectivity):
        raise Damaged("the cells' types, offsets and nodes do not agree")
    if offsets[0] or ((types < 0) | (types > 255)).any():
        raise Damaged("a cell's type or offset is impossible")
    blocks = []
    base = int(sizes.max(initial=0)) + 1
    for code, rows in rows_by_value(types * base + sizes).items():
        number, size = divmod(code, base)
        if number == 0 or size == 0:
            continue
        nodes = connectivity[offsets[rows, None] + np.arange(size)]
        shape = _SHAPES.get(number, "polyhedron")
        if number in (POLY_VERTEX, POLY_LINE, STRIP):
            width = {POLY_VERTEX: 1, POLY_LINE: 2, STRIP: 3}[number]
            windows = np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1)
            nodes, rows = windows.reshape(-1, width), np.repeat(rows, windows.shape[1])
            shape = ("point", "interval", "triangle")[width - 1]
        elif number == POLYGON and size in (3, 4):
            shape = "triangle" if size == 3 else "quadrilateral"
        elif number in (_PIXEL, _VOXEL):
            nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
        block = vtk_block(shape, nodes)
        block.data = {name: values[rows] for name, values in cell_data.items()}
        blocks.append(block)
    return RawMesh(points, blocks)


def structured(points: Floats, counts: list[int], cell_data: dict[str, np.ndarray]) -> RawMesh:
    """A mesh from a grid of `counts` points along each axis, the first running fastest."""
    index = np.arange(len(points)).reshape(counts[::-1]).squeeze()
    first = index[(slice(None, -1),) * index.ndim].ravel()
    corners = index[(slice(2),) * index.ndim].ravel()
    kind = Kind(("point", "interval", "quadrilateral", "hexahedron")[index.ndim])
    return RawMesh(points, [Block(kind, first[:, None] + corners, data=cell_data)])


def mesh_of(dataset: DataSet, points: Floats) -> RawMesh:
    arrays = dataset.arrays
    if "counts" in arrays:
        raw = structured(points, arrays["counts"].tolist(), dataset.cell_data)
    else:
        none = np.empty(0, dtype=np.int64)
        types, nodes = arrays.get("types", none), arrays.get("connectivity", none)
        offsets = arrays.get("offsets", np.zeros(1, dtype=np.int64))
        raw = unstructured(points, types, offsets, nodes, dataset.cell_data)
    raw.point_data = dataset.point_data
    return raw
