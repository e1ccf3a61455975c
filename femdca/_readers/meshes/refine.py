"""Uniform refinement of any kind of cell, which keeps groups and the curved geometry."""

from dataclasses import replace
from itertools import product

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._readers.cell_kinds import Kind, positions
from femdca._readers.meshes.clean import CleanMesh
from femdca._readers.meshes.nodes import nodes_at

# Each child's vertices, as midpoints of two of the parent's.
_TRIANGLES = "00 01 02, 01 11 12, 02 12 22, 12 02 01"
_CORNER_TETRAHEDRA = "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33"
# The octahedron between these can be cut along any of three diagonals.
_OCTAHEDRA = (
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
    "02 13 01 03, 02 13 03 23, 02 13 23 12, 02 13 12 01",
    "03 12 01 02, 03 12 02 23, 03 12 23 13, 03 12 13 01",
)


def refined(mesh: CleanMesh) -> CleanMesh:
    """Split each cell in 2, 4 or 8. The children of cell i follow those of cell i − 1."""
    kind = mesh.kind
    children = children_of(kind)
    splits = chosen_splits(kind, mesh.points, mesh.cells)
    child_nodes = Kind(kind.shape).basis(kind.reference_nodes)[0] @ children
    flat = child_nodes.reshape(-1, kind.dim)
    lattice = np.unique(np.rint(flat * 2 * kind.degree), axis=0) / (2 * kind.degree)
    columns = positions(flat, lattice).reshape(len(children), -1)
    points, nodes = nodes_at(kind, mesh.points, mesh.cells, lattice)
    cells = np.take_along_axis(nodes, columns[splits], axis=1).reshape(-1, kind.node_count)

    heirs = {dim: _heirs(kind, children, dim) for dim, _ in mesh.groups}
    groups = {}
    for (dim, label), members in mesh.groups.items():
        cell, entity = np.divmod(members, len(kind.entities(dim)))
        parent, offset = np.nonzero(heirs[dim][splits[cell], entity])
        groups[dim, label] = cell[parent] * heirs[dim].shape[2] + offset
    return replace(mesh, points=points, cells=cells, groups=groups)


def children_of(kind: Kind) -> Floats:
    """Reference coordinates, indexed by way of splitting, child and vertex."""
    corners = Kind(kind.shape).reference_nodes
    if kind.shape == "triangle":
        ways = [_TRIANGLES]
    elif kind.shape == "tetrahedron":
        ways = [f"{_CORNER_TETRAHEDRA}, {octahedron}" for octahedron in _OCTAHEDRA]
    else:
        return ((corners[:, None] + corners[None]) / 2)[None]
    pairs = [
        [[[int(end) for end in pair] for pair in child.split()] for child in way.split(",")]
        for way in ways
    ]
    return corners[np.array(pairs)].mean(axis=3)


def chosen_splits(kind: Kind, points: Floats, cells: Indices) -> Indices:
    """The shortest diagonal of each tetrahedron, so that shapes do not decay level by level."""
    if kind.shape != "tetrahedron":
        return np.zeros(len(cells), dtype=np.int64)
    signs = np.array([[1.0, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    return np.linalg.norm(signs @ points[cells[:, :4]], axis=2).argmin(axis=1)


def _heirs(kind: Kind, children: Floats, dim: int) -> Mask:
    """By way of splitting and parent's entity: which of the children's entities lie in it."""
    local = kind.entities(dim)
    ways, count = children.shape[:2]
    heirs = np.zeros((ways, len(local), count, len(local)), dtype=bool)
    for way, child in product(range(ways), range(count)):
        weights = Kind(kind.shape).basis(children[way, child])[0]
        lies_in = weights[:, local].sum(axis=2) > 1 - 1e-9
        heirs[way, :, child] = lies_in[local].all(axis=1).T
    return heirs.reshape(ways, len(local), -1)
