"""All but inverts the Newton operator I + S D S* H, from the state and the adjoint together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import SolverError
from femdca._linalg.matrix import Matrix, Piece, arranged, from_entries
from femdca._linalg.solver import LinearSolver
from femdca._parallel import largest, preceding, total

_WEAK = 1e-2  # a node's loop gain from its control to its own state and back
_LARGEST = {1: np.inf, 2: 1_000_000, 3: 80_000}  # unknowns, by dimension


@dataclass(frozen=True)
class CoupledSystem:
    """K z = B u, with the fit's M and the control's weights m."""

    operator: Matrix
    actuation: Matrix
    fit: Matrix
    weights: Floats
    dim: int
    has_local_loads: bool = True  # whether each control acts on a few neighbouring nodes
    echo: Matrix | None = None  # the squares of C, where the state has entries Cz appended

    def if_affordable(self) -> "CoupledSystem | None":
        return self if self.operator.mat.getSize()[0] <= _LARGEST[self.dim] else None

    def joined(self, on_state: Matrix, on_control: Matrix) -> "CoupledSystem":
        comm, size, more = on_state.comm, self.operator.left.local_size, on_state.left.local_size
        square, own = (size + more, size + more), np.arange(more) + preceding(comm, more)
        identity = from_entries(comm, (more, more), own, own, np.ones(more))
        operator = [
            Piece(self.operator.mat, 0, 0),
            Piece(on_state.mat, size, 0, -1.0),
            Piece(identity, size, size),
        ]
        loads = [Piece(self.actuation.mat, 0, 0), Piece(on_control.mat, size, 0)]
        starts, columns, values = on_state.mat.getValuesCSR()
        squares = PETSc.Mat().createAIJ(
            on_state.mat.getSizes(), csr=(starts, columns, values**2), comm=comm
        )
        return replace(
            self,
            operator=arranged(comm, square, operator),
            actuation=arranged(comm, (size + more, len(self.weights)), loads),
            fit=arranged(comm, square, [Piece(self.fit.mat, 0, 0)]),
            has_local_loads=self.has_local_loads and not on_control.mat.norm(),
            echo=arranged(comm, square, [Piece(squares, size, 0)]),
        )

    def inverse(self, derivative: Floats, stiffening: Floats) -> Callable[[Floats], Floats] | None:
        """For H = M + `stiffening`; None if factorising fails."""
        operator, comm = self.operator, self.operator.comm
        PETSc.garbage_cleanup(operator.mat.comm)
        metric = self.fit.plus_diagonal(stiffening)
        felt = Matrix(metric).diagonal()
        felt += self.echo.transposed_times(stiffening) if self.echo else 0.0
        sensitivity = felt / operator.diagonal() ** 2 if self.has_local_loads else None
        sources = _sources(self.actuation, derivative / self.weights, sensitivity)
        coupling = sources.transposeMatMult(sources)
        # Scaling the adjoint balances the two couplings, so that K's diagonal gives most pivots.
        sizes = [total(comm, np.sqrt(Matrix(part).diagonal())) for part in (coupling, metric)]
        scale = sizes[0] / sizes[1] if all(sizes) else 1.0
        coupling.scale(-1 / scale)
        metric.scale(scale)
        solver, size = coupled_solver(operator.mat, coupling, metric, self.dim), len(stiffening)
        if solver is None:
            return None
        return lambda defect: solver.solve(np.append(operator @ defect, np.zeros(size)))[:size]


def stacked_coupled(
    parts: Sequence[tuple[CoupledSystem | None, float, int, float]], weights: Floats
) -> CoupledSystem | None:
    """Of blocks, each with the weight of its fit, and the start and the scale of its controls."""
    systems = [system for system, *_ in parts if system is not None]
    if len(systems) < len(parts):
        return None
    # Blocks with one control are all coupled at each node.
    is_shared = largest(systems[0].operator.comm, len(weights) - len(systems[0].weights)) == 0
    unknowns = sum(system.operator.mat.getSize()[0] for system in systems)
    if unknowns * len(parts) ** is_shared > _LARGEST[systems[0].dim]:
        return None
    starts = np.cumsum([0, *(system.operator.left.local_size for system in systems)]).tolist()
    operators, loads, fits = [], [], []
    for system, (_, weight, first, scale), start in zip(systems, parts, starts, strict=False):
        operators.append(Piece(system.operator.mat, start, start))
        loads.append(Piece(system.actuation.mat, start, first, 1 / scale))
        fits.append(Piece(system.fit.mat, start, start, weight))
    comm, size = systems[0].operator.comm, starts[-1]
    return CoupledSystem(
        arranged(comm, (size, size), operators),
        arranged(comm, (size, len(weights)), loads),
        arranged(comm, (size, size), fits),
        weights,
        systems[0].dim,
        systems[0].has_local_loads and not is_shared,
    )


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


def _sources(actuation: Matrix, gains: Floats, sensitivity: Floats | None) -> PETSc.Mat:
    """A row for each control node: its load, times the root of its gain.

    A weak one's load is put on a single node. The state hardly tells the difference, and the
    factors are a third as large.
    """
    transposed = actuation.mat.transpose(PETSc.Mat())
    starts, columns, values = transposed.getValuesCSR()
    rows = np.repeat(np.arange(len(gains)), np.diff(starts))
    sums = np.bincount(rows, values, len(gains))
    is_weak = np.zeros(len(gains), dtype=bool)
    if sensitivity is not None:
        is_weak = np.abs(gains * sums * actuation.transposed_times(sensitivity)) < _WEAK
    peaks = np.lexsort((values, rows))[starts[1:][np.diff(starts) > 0] - 1]
    kept = ~is_weak[rows]
    kept[peaks] = True
    values = np.where(is_weak[rows], sums[rows], values) * np.sqrt(gains)[rows]
    starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(PETSc.IntType)
    csr = starts, columns[kept], values[kept]
    return PETSc.Mat().createAIJ(transposed.getSizes(), csr=csr, comm=transposed.comm)
