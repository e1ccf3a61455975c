"""The nodes of a function space: where they lie, who owns them, and values at them."""

from contextlib import suppress

import dolfinx.fem
import dolfinx.la
import dolfinx.mesh
import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._mesh.cells import cell_numbers, numbers_in
from femdca._mesh.internals import cell_points, tabulated


def owned(space: dolfinx.fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local


def coordinates(space: dolfinx.fem.FunctionSpace) -> Floats:
    """Where the nodes lie, ghosts included.

    DOLFINx's own table is off by rounding errors that vary with the partition, so that `sqrt(x)`
    can fail at x = 0 and `x < 0.5` flips. Here nodes on the mesh's points get exactly theirs.
    """
    element, geometry = space.ufl_element(), space.mesh.geometry
    if element.discontinuous or element.is_quadrature or element.degree > 2:
        return space.tabulate_dof_coordinates()
    nodes, points = space.dofmap.list, cell_points(space.mesh)
    size = owned(space) + space.dofmap.index_map.num_ghosts
    if element.degree == 1:
        corner = np.zeros(size, dtype=points.dtype)
        corner[nodes] = points[:, : nodes.shape[1]]
        return geometry.x.take(corner, axis=0)
    shape_functions = space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = tabulated(shape_functions, space.element.interpolation_points)[0]
    x = np.zeros((size, 3))
    for node, weights in zip(nodes.T, table.round(13), strict=True):
        x[node] = sum(weights[j] * geometry.x[points[:, j]] for j in np.flatnonzero(weights))
    return x


def nodal_maximum(space: dolfinx.fem.FunctionSpace, cells: Indices, values: Floats) -> Floats:
    """At each node, the largest of the values that `cells` on any rank give it; NaN wins."""
    nodes, values = space.dofmap.list[cells].ravel(), values.ravel()
    found = dolfinx.la.vector(space.dofmap.index_map, 2)
    pairs, gaps = found.array.reshape(-1, 2), np.isnan(values)
    pairs[:, 0], pairs[nodes[gaps], 1] = -np.inf, 1.0
    np.maximum.at(pairs[:, 0], nodes[~gaps], values[~gaps])
    found.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    found.scatter_forward()
    return np.where(pairs[:, 1], np.nan, pairs[:, 0])


def function(
    space: dolfinx.fem.FunctionSpace, name: str, values: Floats, nodes: Mask | slice = slice(None)
) -> dolfinx.fem.Function:
    """The function with `values` at some owned nodes, and zero at the others."""
    built = dolfinx.fem.Function(space, name=name)
    built.x.array[: owned(space)][nodes] = values
    built.x.scatter_forward()
    return built


def labels(space: dolfinx.fem.FunctionSpace) -> Indices:
    """Numbers for the owned nodes that depend on the mesh's input, and not on its partition.

    Each is the node's last place in the list of all cells' nodes, in input order.
    """
    nodes = space.dofmap.list
    cells = _input_numbers(space.mesh)[: len(nodes)]
    places = cells[:, None] * nodes.shape[1] + np.arange(nodes.shape[1], dtype=float)
    last = nodal_maximum(space, np.arange(len(nodes)), places)
    return last[: owned(space)].astype(np.int64)


def _input_numbers(mesh: dolfinx.mesh.Mesh) -> Indices:
    with suppress(RuntimeError):
        if len(numbers := np.asarray(mesh.topology.original_cell_index)):
            return numbers
    return cell_numbers(mesh)  # a submesh has no others


def global_numbers(space: dolfinx.fem.FunctionSpace, dofs: Indices) -> Indices:
    return numbers_in(space.dofmap.index_map)[dofs]


def place_of_largest(space: dolfinx.fem.FunctionSpace, values: Floats) -> str:
    """The coordinates of the owned node, on any rank, that has the largest value."""
    x = coordinates(space)[: len(values), : space.mesh.geometry.dim]
    mine = [(values[i], *x[i]) for i in np.argsort(values)[-1:]]
    return spelt(np.array(max(row for rows in space.mesh.comm.allgather(mine) for row in rows)[1:]))


def spelt(point: Floats) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def summed(space: dolfinx.fem.FunctionSpace, dofs: Indices, values: Floats) -> Floats:
    """At each owned node, the sum of the values that all ranks give it."""
    vector = dolfinx.la.vector(space.dofmap.index_map)
    np.add.at(vector.array, dofs, values)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: owned(space)].copy()
