"""Splits chosen triangles or tetrahedra, by DOLFINx's bisection of their longest edges."""

import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._mesh import nodes
from femdca._mesh.cells import cell_count, cells_per_facet, owned_cells
from femdca._mesh.groups import GroupedMesh
from femdca._mesh.internals import cell_points, tabulated
from femdca._parallel import Fetch, count
from femdca._readers.cell_kinds import kind_of
from femdca._refinement.building import balanced, from_cells, nodal_space
from femdca._refinement.lineage import CORNER_TYPE, MOST_HALVINGS, RefinedMesh, entities_of_cells


def can_bisect(mesh: dolfinx.mesh.Mesh) -> bool:
    """Not so on a surface that branches."""
    return mesh.topology.cell_name() in ("triangle", "tetrahedron") and cells_per_facet(mesh) == 2


def bisected(coarse: GroupedMesh, depths: Indices, most: int) -> RefinedMesh | None:
    """Halve the volume of each owned cell `depths` times, as far as `most` cells allow.

    None if they allow nothing.
    """
    first, degree = coarse.mesh, kind_of(coarse.mesh).degree
    mesh, parents = _plain(first)
    of_first, outlines = Fetch(first.comm, owned_cells(first), parents), _vertices(mesh)
    ancestors, wanted = np.arange(len(parents)), 1.01 * of_first(0.5**depths) * _volumes(outlines)
    for _ in range(MOST_HALVINGS):
        marked = _volumes(_vertices(mesh)) > wanted[ancestors]
        if not count(first.comm, marked):
            break
        finer, born_of = _split(mesh, marked)
        if cell_count(finer) > most:
            break
        mesh, ancestors = finer, ancestors[born_of]
    if cell_count(mesh) == cell_count(first):
        return None
    corners, space = _within(outlines[ancestors], _vertices(mesh)), nodal_space(mesh, degree)
    cells, points = space.dofmap.list[: len(corners)], nodes.coordinates(space)
    if degree > 1:
        shapes = of_first(first.geometry.x[cell_points(first)], ancestors)
        weights = kind_of(first, 1).basis(space.element.interpolation_points)[0]
        element = first.ufl_domain().ufl_coordinate_element().basix_element
        for node, row in zip(cells.T, weights, strict=True):
            table = tabulated(element, row @ corners.astype(float))[0].round(13)
            points[node] = np.einsum("cn,cnx->cx", table, shapes)
    return balanced(coarse, space, points, cells, parents[ancestors], corners)


def _plain(mesh: dolfinx.mesh.Mesh) -> tuple[dolfinx.mesh.Mesh, Indices]:
    """With straight cells and no ghosts, as DOLFINx needs; and the number of each in `mesh`."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    if kind_of(mesh).degree == 1 and not count(mesh.comm, cell_map.num_ghosts):
        return mesh, np.arange(*cell_map.local_range)
    space = nodal_space(mesh, 1)
    cells = nodes.global_numbers(space, space.dofmap.list[: owned_cells(mesh)])
    points = nodes.coordinates(space)[: nodes.owned(space)]
    plain, _ = from_cells(mesh, 1, cells, points, may_branch=False)
    return plain, np.asarray(plain.topology.original_cell_index)


def _split(mesh: dolfinx.mesh.Mesh, marked: Mask) -> tuple[dolfinx.mesh.Mesh, Indices]:
    """The children stay on their parent's rank. Also gives the parent of each."""
    dim, ends = mesh.topology.dim, _vertices(mesh)[marked][:, kind_of(mesh).entities(1)]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    is_longest = lengths >= (1 - 1e-9) * lengths.max(axis=1, keepdims=True)
    edges = np.unique(entities_of_cells(mesh, 1)[np.flatnonzero(marked)][is_longest])
    finer, parents, _ = dolfinx.mesh.refine(
        mesh, edges.astype(np.int32), None, dolfinx.mesh.RefinementOption.parent_cell
    )
    # That list is in the order in which the cells were made, and tags are in the mesh's.
    numbers = np.arange(len(marked), dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, numbers, numbers)
    return finer, dolfinx.mesh.transfer_meshtag(tags, finer, parents).values.copy()


def _vertices(mesh: dolfinx.mesh.Mesh) -> Floats:
    return mesh.geometry.x[cell_points(mesh)[: owned_cells(mesh)]]


def _volumes(vertices: Floats) -> Floats:
    """Up to a common factor."""
    sides = vertices[:, 1:] - vertices[:, :1]
    normals = np.cross(sides[:, 0], sides[:, 1])
    if sides.shape[1] == 2:
        return np.linalg.norm(normals, axis=1)
    return np.abs(np.einsum("cx,cx->c", normals, sides[:, 2]))


def _within(outlines: Floats, vertices: Floats) -> np.ndarray:
    """Reference coordinates."""
    sides, offsets = outlines[:, 1:] - outlines[:, :1], vertices - outlines[:, :1]
    if sides.shape[1] == 2:
        sides = np.concatenate([sides, np.cross(sides[:, :1], sides[:, 1:])], axis=1)
    found = (offsets @ np.linalg.inv(sides))[:, :, : outlines.shape[1] - 1]
    return (np.rint(found * 2**MOST_HALVINGS) / 2**MOST_HALVINGS).astype(CORNER_TYPE)
