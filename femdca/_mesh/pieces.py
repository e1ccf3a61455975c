"""Finds the pieces of a distributed mesh, and where it meets itself without sharing nodes."""

from typing import Any

import basix
import dolfinx.geometry
import dolfinx.la
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._mesh.cells import owned_cells
from femdca._mesh.graphs import components
from femdca._mesh.internals import coordinate_element
from femdca._mesh.rows import coordinate_keys, same_place
from femdca._parallel import on_root, preceding, smallest, unbounded

# Of the way from a cell's centre to its facet. Two polygons of one curve leave such gaps.
_BEYOND = 0.2
_REMESH = "mesh it again with shared nodes (in Gmsh, with BooleanFragments or Coherence)"


def notes_on_pieces(mesh: dolfinx.mesh.Mesh) -> list[str]:
    """None for a mesh in one piece with no seam. Collective."""
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    mesh.topology.create_connectivity(tdim, tdim - 1)
    piece, count = _pieces(mesh)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    twins = _twins(mesh, facets)[:, :gdim]
    touching, overlapping = (x[:, :gdim] for x in _contacts(mesh, facets, piece, count))
    seam = np.vstack([twins, touching])
    told = [f"The mesh is in {count} pieces."] * (count > 1)
    if len(overlapping):
        told.append(
            f"They overlap within {spelt_box(overlapping)}, where each is solved as if the other "
            f"were not there. Unless that is meant, {_REMESH}."
        )
        is_beyond = (twins < overlapping.min(axis=0)) | (twins > overlapping.max(axis=0))
        seam = twins = twins[is_beyond.any(axis=1)]
    if len(seam):
        pairs = f"{len(twins)} pair{'s' * (len(twins) != 1)} of nodes at the same place"
        cure = "set mesh.merge = true, or " * (len(twins) > 0) + _REMESH
        told.append(
            f"{'They touch' if count > 1 else 'The mesh touches itself'} within {spelt_box(seam)}, "
            f"with {pairs if len(twins) else 'nodes that do not match'}. That seam counts as a "
            f"boundary, and nothing flows across it. Unless it is a crack, {cure}."
        )
    elif count > 1 and not len(overlapping):
        told.append("They were not found to touch or overlap.")
    return [" ".join(told)] if told else []


def spelt_box(points: Floats) -> str:
    return " x ".join(f"[{axis.min() + 0.0:.6g}, {axis.max() + 0.0:.6g}]" for axis in points.T)


def _pieces(mesh: dolfinx.mesh.Mesh) -> tuple[Indices, int]:
    """The piece of each cell, and their number. Cells are joined by their facets."""
    topology, comm, tdim = mesh.topology, mesh.comm, mesh.topology.dim
    up, owned = topology.connectivity(tdim - 1, tdim), owned_cells(mesh)
    starts, cells = up.offsets, up.array
    is_linked = np.ones(len(cells), dtype=bool)
    is_linked[starts[:-1]] = False
    links = np.array([cells[:-1][is_linked[1:]], cells[is_linked]])
    roots = components(owned + topology.index_map(tdim).num_ghosts, links)
    first, pairs = preceding(comm, len(roots)), np.empty((2, 0), dtype=np.int64)
    if comm.size > 1:
        # Pieces of different ranks are one where a ghost facet and its owner are in them.
        index_map, ours = topology.index_map(tdim - 1), roots[cells[starts[:-1]]] + first
        theirs = dolfinx.la.vector(index_map, dtype=np.int64)
        theirs.array[:] = ours
        theirs.scatter_forward()
        pairs = np.unique(np.array([ours, theirs.array])[:, index_map.size_local :], axis=1)
    known = np.concatenate(comm.allgather(np.flatnonzero(roots == np.arange(len(roots))) + first))
    joined = components(len(known), np.searchsorted(known, np.hstack(comm.allgather(pairs))))
    count = len(np.unique(joined))
    return joined[np.searchsorted(known, roots + first)], count


def _twins(mesh: dolfinx.mesh.Mesh, facets: Indices) -> Floats:
    """A row for each vertex of the boundary that lies on an earlier one."""
    comm, geometry = mesh.comm, mesh.geometry
    corners = _corners(mesh, mesh.topology.dim - 1, facets)
    inner = geometry.x[_corners(mesh, mesh.topology.dim, _cells_of(mesh, facets))]
    shortest = smallest(comm, np.linalg.norm(inner - np.roll(inner, 1, axis=1), axis=2))
    nodes = np.unique(corners)
    numbers = geometry.index_map().local_to_global(nodes.astype(np.int32))
    shares = unbounded(comm).gather((numbers, geometry.x[nodes]))

    def repeated() -> Floats:
        numbers, x = (np.concatenate(each) for each in zip(*shares, strict=True))
        x = x[np.unique(numbers, return_index=True)[1]]
        if not len(x):
            return x
        keys = coordinate_keys(x, same_place(x, shortest))
        return np.delete(x, np.unique(keys, return_index=True)[1], axis=0)

    return on_root(comm, repeated)


def _contacts(
    mesh: dolfinx.mesh.Mesh, facets: Indices, piece: Indices, count: int
) -> tuple[Floats, Floats]:
    """The corners of the facets that lie against other cells, and of those within another piece."""
    x, tdim, cells = mesh.geometry.x, mesh.topology.dim, _cells_of(mesh, facets)
    mine = x[_corners(mesh, tdim - 1, facets)], x[_corners(mesh, tdim, cells)].mean(axis=1)
    shares = unbounded(mesh.comm).allgather((*mine, piece[cells]))
    corners, centres, pieces = (np.concatenate(each) for each in zip(*shares, strict=True))
    middles = corners.mean(axis=1)
    reach = 1e-4 * np.linalg.norm(middles - centres, axis=1)
    normals = _outward(corners[:, :tdim], middles - centres)
    # Within one piece, only a cell at the boundary can lie against it.
    among = None if count > 1 else np.unique(cells)
    if among is not None and len(among) == 1:
        among = among.repeat(2)  # DOLFINx reads beyond a tree that is a single leaf
    tree = dolfinx.geometry.bb_tree(mesh, tdim, padding=reach.max(initial=0.0), entities=among)

    def is_in_a_cell(points: Floats, *, of_any_piece: bool = False) -> Mask:
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        point, cell = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
        is_other = piece[cell] != pieces[point]
        if of_any_piece:
            towards = x[_corners(mesh, tdim, cell)].mean(axis=1) - points[point]
            is_other |= np.einsum("pi,pi->p", towards, normals[point]) > 0
        point, cell = point[is_other], cell[is_other]
        squares = dolfinx.geometry.squared_distance(mesh, tdim, cell, points[point])
        hits = np.bincount(point[squares <= reach[point] ** 2], minlength=len(points))
        return mesh.comm.allreduce(hits) > 0

    # The straight outline of a curved cell may cut into its neighbours.
    touches = is_in_a_cell(middles, of_any_piece=coordinate_element(mesh).degree == 1)
    overlaps = np.zeros_like(touches)
    if count > 1:
        touches |= is_in_a_cell(middles + _BEYOND * (middles - centres))
        overlaps = is_in_a_cell(centres)
    return corners[touches].reshape(-1, 3), corners[overlaps].reshape(-1, 3)


def _outward(corners: Floats, away: Floats) -> Floats:
    """For each facet, a normal on the side that `away` points to."""
    if corners.shape[1] == 3:
        normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        return normal * np.sum(normal * away, axis=1, keepdims=True)
    along = corners[:, -1] - corners[:, 0]
    squares = np.maximum(np.sum(along**2, axis=1, keepdims=True), np.finfo(float).tiny)
    return away - along * np.sum(along * away, axis=1, keepdims=True) / squares


def _cells_of(mesh: Any, facets: Indices) -> Indices:
    up = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return up.array[up.offsets[facets]]


def _corners(mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices) -> Indices:
    """As rows of the geometry's points."""
    shape = basix.topology(mesh.basix_cell())[dim][0]
    return dolfinx.mesh.entities_to_geometry(mesh, dim, entities)[:, : len(shape)]
