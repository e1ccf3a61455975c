"""Splits every cell of a distributed mesh in 2, 4 or 8, whatever its kind."""

import dolfinx.common
import dolfinx.fem
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh import nodes
from femdca._mesh.cells import cell_numbers, numbers_in, owned_cells
from femdca._mesh.groups import GroupedMesh
from femdca._mesh.internals import cell_points, mesh_as_given
from femdca._parallel import Fetch
from femdca._readers.cell_kinds import kind_of, positions
from femdca._readers.meshes.refine import children_of, chosen_splits
from femdca._refinement.building import balanced, nodal_space
from femdca._refinement.lineage import CORNER_TYPE, Lineage, RefinedMesh

_MESSAGE_TAG = 2020


def halved(coarse: GroupedMesh) -> RefinedMesh:
    mesh, kind, held = coarse.mesh, kind_of(coarse.mesh), owned_cells(coarse.mesh)
    children, space = children_of(kind), nodal_space(mesh, 2 * kind.degree)
    ways, each = chosen_splits(kind, mesh.geometry.x, cell_points(mesh)), children.shape[1]
    places = (kind_of(mesh, 1).basis(kind.reference_nodes)[0] @ children).reshape(-1, kind.dim)
    columns = positions(places, space.element.interpolation_points).reshape(len(children), -1)
    cells = np.take_along_axis(space.dofmap.list, columns[ways], 1).reshape(-1, kind.node_count)
    corners = children.astype(CORNER_TYPE)[ways].reshape(-1, *children.shape[2:])
    points, parents = nodes.coordinates(space), cell_numbers(mesh).repeat(each)
    if kind.degree == 1 and (fine := _in_place(space, points, cells, each)) is not None:
        return RefinedMesh.of(coarse, fine, Lineage(Fetch(mesh.comm, held, parents), corners))
    mine = slice(held * each)
    return balanced(coarse, space, points, cells[mine], parents[mine], corners[mine])


def _in_place(
    space: dolfinx.fem.FunctionSpace, points: Floats, cells: Indices, each: int
) -> dolfinx.mesh.Mesh | None:
    """The children stay with their parents, so the load is as even as before."""
    mesh = space.mesh
    parents, size = mesh.topology.index_map(mesh.topology.dim), each * owned_cells(mesh)
    ghosts = (each * parents.ghosts[:, None] + np.arange(each)).ravel()
    owners = np.repeat(parents.owners, each).astype(np.int32)
    cell_map = dolfinx.common.IndexMap(mesh.comm, size, ghosts, owners, _MESSAGE_TAG)
    numbers = numbers_in(space.dofmap.index_map), numbers_in(cell_map)
    x = np.ascontiguousarray(points[:, : mesh.geometry.dim])
    return mesh_as_given(mesh, (space.dofmap.index_map, cell_map), cells, x, numbers)
