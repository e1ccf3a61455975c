"""The cost ½‖∇u‖² of a P1 control."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Mask, extended
from femdca._linalg.matrix import Matrix, submatrix
from femdca._linalg.solver import LinearSolver
from femdca._parallel import count, total

_INVERSE_ITERATIONS = 10


class P1GradientTerm:
    def __init__(self, mat: PETSc.Mat, weights: Floats, dim: int) -> None:
        self._matrix, self._weights, self._dim = Matrix(mat), weights, dim
        starts, _, entries = mat.getValuesCSR()
        sums = np.concatenate([[0.0], np.cumsum(np.abs(entries))])
        self.row_bound = np.diff(sums[starts]) / weights

    def apply(self, u: Floats) -> Floats:
        return self._matrix @ u / self._weights

    def least_curvature(self, free: Mask) -> float:
        """Poincaré's constant, by inverse iteration."""
        inverse, u, curvature = self.inverse(free, np.zeros(len(free))), free.astype(float), np.inf
        comm = self._matrix.comm
        for _ in range(_INVERSE_ITERATIONS if count(comm, free) else 0):
            u = inverse(u)
            u /= total(comm, self._weights * u * u) ** 0.5
            curvature = total(comm, u * (self._matrix @ u))
        return curvature

    def inverse(self, free: Mask, diagonal: Floats) -> Callable[[Floats], Floats]:
        # In parallel, PETSc frees the previous active set's factors only when asked to.
        PETSc.garbage_cleanup(self._matrix.mat.comm)
        block = submatrix(self._matrix.mat, free, free)
        shift = block.createVecLeft()
        shift.array[:] = (self._weights * diagonal)[free]
        block.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
        solver = LinearSolver(block, dim=self._dim, symmetric=True)

        def solve(density: Floats) -> Floats:
            return extended(solver.solve((self._weights * density)[free]), free)

        return solve
