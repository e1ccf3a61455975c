"""The `NonlinearMap` of a nonlinear equation in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._assembly.target import Target
from femdca._errors import SolverError
from femdca._linalg.matrix import Matrix, add, combined
from femdca._model.seams import Model, Validity
from femdca._model.timed_fit import TimedFit
from femdca._model.transient import TransientMap, VaryingMap
from femdca._parallel import count, total
from femdca._problem.comparison import Comparison
from femdca._problem.nonlinear_steps import NonlinearSteps
from femdca._problem.remainder import Remainder, Sample

_SAMPLES = 8  # times whose Jacobians make the mean one


@dataclass(frozen=True)
class TimedNonlinearMap:
    equation: NonlinearSteps
    linear: TransientMap  # without the nonlinear term; it counts all walks
    origin: Floats  # y₀ at all owned nodes, for each time
    fit: TimedFit
    target: Target | None
    kept: int  # how many Jacobians a tangent may hold
    _comparison: Comparison = field(default_factory=Comparison)

    @property
    def solves(self) -> int:
        return self.linear.solves

    def state(self, u: Floats, guess: Floats | None = None) -> Floats | None:
        """Each step starts from the last one, so that a control has one state."""
        z = self.linear.steps.rows(np.zeros_like(self.fit.slope))
        if not count(self.linear.nodes.comm, u):
            return z.ravel()
        self.linear.solves += 1
        z[0] = self.linear.start(u)
        try:
            for k, load, size in self._loads(u, z):
                z[k] = self.equation.solved(k, self.origin[k], z[k - 1], load, size)
        except SolverError:
            return None
        return z.ravel()

    def derivative(self, z: Floats) -> VaryingMap:
        rows, linear, lagged = self.linear.steps.rows(z), self.linear, self.equation.lagged

        @lru_cache(self.kept)
        def slope(k: int) -> Matrix:
            return self.equation.slope(k, self.origin[k], rows[k])

        return VaryingMap(**vars(replace(linear, counted=linear)), added=slope, lagged=lagged)

    def frozen(self, z: Floats) -> TransientMap:
        """With the mean of the Jacobians in every step."""
        steps, mean = self.linear.steps, None
        rows = np.unique((np.arange(_SAMPLES) + 0.5) * steps.count // _SAMPLES).astype(int) + 1
        for k in rows.tolist():
            mean = add(mean, self.equation.slope(k, self.origin[k], steps.rows(z)[k]).mat)
        assert mean is not None
        mean.scale(1 / len(rows))
        carry = combined(1.0, self.linear.carry, steps.implicit - 1, Matrix(mean))
        solver = self.equation.lagged.renewed(Matrix(mean))
        return replace(self.linear, solver=solver, carry=carry, counted=self.linear)

    def tangent(self, u: Floats, z: Floats, *, is_frozen: bool = False) -> tuple[Model, Floats]:
        linear = self.frozen(z) if is_frozen else self.derivative(z)
        offset = z - linear.state(u)
        fit = replace(self.fit, slope=self.fit.slope + self.fit.curvature(offset))
        return Model(linear.nodes, linear, fit), offset

    def imbalance(self, z: Floats, u: Floats | None = None) -> Floats:
        rows = self.linear.steps.rows(z)
        residual = np.zeros_like(rows)
        for k, load, _ in self._loads(self.linear.nodes.zeros() if u is None else u, rows):
            residual[k] = self.equation.residual(k, self.origin[k], rows[k], load)
        return residual.ravel()

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        return abs(total(self.linear.nodes.comm, adjoint @ self.imbalance(z, u)))

    def validity(
        self, z: Floats, adjoint: Floats, share: float, bounds: tuple[Nodal, Nodal]
    ) -> Validity | None:
        steps = self.linear.steps
        samples = self._samples(z, adjoint)
        remainder = Remainder(self.equation.system, samples, self.target, steps.end)
        found = remainder.validity(share)
        # Crank-Nicolson rings, so its states are not in the order of their controls.
        if steps.implicit < 1:
            return found
        return self._comparison.widened(found, remainder, bounds, self._extremes)

    def _loads(self, u: Floats, z: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """Each step with its right side, and the part of that which the control has caused."""
        steps, term, y = self.linear.steps, self.equation.term, self.origin
        before = term(0, y[0])
        is_still = not (y.strides[0] or self._uses_time)
        for k in steps.walk("state"):
            caused = self.linear.carry @ z[k - 1] + self.linear.push(u, k)
            if steps.implicit < 1:
                caused -= (1 - steps.implicit) * (term(k - 1, y[k - 1], z[k - 1]) - before)
            before = before if is_still else term(k, y[k])
            yield k, caused + steps.implicit * before, caused

    @property
    def _uses_time(self) -> bool:
        return bool((terms := self.equation.system.nonlinearity) and terms.uses_time)

    def _samples(self, z: Floats, adjoint: Floats) -> Callable[[], Iterator[Sample]]:
        steps = self.linear.steps
        states, adjoints, weights = steps.rows(z), steps.rows(adjoint), self.fit.weights

        def samples() -> Iterator[Sample]:
            for k, y in enumerate(self.origin):
                # The term at a step's end also enters the next step. z₀ is linear in u.
                pull = steps.implicit * adjoints[k] * (k > 0)
                if k < steps.count and (k or self.linear.is_initial):
                    pull += (1 - steps.implicit) * adjoints[k + 1]
                yield Sample(self.equation.whole(y, states[k]), steps.length * pull, weights[k])

        return samples

    def _extremes(self, bounds: tuple[Nodal, Nodal]) -> Iterator[Floats]:
        for bound in bounds:
            z = self.state(np.broadcast_to(bound, self.linear.nodes.shape).ravel())
            if z is None:
                raise SolverError("a bound has no state")
            yield from map(self.equation.whole, self.origin, self.linear.steps.rows(z))
