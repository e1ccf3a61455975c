"""DOLFINx's default meshes of the unit interval, square and cube, made block by block.

DOLFINx lists all cells and then partitions and reorders them as it would any mesh, which takes
longer than solving on it. Here each rank makes its own block of the same cells, with no search.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import dolfinx.common
import dolfinx.fem
import dolfinx.mesh
import numpy as np

from femdca._arrays import Indices
from femdca._mesh.internals import cell_points, mesh_as_given, partitioner

DIMENSIONS = {"unit-interval": 1, "unit-square": 2, "unit-cube": 3}
_CREATORS = (
    dolfinx.mesh.create_unit_interval,
    dolfinx.mesh.create_unit_square,
    dolfinx.mesh.create_unit_cube,
)
_MESSAGE_TAG = 2019


def cell_count(dim: int, cells: int) -> int:
    return math.factorial(dim) * cells**dim


def unit_box(comm: MPI.Comm, dim: int, cells: int) -> dolfinx.mesh.Mesh:
    """Axes are listed with x last here, since DOLFINx numbers along x first."""
    blocks = MPI.Compute_dims(comm.size, dim)
    if dim == 1 or max(blocks) > cells:
        return _by_dolfinx(comm, dim, cells)
    cuts = [np.arange(count + 1) * cells // count for count in blocks]
    mine = np.unravel_index(comm.rank, blocks)
    lines = [np.arange(cut[i], cut[i + 1] + 1) for cut, i in zip(cuts, mine, strict=True)]
    vertex_map, local = _vertices(comm, cuts, lines)

    sample = _by_dolfinx(MPI.COMM_SELF, dim, 1)
    simplices = cell_points(sample)[np.argsort(sample.topology.original_cell_index)]
    corners = np.rint(sample.geometry.x[simplices.ravel(), dim - 1 :: -1]).astype(int)
    shifted = [tuple(slice(1, None) if c else slice(-1) for c in corner) for corner in corners]
    nodes = np.stack([local[shift] for shift in shifted], axis=-1).reshape(-1, dim + 1)
    boxes = np.ravel_multi_index(np.ix_(*(line[:-1] for line in lines)), [cells] * dim)
    numbers = (boxes.reshape(-1, 1) * len(simplices) + np.arange(len(simplices))).ravel()

    x, inputs = np.zeros((local.size, dim)), np.empty(local.size, dtype=np.int64)
    for axis, line in enumerate(reversed(np.ix_(*lines))):
        x[local, axis] = line / cells
    inputs[local] = np.ravel_multi_index(np.ix_(*lines), [cells + 1] * dim)
    maps = vertex_map, dolfinx.common.IndexMap(comm, len(nodes))
    built = mesh_as_given(sample, maps, nodes, x, (inputs, numbers))
    return built or _by_dolfinx(comm, dim, cells)


def _by_dolfinx(comm: MPI.Comm, dim: int, cells: int) -> dolfinx.mesh.Mesh:
    return _CREATORS[dim - 1](comm, *[cells] * dim, partitioner=partitioner(comm))


def _vertices(
    comm: MPI.Comm, cuts: Sequence[Indices], lines: Sequence[Indices]
) -> tuple[dolfinx.common.IndexMap, Indices]:
    """The block's vertices and their local numbers. Those on a cut belong to the next block."""
    starts = [np.append(cut[:-1], cut[-1] + 1) for cut in cuts]
    widths = [np.diff(start) for start in starts]
    firsts = np.concatenate([[0], np.cumsum(math.prod(np.ix_(*widths)))])
    owner = place = np.zeros([len(line) for line in lines], dtype=np.int64)
    for start, width, line in zip(starts, widths, np.ix_(*lines), strict=True):
        block = np.searchsorted(start, line, side="right") - 1
        owner, place = owner * len(width) + block, place * width[block] + line - start[block]
    foreign, owned = owner != comm.rank, int(firsts[comm.rank + 1] - firsts[comm.rank])
    ghosts, owners = firsts[owner[foreign]] + place[foreign], owner[foreign].astype(np.int32)
    place[foreign] = owned + np.arange(len(ghosts))
    index_map = dolfinx.common.IndexMap(comm, owned, ghosts, owners, _MESSAGE_TAG)
    return index_map, place.astype(np.int32)
