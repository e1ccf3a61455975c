"""Coarser levels for any mesh: linear functions on ever coarser grids of boxes laid over it.

The grid's lines are as dense as the mesh is. Where the mesh's vertices form a lattice, they are
its own lines, and the levels are those of geometric multigrid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._parallel import count, largest, preceding, smallest

_COARSEST = 300  # nodes
_MAX_STRETCH = 2.5  # point smoothers fail on longer cells
_SLABS = 256  # along each axis, in which the mesh's density is measured
_MOST_BOXES = 30  # for each node


@dataclass(frozen=True)
class Boxes:
    comm: MPI.Comm
    lines: list[Floats]  # along each axis
    is_lattice: bool

    def position(self, points: Floats) -> Floats:
        """Counted in lines, one row an axis."""
        pairs = zip(points.T, self.lines, strict=False)
        if self.is_lattice:
            return np.array([(x - at[0]) * ((len(at) - 1) / (at[-1] - at[0])) for x, at in pairs])
        return np.array([np.interp(x, at, np.arange(len(at))) for x, at in pairs])

    def bins(self, points: Floats, width: int) -> Indices:
        """Numbers from 0 up the boxes, `width` cells wide, into which this rank's points fall."""
        boxes = np.floor(self.position(points) / width + 0.49).astype(np.intp)
        if boxes.size == 0:
            return boxes[0]
        boxes -= boxes.min(axis=1, keepdims=True)
        flat = np.ravel_multi_index(tuple(boxes), boxes.max(axis=1) + 1)
        return (np.cumsum(np.bincount(flat) > 0) - 1)[flat]

    def prolongations(self, points: Floats, free: Mask) -> Iterator[PETSc.Mat]:
        """From fine to coarse, for the `free` ones of all nodes; each drops every other line."""
        position = self.position(points)
        position = np.rint(position) if self.is_lattice else position
        nodes, walls = position[:, free], position[:, ~free]
        lines = [np.arange(len(at)) for at in self.lines]
        while count(self.comm, np.ones(nodes.shape[1])) > _COARSEST and max(map(len, lines)) > 4:
            coarse = [np.union1d(line[::2], line[-1:]) for line in lines]
            nodes, walls = (_coarsened(each, lines, coarse) for each in (nodes, walls))
            # A grid node on a fixed node is fixed too.
            walls = np.ascontiguousarray(walls[:, ~(walls % 1).any(axis=0)])
            prolongation, nodes = _prolongation(self.comm, nodes, walls, tuple(map(len, coarse)))
            if prolongation.getSize()[1] == 0:
                return
            lines = [np.arange(len(line)) for line in coarse]
            yield prolongation


def boxes_over(comm: MPI.Comm, points: Floats, volumes: Floats, dim: int) -> Boxes:
    """For the owned nodes of all ranks, and about how much of the domain each stands for."""
    axes = np.ascontiguousarray(points.T[:dim])
    origin = np.array([smallest(comm, x) for x in axes])
    extent = np.array([largest(comm, x) for x in axes]) - origin
    shares, nodes = (axes - origin[:, None]) / extent[:, None], comm.allreduce(len(points))
    lowest = shares <= 1e-9
    shape = np.array([count(comm, np.delete(lowest, i, axis=0).all(axis=0)) for i in range(dim)])
    if shape.min() > 1 and np.prod(shape, dtype=float) == nodes:
        position, spacing = shares * (shape[:, None] - 1), extent / (shape - 1)
        is_even = spacing.max() <= _MAX_STRETCH * spacing.min()
        if is_even and largest(comm, np.abs(position - np.rint(position))) <= 1e-6:
            ends = zip(origin, origin + extent, shape, strict=True)
            return Boxes(comm, [np.linspace(*each) for each in ends], is_lattice=True)
    slabs, counts = np.minimum(shares * _SLABS, _SLABS - 1).astype(np.intp), []
    for slab, length in zip(slabs, extent, strict=True):
        sums = [np.bincount(slab, w, _SLABS) for w in (volumes ** (-1 / dim), None)]
        density, members = comm.allreduce(np.array(sums, dtype=float))
        known = np.flatnonzero(members)
        density = np.interp(np.arange(_SLABS), known, density[known] / members[known])
        counts.append(np.concatenate([[0], np.cumsum(density)]) * length / _SLABS)
    thinning = min(_MOST_BOXES * nodes / np.prod([each[-1] + 1 for each in counts]), 1) ** (1 / dim)
    lines = []
    for start, length, each in zip(origin, extent, counts, strict=True):
        # A multiple of four, so that the next two levels have even boxes.
        steps = np.linspace(0, each[-1], 4 * max(round(thinning * each[-1] / 4), 1) + 1)
        lines.append(start + length * np.interp(steps, each, np.linspace(0, 1, _SLABS + 1)))
    return Boxes(comm, lines, is_lattice=False)


def _coarsened(position: Floats, lines: Sequence[Indices], coarse: Sequence[Indices]) -> Floats:
    """Counted in the coarse lines, of which the last two may be a single step apart."""
    halved = position / 2
    for axis, (fine, kept) in enumerate(zip(lines, coarse, strict=True)):
        if len(fine) % 2 == 0:
            halved[axis] += np.maximum(position[axis] - kept[-2], 0) / 2
    return halved


def _prolongation(
    comm: MPI.Comm, position: Floats, walls: Floats, shape: tuple[int, ...]
) -> tuple[PETSc.Mat, Floats]:
    """Linear interpolation on the simplices around each box's diagonal; also the coarse nodes."""
    corner = position.astype(np.int32)
    fraction, both = position - corner, np.hstack([corner, walls.astype(np.int32)])
    low = both.min(axis=1, initial=max(shape))
    high = np.maximum(both.max(axis=1, initial=0) + 2, low)
    strides = np.append(np.cumprod((high - low)[:0:-1])[::-1], 1)
    base = strides @ (corner - low[:, None])
    # Step from the corner along the axes, the one with the largest fraction first.
    levels = np.vstack([np.ones(len(base)), -np.sort(-fraction, axis=0), np.zeros(len(base))])
    weights = (levels[:-1] - levels[1:]).T
    places = np.stack([base + strides @ (fraction > level) for level in levels[1:]], axis=1)
    # Coarse nodes follow the order of the fine ones, which keeps both near each other in memory.
    order = np.full(np.prod(high - low), -1, dtype=np.int32)
    order[places[weights > 1e-9]] = np.nonzero(weights > 1e-9)[0]
    claims = np.where(order >= 0, float(comm.size - comm.rank), 0.0)
    claims[strides @ (walls.astype(np.int32) - low[:, None])] = np.inf
    box = np.ravel_multi_index(np.ix_(*map(np.arange, low, high)), shape, mode="clip").ravel()
    numbers, mine = _numbers(comm, claims, order, box, int(np.prod(shape)))
    columns = numbers[places]
    kept: Mask = (weights > 1e-9) & (columns >= 0)
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(PETSc.IntType)
    sizes, csr = ((len(base), None), (len(mine), None)), (starts, columns[kept], weights[kept])
    nodes = np.array(np.unravel_index(box[mine], shape), dtype=float)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm), nodes


def _numbers(
    comm: MPI.Comm, claims: Floats, order: Indices, box: Indices, size: int
) -> tuple[Indices, Indices]:
    """Give each of the grid nodes in `box` to the rank that claims it most, and number it.

    A node that is not claimed, or is claimed infinitely, gets −1. Also gives this rank's nodes.
    """
    used = np.flatnonzero(claims)
    used = used[np.argsort(order[used], kind="stable")]
    directory = PETSc.Vec().createMPI(size, comm=comm)
    wanted = PETSc.IS().createGeneral(box[used].astype(PETSc.IntType), PETSc.COMM_SELF)
    local = PETSc.Vec().createSeq(len(used), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(directory, wanted, local, None)

    def largest_of_all(values: Floats) -> Floats:
        directory.set(-1.0)
        local.array[:] = values
        scatter.scatter(local, directory, PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        scatter.scatter(directory, local)
        return local.array.copy()

    is_mine = largest_of_all(claims[used]) == comm.size - comm.rank
    first = preceding(comm, int(is_mine.sum()))
    numbers = np.full(len(claims), -1, dtype=PETSc.IntType)
    numbers[used] = largest_of_all(np.where(is_mine, first + np.cumsum(is_mine) - 1.0, -1.0))
    for handle in (scatter, local, wanted, directory):
        handle.destroy()
    return numbers, used[is_mine]
