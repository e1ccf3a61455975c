"""PETSc matrices, applied to NumPy arrays of owned entries."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._parallel import count, preceding, total


class Matrix:
    """A PETSc matrix that multiplies arrays of owned entries without copying them."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat, self.comm = mat, mat.comm.tompi4py()
        self.right, self.left = mat.createVecs()

    def __matmul__(self, x: Floats) -> Floats:
        y = np.empty(self.left.local_size)
        with placed(self.right, x), placed(self.left, y):
            self.mat.mult(self.right, self.left)
        return y

    def transposed_times(self, x: Floats) -> Floats:
        y = np.empty(self.right.local_size)
        with placed(self.left, x), placed(self.right, y):
            self.mat.multTranspose(self.left, self.right)
        return y

    def row(self, index: Indices) -> tuple[Indices, Floats]:
        """This rank's columns and values of a row, whose owner alone gives its local `index`."""
        ranges, first = self.mat.getOwnershipRangesColumn(), self.mat.getOwnershipRange()[0]
        none = np.empty(0, dtype=int), np.empty(0)
        columns, values = self.mat.getRow(first + int(index[0])) if len(index) else none
        ends = np.searchsorted(columns, ranges[1:-1])
        parts = self.comm.alltoall(
            [*zip(np.split(columns, ends), np.split(values, ends), strict=True)]
        )
        columns, values = map(np.concatenate, zip(*parts, strict=True))
        return columns - ranges[self.comm.rank], values

    def times(self, x: Floats, transposed: bool) -> Floats:
        return self.transposed_times(x) if transposed else self @ x

    def diagonal(self) -> Floats:
        self.mat.getDiagonal(self.left)
        return self.left.array.copy()

    def plus_diagonal(self, values: Floats) -> PETSc.Mat:
        """A new matrix; this one may lack diagonal entries."""
        return add(diagonal_matrix(self.mat, values), self.mat.copy())

    def norm_of(self, x: Floats) -> float:
        return total(self.comm, x @ x) ** 0.5

    def is_symmetric(self) -> bool:
        probe = np.random.default_rng(self.comm.rank).random(self.left.local_size)
        skew = self @ probe - self.transposed_times(probe)
        return not count(self.comm, np.abs(skew) > 1e-12 * np.abs(self.diagonal()))

    def maps_constants_to_zero(self, *, transposed: bool = False) -> bool:
        """Row by row, within rounding."""
        sums = self.times(np.ones(self.left.local_size), transposed)
        nonzero = np.abs(sums) > 1e-13 * np.abs(self.diagonal())
        return self.mat.getSize()[0] > 0 and not count(self.comm, nonzero)


@contextmanager
def placed(vector: PETSc.Vec, values: Floats) -> Iterator[None]:
    vector.placeArray(values)
    try:
        yield
    finally:
        vector.resetArray()


def add(first: PETSc.Mat | None, second: PETSc.Mat) -> PETSc.Mat:
    """The sum, in the storage of `first`."""
    if first is None:
        return second
    first.axpy(1.0, second, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    second.destroy()
    return first


def combined(a: float, first: Matrix, b: float, second: Matrix) -> Matrix:
    """a × first + b × second, as a new matrix."""
    mat = first.mat.copy()
    mat.scale(a)
    mat.axpy(b, second.mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return Matrix(mat)


def submatrix(full: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    starts = full.getOwnershipRange()[0], full.getOwnershipRangeColumn()[0]
    sets = [
        PETSc.IS().createGeneral((np.flatnonzero(kept) + start).astype(PETSc.IntType), full.comm)
        for kept, start in zip((rows, columns), starts, strict=True)
    ]
    part = full.createSubMatrix(*sets)
    for index_set in sets:
        index_set.destroy()
    return part


def diagonal_matrix(like: PETSc.Mat, values: Floats) -> PETSc.Mat:
    rows = np.arange(len(values) + 1, dtype=PETSc.IntType)
    csr = rows, rows[:-1] + like.getOwnershipRange()[0], values
    return PETSc.Mat().createAIJ(like.getSizes(), csr=csr, comm=like.comm)


def from_entries(
    comm: MPI.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, values: Floats
) -> PETSc.Mat:
    """The sum of the entries that any rank gives. `shape` is local, and the indices are global."""
    mat = PETSc.Mat().create(comm)
    mat.setSizes([(size, None) for size in shape])
    mat.setType("aij")
    mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    mat.setValuesCOO(np.ascontiguousarray(values, dtype=float))
    return mat


class Piece(NamedTuple):
    """A matrix times a factor, and where a rank's rows and columns of it begin in a larger one."""

    mat: PETSc.Mat
    row: int
    column: int
    factor: float = 1.0


def arranged(comm: MPI.Comm, shape: tuple[int, int], pieces: Sequence[Piece]) -> Matrix:
    """The sum of the pieces. `shape` is local."""
    from scipy.sparse import csr_array  # slow to load

    firsts = np.cumsum([0, *comm.allgather(shape[1])])[:-1, None]
    firsts = firsts + np.array(comm.allgather([piece.column for piece in pieces]), dtype=int)
    first_row, none = preceding(comm, shape[0]), np.empty(0, dtype=PETSc.IntType)
    parts = [(none, none, np.empty(0))]
    for piece, starts in zip(pieces, firsts.T, strict=True):
        ends, columns, values = piece.mat.getValuesCSR()
        ranges = piece.mat.getOwnershipRangesColumn()
        owners = np.searchsorted(ranges, columns, "right") - 1
        rows = np.repeat(first_row + piece.row + np.arange(len(ends) - 1), np.diff(ends))
        columns, kept = columns - ranges[owners] + starts[owners], piece.factor * values != 0
        indices = (each[kept].astype(PETSc.IntType) for each in (rows, columns))
        parts.append((next(indices), next(indices), piece.factor * values[kept]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    parts.clear()
    # PETSc's lists of the entries would take several times the matrix's own memory.
    whole = csr_array((values, (rows - first_row, columns)), (shape[0], comm.allreduce(shape[1])))
    csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    return Matrix(PETSc.Mat().createAIJ([(size, None) for size in shape], csr=csr, comm=comm))


def with_rows_replaced(mat: PETSc.Mat, rows: Mask, diagonal: Floats) -> PETSc.Mat:
    """Those rows keep only this diagonal. It uses up `mat`."""
    scales = mat.createVecLeft()
    scales.array[:] = ~rows
    mat.diagonalScale(scales)
    return add(mat, diagonal_matrix(mat, diagonal * rows))
