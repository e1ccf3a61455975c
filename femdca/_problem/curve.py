"""The `Curve` of a steady, nonlinear equation."""

from dataclasses import dataclass, field, replace

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._assembly.target import Target
from femdca._errors import SolverError
from femdca._model.fits import MatrixFit
from femdca._model.levels import SteadyLevels
from femdca._model.seams import Model, Validity
from femdca._model.steady import SteadyMap
from femdca._parallel import count, largest, smallest, total
from femdca._problem.nonlinear_equation import NonlinearEquation
from femdca._problem.remainder import Remainder

_ROUGH = 1e-3  # for the extreme states
_BEYOND = 0.05  # of their range, which is left for that and for the mesh's own error


@dataclass(frozen=True)
class SteadyCurve:
    equation: NonlinearEquation
    at_zero: SteadyMap
    fit: MatrixFit
    target: Target | None
    _extremes: list[tuple[tuple[Nodal, Nodal], tuple[float, float]]] = field(default_factory=list)

    def state(self, u: Floats, guess: Floats) -> Floats | None:
        if not count(self.at_zero.nodes.comm, u):
            return np.zeros_like(guess)
        try:
            return self.equation.state(self.at_zero.actuation @ u, guess)
        except SolverError:
            return None

    def tangent(self, u: Floats, z: Floats) -> tuple[Model, Floats]:
        linear = replace(self.at_zero, solver=self.equation.linearised(z))
        offset, dim = z - linear.state(u, z), self.equation.system.space.mesh.topology.dim
        fit = replace(self.fit, slope=self.fit.slope + self.fit.curvature(offset))
        levels = SteadyLevels(linear, fit, dim, self.equation.hierarchy)
        return Model(linear.nodes, linear, fit, levels), offset

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        residual = self.equation.residual(z) - self.at_zero.actuation @ u
        return abs(total(self.at_zero.nodes.comm, adjoint @ residual))

    def validity(
        self, z: Floats, adjoint: Floats, share: float, bounds: tuple[Nodal, Nodal]
    ) -> Validity | None:
        system = self.equation.system
        if not self.equation.nonlinearity.terms:
            return None
        remainder = Remainder(system, self.equation.whole(z), adjoint, self.target)
        if (found := remainder.validity(share)) is None or found.is_global:
            return found
        comm = system.space.mesh.comm
        if not found.holds_its_state or any(count(comm, np.isinf(bound)) for bound in bounds):
            return found
        low, high = self._range(bounds)
        is_held = found.low <= low and high <= found.high
        return replace(found, is_global=is_held and remainder.keeps_order(low, high))

    def _range(self, bounds: tuple[Nodal, Nodal]) -> tuple[float, float]:
        """Of the states of the least and the largest control."""
        for known, found in self._extremes:
            if all(first is second for first, second in zip(known, bounds, strict=True)):
                return found
        nodes, zero = self.at_zero.nodes, np.zeros_like(self.fit.slope)
        loads = [self.at_zero.actuation @ (bound + nodes.zeros()) for bound in bounds]
        try:
            states = [
                self.equation.state(load, zero, _ROUGH, max(loads, key=self._size))
                for load in loads
            ]
        except SolverError:
            return -np.inf, np.inf
        y = np.concatenate([self.equation.whole(z) for z in states])
        low, high = smallest(nodes.comm, y), largest(nodes.comm, y)
        self._extremes[:] = [
            (bounds, (low - _BEYOND * (high - low), high + _BEYOND * (high - low)))
        ]
        return self._extremes[0][1]

    def _size(self, load: Floats) -> float:
        return self.at_zero.actuation.norm_of(load)
