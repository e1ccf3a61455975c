"""From what a file holds to one valid kind of cell, and groups of those cells' entities."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError, listing
from femdca._mesh.nodes import spelt
from femdca._mesh.rows import distinct, set_keys, sorted_set
from femdca._readers.cell_kinds import Kind
from femdca._readers.meshes.checks import check_cells, most_cells_on_a_facet
from femdca._readers.meshes.joining import with_joined_nodes
from femdca._readers.meshes.nodes import nodes_at
from femdca._readers.meshes.simplices import of_one_kind
from femdca._readers.raw_mesh import Block, Label, RawMesh

type Groups = dict[tuple[int, Label], Indices]


@dataclass(frozen=True)
class CleanMesh:
    """A whole mesh on one rank, each node in use and each cell listed once.

    A group of (dimension, label) lists cell × (entities per cell) + local entity for every cell
    that touches one of its entities: a form that outlives refinement and any partition.
    """

    kind: Kind
    points: Floats
    cells: Indices
    groups: Groups
    cells_per_facet: int
    notes: tuple[str, ...]


def clean(raw: RawMesh, merge: bool | float = False) -> CleanMesh:
    is_sparse = raw.dim == 1 and 2 * raw.used_points().sum() < len(raw.points)
    raw = of_one_kind(with_joined_nodes(raw, merge))
    domain = raw.cell_blocks
    kind, listed = domain[0].kind, np.concatenate([block.nodes for block in domain])
    used = raw.used_points()
    points, renumber = raw.points[used], np.where(used, np.cumsum(used) - 1, -1)
    place, points = points[0], _without_constant_axes(points, kind.dim)
    if kind.dim == 1 < points.shape[1] and is_sparse:
        raise InputError(
            "it has no domain cells, only lines on a few of its nodes. If these are facet tags, "
            "give this file as `facets` and the file with the cells as the mesh."
        )

    listed = renumber[listed]
    first, cell_of_row = distinct(set_keys(listed[:, : kind.vertex_count]))
    cells = listed[first]
    groups = {
        (kind.dim, label): sorted_set(cell_of_row[rows]) for label, rows in _rows(domain).items()
    }
    check_cells(kind, points, cells)
    cells_per_facet = most_cells_on_a_facet(kind, points, cells)
    for dim in range(kind.dim):
        groups |= _entity_groups(kind, cells, dim, raw.blocks, renumber)
    if kind.degree > 1:
        kind, points, cells = _conforming(kind, points, cells)
    groups = {key: members for key, members in groups.items() if len(members)}
    notes = (*raw.notes, *_on_lost_groups(raw, groups), *_on_lost_axes(place, points))
    return CleanMesh(kind, points, cells, groups, cells_per_facet, notes)


def _on_lost_groups(raw: RawMesh, kept: Groups) -> list[str]:
    labels = dict.fromkeys(label for block in raw.blocks for label in block.groups)
    found = {label for _, label in kept}
    lost = [str(label.name or label.number) for label in labels if label not in found]
    told = f"These groups of the mesh file touch no cell, and are left out: {listing(lost)}."
    return [told] * bool(lost)


def _on_lost_axes(place: Floats, points: Floats) -> list[str]:
    """`place` is a node as the file gave it."""
    gdim, noise = points.shape[1], 1e-9 * np.abs(points).max()
    lost = [
        f"{x} = {at:g}"
        for x, at in zip("xyz"[gdim:], place[gdim:], strict=False)
        if abs(at) > noise
    ]
    told = (
        f"The mesh lies at {' and '.join(lost)}. It is taken as {gdim}D, so formulas and data "
        "files are evaluated at 0 there instead."
    )
    return [told] * bool(lost)


def _conforming(kind: Kind, points: Floats, cells: Indices) -> tuple[Kind, Floats, Indices]:
    """Complete curved cells that share exactly the nodes of their common entities.

    DOLFINx takes that for granted, and writes out of bounds where a file breaks it.
    """
    complete = Kind(kind.shape, kind.degree)
    new_points, new_cells = nodes_at(kind, points, cells, complete.reference_nodes)
    sizes = np.ptp(points[cells[:, : kind.vertex_count]], axis=1).max(axis=1)
    for old, new in zip(cells.T, new_cells.T, strict=False):
        torn = np.abs(points[old] - new_points[new]).max(axis=1) > 1e-4 * sizes
        if torn.any():
            raise InputError(
                "neighbouring curved cells disagree about their common edge or face near "
                f"{spelt(points[old[torn.argmax()]])}. Mesh it again, or export straight cells."
            )
    return complete, new_points, new_cells


def _without_constant_axes(points: Floats, tdim: int) -> Floats:
    """Drop z, and then y, where it is constant: most formats store three coordinates."""
    if points.shape[1] < tdim:
        raise InputError(f"its cells are {tdim}D but its nodes are not. Export all coordinates.")
    extents = np.array([np.ptp(axis) for axis in points.T])
    gdim = len(extents)
    while gdim > tdim and extents[gdim - 1] <= 1e-12 * extents.max():
        gdim -= 1
    return np.ascontiguousarray(points[:, :gdim])


def _rows(blocks: list[Block]) -> dict[Label, Indices]:
    """The rows of each group when `blocks` are stacked."""
    parts = defaultdict(list)
    offset = 0
    for block in blocks:
        for label, rows in block.groups.items():
            parts[label].append(rows + offset)
        offset += len(block.nodes)
    return {label: np.concatenate(rows) for label, rows in parts.items()}


def _entity_groups(
    kind: Kind, cells: Indices, dim: int, blocks: list[Block], renumber: Indices
) -> Groups:
    """Find tagged points, edges or faces in the cells; those that lie on none are left out."""
    local = kind.entities(dim)
    width = local.shape[1]
    blocks = [
        block
        for block in blocks
        if block.groups
        and block.kind.dim == dim
        and block.kind.shape != "polygon"
        and block.kind.vertex_count == width
    ]
    if not blocks:
        return {}
    # Shifted by one, so that unused nodes are 0 and match nothing.
    tagged = renumber[np.concatenate([block.nodes[:, :width] for block in blocks])] + 1
    touched = np.zeros(len(renumber) + 1, dtype=bool)
    touched[tagged] = True
    near, entity = np.nonzero(touched[cells + 1][:, local].all(axis=2))
    keys = set_keys(np.concatenate([tagged, cells[near[:, None], local[entity]] + 1]))
    tagged_keys, near_keys = np.split(keys, [len(tagged)])
    members = near * len(local) + entity
    return {
        (dim, label): members[np.isin(near_keys, tagged_keys[rows])]
        for label, rows in _rows(blocks).items()
    }
