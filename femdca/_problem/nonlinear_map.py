"""The `NonlinearMap` of a steady, nonlinear equation."""

from dataclasses import dataclass, field, replace

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._assembly.target import Target
from femdca._errors import SolverError
from femdca._model.fits import MatrixFit
from femdca._model.levels import SteadyLevels
from femdca._model.seams import Model, Validity
from femdca._model.steady import SteadyMap
from femdca._parallel import count, total
from femdca._problem.comparison import Comparison
from femdca._problem.nonlinear_equation import NonlinearEquation
from femdca._problem.remainder import Remainder, Sample

_ROUGH = 1e-3  # for the extreme states


@dataclass(frozen=True)
class SteadyNonlinearMap:
    equation: NonlinearEquation
    at_zero: SteadyMap
    fit: MatrixFit
    target: Target | None
    _comparison: Comparison = field(default_factory=Comparison)

    @property
    def solves(self) -> int:
        return self.equation.solves

    def state(self, u: Floats, guess: Floats | None = None) -> Floats | None:
        if not count(self.at_zero.nodes.comm, u):
            return np.zeros_like(self.fit.slope)
        guess = np.zeros_like(self.fit.slope) if guess is None else guess
        try:
            return self.equation.state(self.at_zero.actuation @ u, guess)
        except SolverError:
            return None

    def derivative(self, z: Floats) -> SteadyMap:
        return replace(self.at_zero, solver=self.equation.linearised(z))

    def tangent(self, u: Floats, z: Floats, *, is_frozen: bool = False) -> tuple[Model, Floats]:
        linear = self.derivative(z)
        offset, dim = z - linear.state(u, z), self.equation.system.space.mesh.topology.dim
        fit = replace(self.fit, slope=self.fit.slope + self.fit.curvature(offset))
        levels = SteadyLevels(linear, fit, dim, self.equation.hierarchy)
        return Model(linear.nodes, linear, fit, levels), offset

    def imbalance(self, z: Floats) -> Floats:
        return self.equation.residual(z)

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        residual = self.imbalance(z) - self.at_zero.actuation @ u
        return abs(total(self.at_zero.nodes.comm, adjoint @ residual))

    def validity(
        self, z: Floats, adjoint: Floats, share: float, bounds: tuple[Nodal, Nodal]
    ) -> Validity | None:
        sample = Sample(self.equation.whole(z), adjoint, 1.0)
        remainder = Remainder(self.equation.system, lambda: [sample], self.target)
        return self._comparison.widened(
            remainder.validity(share), remainder, bounds, self._extremes
        )

    def _extremes(self, bounds: tuple[Nodal, Nodal]) -> list[Floats]:
        actuation, zero = self.at_zero.actuation, np.zeros_like(self.fit.slope)
        loads = [actuation @ (bound + self.at_zero.nodes.zeros()) for bound in bounds]
        size = max(loads, key=actuation.norm_of)
        return [
            self.equation.whole(self.equation.state(load, zero, _ROUGH, size)) for load in loads
        ]
