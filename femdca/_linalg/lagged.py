"""Solves with a matrix that drifts from step to step, by the solver of an earlier one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._errors import SolverError
from femdca._linalg.matrix import Matrix, combined
from femdca._linalg.roots import ROUNDING
from femdca._linalg.solver import LinearSolver

ACCURACY = 1e-10  # of the residual, against the right side
_SLOW = 0.1  # of the residual that a correction leaves, after which the solver is renewed
_STALLED = 1e-6


@dataclass
class LaggedSolver:
    """For `fixed` + `share` × A."""

    fixed: Matrix
    share: float
    solver_for: Callable[[Matrix], LinearSolver]
    latest: LinearSolver

    def renewed(self, added: Matrix) -> LinearSolver:
        self.latest = self.solver_for(combined(1.0, self.fixed, self.share, added))
        return self.latest

    def residual(self, added: Matrix, rhs: Floats, x: Floats, transposed: bool) -> Floats:
        return rhs - self.fixed.times(x, transposed) - self.share * added.times(x, transposed)

    def noise(self, x: Floats) -> float:
        """The residual that rounding leaves."""
        return ROUNDING * self.fixed.norm_of(self.latest.matrix.diagonal() * x)

    def solve(self, added: Matrix, rhs: Floats, guess: Floats, transposed: bool) -> Floats:
        scale, before, is_fresh = self.fixed.norm_of(rhs), np.inf, False
        x = guess if scale else np.zeros_like(rhs)
        while True:
            size = self.fixed.norm_of(residual := self.residual(added, rhs, x, transposed))
            if size <= ACCURACY * scale:
                return x
            if not size <= _SLOW * before:
                if size <= max(self.noise(x), _STALLED * scale * is_fresh):
                    return x
                if is_fresh:
                    raise SolverError(
                        "the linearised equation of a step is singular. Use more time steps."
                    )
                self.renewed(added)
                is_fresh = True
            x, before = x + self.latest.solve(residual, None, 1e-3, transposed=transposed), size
