"""The exact inverse of the Newton operator I + S D S* H, from the state and adjoint together."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import SolverError
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import LinearSolver
from femdca._parallel import total


def coupled_inverse(
    operator: Matrix, actuation: Matrix, gains: Floats, fit: Matrix, stiffening: Floats, dim: int
) -> Callable[[Floats], Floats] | None:
    """For D = m·`gains` and H = M + `stiffening`; None if factorising fails."""
    comm = operator.comm
    PETSc.garbage_cleanup(operator.mat.comm)
    scaled = actuation.mat.copy()
    actuation.right.array[:] = gains
    scaled.diagonalScale(None, actuation.right)
    transposed = actuation.mat.transpose(PETSc.Mat())
    coupling, metric = scaled.matMult(transposed), fit.plus_diagonal(stiffening)
    # Scaling the adjoint balances the two couplings, so that K's diagonal gives most pivots.
    sizes = [total(comm, np.sqrt(Matrix(part).diagonal())) for part in (coupling, metric)]
    scale = sizes[0] / sizes[1] if all(sizes) else 1.0
    coupling.scale(-1 / scale)
    metric.scale(scale)
    blocks = [[operator.mat, coupling], [metric, operator.mat.transpose(PETSc.Mat())]]
    whole = PETSc.Mat().createNest(blocks, comm=operator.mat.comm).convert("aij")
    size = len(stiffening)
    try:
        solver = LinearSolver(whole, dim=dim, symmetric=False, pivoting=True)
        solver.solve(np.zeros(2 * size))
    except SolverError:
        return None
    return lambda defect: solver.solve(np.concatenate([operator @ defect, np.zeros(size)]))[:size]
