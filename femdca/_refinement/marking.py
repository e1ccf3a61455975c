"""Turns each cell's error into the next mesh, on which all cells should have about the same."""

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.cells import cell_count
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import largest, total
from femdca._refinement.bisection import bisected, can_bisect
from femdca._refinement.halving import halved
from femdca._refinement.lineage import RefinedMesh

_GROWTH = 3  # the most that is planned for one level, before neighbours are split too
_SPILL = {2: 1.5, 3: 2.5}  # cells that are made for each that is planned
_DEPTH = {2: 4, 3: 6}  # bisections, which quarter a cell's width
_LEAST_ROOM = 1.1


def adapted(coarse: GroupedMesh, errors: Floats, share: float, most: int) -> RefinedMesh | None:
    """Aim to leave a `share` of the owned cells' `errors`. None if `most` cells leave no room."""
    mesh = coarse.mesh
    cells, dim = cell_count(mesh), mesh.topology.dim
    if not can_bisect(mesh):
        return halved(coarse) if cells << dim <= most else None
    if most < _LEAST_ROOM * cells:
        return None
    planned = min(_GROWTH * cells, cells + (most - cells) / _SPILL[dim])
    return bisected(coarse, depths(mesh.comm, errors, dim, share, planned), most)


def depths(comm: MPI.Comm, errors: Floats, dim: int, share: float, most: float) -> Indices:
    """How often to halve each cell's volume. A cell's error goes with its volume times h²."""
    whole, order = total(comm, errors), 2 / dim
    with np.errstate(divide="ignore"):
        sizes = np.log2(errors / largest(comm, errors)) / (1 + order)

    def at(level: float) -> Indices:
        return np.clip(np.ceil(sizes - level), 0, _DEPTH[dim]).astype(int)

    low, high = -60.0, -1e-9
    while high - low > 1e-3:
        found = at(middle := (low + high) / 2)
        is_enough = total(comm, errors * 0.5 ** (order * found)) < share * whole
        is_too_much = total(comm, 2.0**found) > most
        low, high = (middle, high) if is_enough or is_too_much else (low, middle)
    return at(low if total(comm, 2.0 ** at(low)) <= most else high)
