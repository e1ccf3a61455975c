"""Evaluates a distributed function at points that other ranks may ask for, and picks points."""

import dolfinx.fem
import dolfinx.geometry
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.cells import owned_cells
from femdca._parallel import largest

# Two meshes of one curved boundary differ by a fraction of a cell.
_REACH = 0.25


def evaluate(function: dolfinx.fem.Function, points: Floats) -> Floats:
    """One row for each of this rank's points; NaN where the function's mesh does not reach."""
    mesh = function.function_space.mesh
    values = _evaluate(function, points, 0.0)
    missing = np.flatnonzero(np.isnan(values).any(axis=1))
    if largest(mesh.comm, len(missing)):
        cells = np.arange(owned_cells(mesh), dtype=np.int32)
        reach = _REACH * largest(mesh.comm, mesh.h(mesh.topology.dim, cells))
        values[missing] = _evaluate(function, points[missing], reach)
    # A point on a node may miss it by rounding, which must not cost a control its exact zeros.
    values[np.abs(values) <= 1e-12 * largest(mesh.comm, np.abs(function.x.array))] = 0.0
    return values.reshape(len(points), *function.ufl_shape)


def _evaluate(function: dolfinx.fem.Function, points: Floats, padding: float) -> Floats:
    mesh, size = function.function_space.mesh, int(np.prod(function.ufl_shape))
    found = dolfinx.geometry.determine_point_ownership(mesh, np.ascontiguousarray(points), padding)
    cells, askers = np.asarray(found.dest_cells), np.asarray(found.dest_owner)
    answers = np.empty((0, size))
    if len(cells):
        answers = function.eval(found.dest_points, cells).reshape(-1, size)
    # Both sides keep the points of one pair of ranks in the asker's order.
    replies = mesh.comm.alltoall([answers[askers == rank] for rank in range(mesh.comm.size)])
    values, owners = np.full((len(points), size), np.nan), np.asarray(found.src_owner)
    for rank, reply in enumerate(replies):
        values[owners == rank] = reply
    return values


def scattered(mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices, middles: Floats) -> Floats:
    """A point in each entity, as if at random, which depends on nothing but its place."""
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities)]
    size = max(largest(mesh.comm, x) + largest(mesh.comm, -x) for x in mesh.geometry.x.T)
    phases = (corners + 0.37 * middles[:, None]) @ [12_989.8, 78_233.1, 37_719.7] / size
    weights = -np.log(1e-3 + 0.998 * (1e3 * np.sin(phases) % 1))
    # As an offset, so that a coordinate which all corners share stays exact.
    offsets = np.einsum("ec,ecx->ex", weights, corners - corners[:, :1])
    return corners[:, 0] + offsets / weights.sum(axis=1, keepdims=True)
