"""Splits prisms, pyramids and mixed cells into simplices that fit each other.

Each quadrilateral face is cut from its lowest-numbered node, so both of its cells cut it alike.
A cell is then the cone from its own lowest node over the faces that lack that node.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError
from femdca._mesh.nodes import spelt
from femdca._readers.cell_kinds import SHAPES, Kind
from femdca._readers.raw_mesh import Block, Label, RawMesh

# Each turns the same way, seen from outside. The corners are in Basix's order.
_FACES = {
    "pyramid": ([0, 2, 3, 1], [0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]),
    "prism": ([0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]),
    "hexahedron": (
        *([0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4]),
        *([1, 3, 7, 5], [3, 2, 6, 7], [2, 0, 4, 6]),
    ),
}
_AROUND = [0, 1, 3, 2]


def kinds_of_cells(raw: RawMesh) -> Counter[Kind]:
    """Refuses those that can neither be used nor split."""
    counts: Counter[Kind] = Counter()
    for block in raw.cell_blocks:
        counts[block.kind] += len(block.nodes)
    if raw.dim == 0:
        raise InputError("it has no domain cells. Mesh the geometry and export it with its cells.")
    if any(kind.shape not in (*SHAPES, *_FACES) for kind in counts):
        raise InputError(
            f"it has cells of a type that is not supported ({_listed(counts)}). Mesh it again with "
            f"{'triangles' if raw.dim == 2 else 'tetrahedra'}, or split them in ParaView with "
            "Tetrahedralize."
        )
    return counts


def of_one_kind(raw: RawMesh) -> RawMesh:
    """As it is if DOLFINx can hold it, and otherwise in straight simplices, with a note."""
    counts = kinds_of_cells(raw)
    if len(counts) == 1 and next(iter(counts)).shape in SHAPES:
        return raw
    split = replace(raw, blocks=[], point_data=dict(raw.point_data))
    for block in raw.blocks:
        shape = block.kind.shape
        if block.kind.dim and shape in (*SHAPES, *_FACES) and len(block.nodes):
            corners = block.nodes[:, : block.kind.vertex_count]
            if shape in _FACES:
                block = _children(block, *_tetrahedra(split, shape, corners))
            elif shape == "quadrilateral":
                block = _children(block, *_triangles(split, corners, is_face=raw.dim == 3))
            else:
                block = replace(block, kind=Kind(shape), nodes=corners)
        split.blocks.append(block)
    note = (
        f"The mesh's cells ({_listed(counts)}) were split into "
        f"{sum(len(block.nodes) for block in split.cell_blocks)} "
        f"{('intervals', 'triangles', 'tetrahedra')[raw.dim - 1]}"
    )
    is_curved = any(kind.degree > 1 for kind in counts)
    split.notes = [*raw.notes, note + ", with straight edges" * is_curved + "."]
    return split


def _listed(counts: Counter[Kind]) -> str:
    return ", ".join(f"{kind}: {count}" for kind, count in counts.items())


def _children(block: Block, nodes: Indices, parents: Indices) -> Block:
    groups: dict[Label, Indices] = {
        label: np.flatnonzero(np.isin(parents, rows)) for label, rows in block.groups.items()
    }
    data = {name: values[parents] for name, values in block.data.items()}
    return Block(Kind("triangle" if nodes.shape[1] == 3 else "tetrahedron"), nodes, groups, data)


def _fans(rings: Indices, first: Indices) -> Indices:
    """The triangles of each polygon that meet in its corner `first`."""
    width = rings.shape[1]
    turned = np.take_along_axis(rings, (first[:, None] + np.arange(width)) % width, axis=1)
    return turned[:, [[0, k, k + 1] for k in range(1, width - 1)]]


def _triangles(raw: RawMesh, corners: Indices, *, is_face: bool) -> tuple[Indices, Indices]:
    rings = corners[:, _AROUND]
    first = rings.argmin(axis=1)
    if not is_face:
        # No neighbour shares this diagonal, so cut the widest angle, which may be a reflex one.
        x = np.pad(raw.points, ((0, 0), (0, 3 - raw.points.shape[1])))[rings]
        ahead, behind = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
        turns = np.cross(ahead, behind)
        sines = np.sign(np.einsum("cki,ci->ck", turns, turns.sum(axis=1)))
        angles = np.arctan2(sines * np.linalg.norm(turns, axis=2), np.sum(ahead * behind, axis=2))
        first = (angles % (2 * np.pi)).round(9).argmax(axis=1)
        _require_unfolded(raw.points, corners, (sines <= 0).sum(axis=1) > 1)
    return _fans(rings, first).reshape(-1, 3), np.repeat(np.arange(len(rings)), 2)


def _tetrahedra(raw: RawMesh, shape: str, corners: Indices) -> tuple[Indices, Indices]:
    """Adds a node in the middle of each cell that is too twisted for a cone from a corner."""
    faces = np.hstack([_fans(corners[:, f], corners[:, f].argmin(axis=1)) for f in _FACES[shape]])
    apex = corners.min(axis=1)
    twisted = _is_folded(raw.points, faces, apex)
    if twisted.any():
        apex[twisted] = len(raw.points) + np.arange(twisted.sum())
        raw.points = np.vstack([raw.points, raw.points[corners[twisted]].mean(axis=1)])
        for name, values in raw.point_data.items():
            raw.point_data[name] = np.vstack([values, values[corners[twisted]].mean(axis=1)])
        _require_unfolded(raw.points, corners, _is_folded(raw.points, faces, apex))
    parents, face = np.nonzero((faces != apex[:, None, None]).all(axis=2))
    return np.column_stack([faces[parents, face], apex[parents]]), parents


def _is_folded(points: Floats, faces: Indices, apex: Indices) -> Mask:
    if points.shape[1] < 3:
        raise InputError("its cells are 3D but its nodes are not. Export all coordinates.")
    volumes = np.stack(
        [np.linalg.det(points[face] - points[apex, None]) for face in faces.transpose(1, 0, 2)], 1
    )
    shares = volumes / volumes.sum(axis=1, keepdims=True)
    return (~(shares > 1e-3) & (faces != apex[:, None, None]).all(axis=2)).any(axis=1)


def _require_unfolded(points: Floats, corners: Indices, is_folded: Mask) -> None:
    if is_folded.any():
        raise InputError(
            f"{is_folded.sum()} of its cells are degenerate (of zero size, collapsed or folded "
            f"over), the first near {spelt(points[corners[is_folded.argmax()]].mean(axis=0))}. "
            "Repair the geometry there and mesh it again."
        )
