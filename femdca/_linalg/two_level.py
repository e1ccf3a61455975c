"""A preconditioner for the Newton operator I + S D S*, for small α.

S smooths, so a grid far coarser than the mesh already holds all that matters of it. There the
operator is inverted exactly, by factorising the coupled state and adjoint equations.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._linalg.coupled import coupled_solver
from femdca._linalg.matrix import Matrix, diagonal_matrix
from femdca._parallel import total


class TwoLevel:
    def __init__(
        self, operator: PETSc.Mat, observation: Matrix, prolongation: PETSc.Mat, dim: int
    ) -> None:
        """`operator` is that of the grid."""
        self._operator, self._observation, self._dim = operator, observation, dim
        self._up = Matrix(prolongation)
        self._mass = Matrix(observation.mat.ptap(prolongation))

    def factorise(self, coupling: Floats) -> Callable[[Floats], Floats] | None:
        """The inverse for the row sums `coupling` of B D m⁻¹ Bᵀ; None if factorising fails."""
        comm = self._mass.comm
        PETSc.garbage_cleanup(self._operator.comm)
        lumped = np.maximum(self._up.transposed_times(coupling), 0.0)
        # Scaling the adjoint balances the two couplings, so that K's diagonal gives the pivots.
        scale = (total(comm, lumped) / total(comm, self._mass.diagonal())) ** 0.5 or 1.0
        mass = self._mass.mat.copy()
        mass.scale(scale)
        diagonal = diagonal_matrix(mass, -lumped / scale)
        solver = coupled_solver(self._operator, diagonal, mass, self._dim)
        if solver is None:
            return None

        def inverse(defect: Floats) -> Floats:
            load = scale * self._up.transposed_times(self._observation @ defect)
            state = solver.solve(np.concatenate([np.zeros_like(load), load]))[: len(load)]
            return defect - self._up @ state

        return inverse
