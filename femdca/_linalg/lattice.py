"""Finds the coarser grids of a mesh whose vertices form a uniform lattice."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._parallel import count, largest, preceding, smallest

_COARSEST = 300  # nodes
_MAX_STRETCH = 2.5  # point smoothers fail on longer cells


@dataclass(frozen=True)
class Lattice:
    comm: MPI.Comm
    origin: Floats
    spacing: Floats
    shape: tuple[int, ...]

    def position(self, points: Floats) -> Floats:
        """Lattice coordinates, one row an axis."""
        dim = len(self.shape)
        return (np.ascontiguousarray(points.T[:dim]) - self.origin[:, None]) / self.spacing[:, None]

    def bins(self, points: Floats, width: int) -> Indices:
        """Numbers from 0 up the boxes, `width` cells wide, into which this rank's points fall."""
        boxes = np.floor(self.position(points) / width + 0.49).astype(np.intp)
        if boxes.size == 0:
            return boxes[0]
        boxes -= boxes.min(axis=1, keepdims=True)
        flat = np.ravel_multi_index(tuple(boxes), boxes.max(axis=1) + 1)
        return (np.cumsum(np.bincount(flat) > 0) - 1)[flat]

    def prolongations(self, points: Floats) -> Iterator[PETSc.Mat]:
        """From fine to coarse, for the unknowns at `points`, with every other grid line dropped."""
        nodes: Indices = np.rint(self.position(points)).astype(np.int32)
        lines: list[Indices] = [np.arange(size) for size in self.shape]
        while count(self.comm, np.ones(nodes.shape[1])) > _COARSEST and min(map(len, lines)) > 4:
            coarse = [np.union1d(line[::2], line[-1:]) for line in lines]
            prolongation, nodes = _prolongation(self.comm, nodes, lines, coarse)
            if prolongation.getSize()[1] == 0:
                return
            lines = coarse
            yield prolongation


def detect(comm: MPI.Comm, vertices: Floats, dim: int) -> Lattice | None:
    """The lattice that the owned `vertices` of all ranks fill, if they fill one."""
    axes = np.ascontiguousarray(vertices.T[:dim])
    origin = np.array([smallest(comm, x) for x in axes])
    extent = np.array([largest(comm, x) for x in axes]) - origin
    lowest = axes <= (origin + 1e-9 * extent)[:, None]
    shape = tuple(count(comm, np.delete(lowest, i, axis=0).all(axis=0)) for i in range(dim))
    if min(shape) < 2 or np.prod(shape, dtype=float) != comm.allreduce(len(vertices)):
        return None
    lattice = Lattice(comm, origin, extent / (np.array(shape) - 1), shape)
    position = lattice.position(vertices)
    if largest(comm, np.abs(position - np.rint(position))) > 1e-6:
        return None
    return lattice if lattice.spacing.max() <= _MAX_STRETCH * lattice.spacing.min() else None


def _prolongation(
    comm: MPI.Comm, nodes: Indices, lines: list[Indices], coarse: list[Indices]
) -> tuple[PETSc.Mat, Indices]:
    """Linear interpolation on the simplices around each box's diagonal; also the coarse nodes."""
    corner, fraction = np.empty_like(nodes), np.empty(nodes.shape)
    for axis, (fine, kept) in enumerate(zip(lines, coarse, strict=True)):
        place = np.interp(fine, kept, np.arange(len(kept)))
        corner[axis], fraction[axis] = place.astype(int)[nodes[axis]], (place % 1)[nodes[axis]]
    survivors = np.ascontiguousarray(corner[:, ~fraction.any(axis=0)])
    numbers, low = _numbers(comm, survivors, tuple(map(len, coarse)), corner)
    strides = np.array(numbers.strides) // numbers.itemsize
    base = strides @ (corner - low[:, None])
    # Step from the corner along the axes, the one with the largest fraction first.
    levels = np.vstack([np.ones(len(base)), -np.sort(-fraction, axis=0), np.zeros(len(base))])
    weights = (levels[:-1] - levels[1:]).T
    steps = [base + strides @ (fraction > level) for level in levels[1:]]
    columns = numbers.ravel()[np.stack(steps, axis=1)]
    kept_entries: Mask = (weights > 0) & (columns >= 0)
    starts = np.concatenate([[0], np.cumsum(kept_entries.sum(axis=1))]).astype(PETSc.IntType)
    sizes = (len(base), None), (survivors.shape[1], None)
    csr = starts, columns[kept_entries], weights[kept_entries]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm), survivors


def _numbers(
    comm: MPI.Comm, survivors: Indices, shape: tuple[int, ...], corners: Indices
) -> tuple[Indices, Indices]:
    """Each coarse node's global number, −1 where it is pinned, in a box around `corners`."""
    directory = PETSc.Vec().createMPI(int(np.prod(shape)), comm=comm)
    directory.set(-1.0)
    first = preceding(comm, survivors.shape[1])
    places = np.ravel_multi_index(tuple(survivors), shape).astype(PETSc.IntType)
    directory.setValues(places, first + np.arange(len(places), dtype=float))
    directory.assemble()
    low = corners.min(axis=1, initial=max(shape))
    high = np.maximum(np.minimum(corners.max(axis=1, initial=0) + 2, shape), low)
    box = np.ravel_multi_index(np.ix_(*map(np.arange, low, high)), shape, mode="clip")
    wanted = PETSc.IS().createGeneral(box.ravel().astype(PETSc.IntType), PETSc.COMM_SELF)
    local = PETSc.Vec().createSeq(box.size, comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(directory, wanted, local, None)
    scatter.scatter(directory, local)
    numbers = local.array.astype(PETSc.IntType).reshape(box.shape)
    for handle in (scatter, local, wanted, directory):
        handle.destroy()
    return numbers, low
