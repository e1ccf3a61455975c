"""All but inverts the Newton operator I + S D S* H, from the state and the adjoint together."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import SolverError
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import LinearSolver
from femdca._parallel import total

_WEAK = 1e-2  # a node's loop gain from its control to its own state and back


def coupled_inverse(
    operator: Matrix, actuation: Matrix, gains: Floats, fit: Matrix, stiffening: Floats, dim: int
) -> Callable[[Floats], Floats] | None:
    """For D = m·`gains` and H = M + `stiffening`; None if factorising fails."""
    comm = operator.comm
    PETSc.garbage_cleanup(operator.mat.comm)
    metric = fit.plus_diagonal(stiffening)
    sensitivity = Matrix(metric).diagonal() / operator.diagonal() ** 2
    sources = _sources(actuation, gains, sensitivity)
    coupling = sources.transposeMatMult(sources)
    # Scaling the adjoint balances the two couplings, so that K's diagonal gives most pivots.
    sizes = [total(comm, np.sqrt(Matrix(part).diagonal())) for part in (coupling, metric)]
    scale = sizes[0] / sizes[1] if all(sizes) else 1.0
    coupling.scale(-1 / scale)
    metric.scale(scale)
    solver, size = coupled_solver(operator.mat, coupling, metric, dim), len(stiffening)
    if solver is None:
        return None
    return lambda defect: solver.solve(np.concatenate([operator @ defect, np.zeros(size)]))[:size]


def coupled_solver(
    operator: PETSc.Mat, coupling: PETSc.Mat, metric: PETSc.Mat, dim: int
) -> LinearSolver | None:
    """Of the blocks [[K, coupling], [metric, Kᵀ]]; None if factorising fails."""
    blocks = [[operator, coupling], [metric, operator.transpose(PETSc.Mat())]]
    whole = PETSc.Mat().createNest(blocks, comm=operator.comm).convert("aij")
    try:
        solver = LinearSolver(whole, dim=dim, symmetric=False, pivoting=True)
        solver.solve(np.zeros(whole.getLocalSize()[0]))
    except SolverError:
        return None
    return solver


def _sources(actuation: Matrix, gains: Floats, sensitivity: Floats) -> PETSc.Mat:
    """A row for each control node: its load, times the root of its gain.

    A weak one's load is put on a single node. The state hardly tells the difference, and the
    factors are a third as large.
    """
    transposed = actuation.mat.transpose(PETSc.Mat())
    starts, columns, values = transposed.getValuesCSR()
    rows = np.repeat(np.arange(len(gains)), np.diff(starts))
    sums = np.bincount(rows, values, len(gains))
    is_weak = np.abs(gains * sums * actuation.transposed_times(sensitivity)) < _WEAK
    peaks = np.lexsort((values, rows))[starts[1:][np.diff(starts) > 0] - 1]
    kept = ~is_weak[rows]
    kept[peaks] = True
    values = np.where(is_weak[rows], sums[rows], values) * np.sqrt(gains)[rows]
    starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(PETSc.IntType)
    csr = starts, columns[kept], values[kept]
    return PETSc.Mat().createAIJ(transposed.getSizes(), csr=csr, comm=transposed.comm)
