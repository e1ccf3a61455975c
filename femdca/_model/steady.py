"""The `StateMap` of a steady, linear equation."""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import LinearSolver
from femdca._model.seams import ControlLayout
from femdca._parallel import total


@dataclass(frozen=True)
class SteadyMap:
    """K z = B u, on the nodes that no Dirichlet condition fixes."""

    solver: LinearSolver  # of K
    actuation: Matrix  # B
    nodes: ControlLayout

    @property
    def is_exact(self) -> bool:
        return self.solver.is_direct

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        return self.solver.solve(self.actuation @ u, guess, rtol)

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        return self.solver.solve(load, guess, rtol, transposed=True)

    def gradient(self, adjoint: Floats) -> Floats:
        return self.actuation.transposed_times(adjoint) / self.nodes.weights

    def adjoint_residual(self, load: Floats, adjoint: Floats) -> Floats:
        return self.solver.residual(load, adjoint, transposed=True)

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        comm = self.nodes.comm
        weighted = abs(total(comm, adjoint @ self.solver.residual(self.actuation @ u, z)))
        # With high contrast the residual itself is lost in rounding.
        terms = np.abs(adjoint * z) @ np.abs(self.solver.matrix.diagonal())
        return weighted + total(comm, np.finfo(float).eps * terms)
