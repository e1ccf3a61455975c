"""A control with its true state and its linear problem, and steps that lower the true cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._model.seams import Model, NonlinearMap
from femdca._parallel import count
from femdca._solvers.iterate import Iterate, with_adjoint
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Memory, Stages

KEPT = 0.1  # of the violation that a result may have
_SUFFICIENT = 0.25  # of the decrease that the tangent promises
_SHORTEST = 1e-5

type Density = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Values are less J(0) of the true problem, which `whole` holds."""

    whole: Objective
    u: Floats
    z: Floats
    multipliers: Multipliers | None = None
    guess: Floats | None = None  # of the adjoint
    length: float = 1.0  # of the step that led here
    linearise: Callable[[Floats, Floats], tuple[Model, Floats]] | None = None  # if not the map's

    @classmethod
    def at_zero(cls, whole: Objective) -> "Linearisation":
        return cls(whole, whole.zero.control, whole.zero.state)

    @property
    def nonlinear_map(self) -> NonlinearMap:
        assert self.whole.nonlinear_map is not None
        return self.whole.nonlinear_map

    @property
    def objective(self) -> Objective:
        return self._linear[0]

    @property
    def shift(self) -> float:
        """From a value of `objective` to one of the true problem."""
        return self._linear[2]

    @cached_property
    def iterate(self) -> Iterate:
        """Of `objective`."""
        state, zero = self.z - self._linear[1], self.whole.zero
        adjoint = zero.adjoint if self.guess is None else self.guess
        found = Iterate(self.u, state, state, adjoint, zero.phi, self.multipliers)
        return with_adjoint(self.objective.model, found)

    @property
    def true_iterate(self) -> Iterate:
        return replace(self.iterate, state=self.z, dual=self.z)

    def value(self, density: Density | None = None) -> float:
        return self.whole.outcome_cost(self.u, self.z) + self.whole.control_cost(self.u, density)

    @cached_property
    def breach(self) -> float:
        return self.whole.constraints.breach(self.u, self.z) if self.whole.constraints else 0.0

    def stages(self, outer: Stages, memory: Memory | None = None) -> Stages:
        """For solving the linear problem, whose costs are kept out of the history."""
        quiet = outer.monitor.quiet(self.objective.cost_at_zero)
        return Stages(self.objective, outer.settings, quiet, memory or Memory())

    def jumped(self, u: Floats, near: Floats | None = None) -> "Linearisation | None":
        """To any control, if that has a state. `near` is its state in the linear problem."""
        z = self.nonlinear_map.state(u, self.z if near is None else near + self._linear[1])
        if z is None and near is not None:
            z = self.nonlinear_map.state(u, self.z)
        return None if z is None else replace(self, u=u, z=z)

    def towards(self, goal: Iterate, density: Density) -> "Linearisation | None":
        """As far to a solution of the linear problem as lowers the true cost with this density."""
        multipliers, line = goal.multipliers, goal.state + self._linear[1]
        start = self._merit(self.u, self.z, density, multipliers)
        promised = start - self._merit(goal.control, line, density, multipliers)
        noise, length = 1e-12 * abs(start), min(2 * self.length, 1.0)
        while length >= _SHORTEST and promised > -noise and not self.whole.cancelled():
            u = goal.control if length == 1 else self.u + length * (goal.control - self.u)
            z = self.nonlinear_map.state(u, self.z + length * (line - self.z))
            saved = -np.inf if z is None else start - self._merit(u, z, density, multipliers)
            if z is not None and saved + noise >= _SUFFICIENT * length * promised:
                return Linearisation(self.whole, u, z, multipliers, goal.adjoint, length)
            length /= 2
        return None

    def _merit(
        self, u: Floats, z: Floats, density: Density, multipliers: Multipliers | None
    ) -> float:
        """The cost, with a charge for broken limits that exceeds what breaking them saves."""
        whole, limits = self.whole, self.whole.constraints
        value = whole.outcome_cost(u, z) + whole.control_cost(u, density)
        if limits is None or multipliers is None:
            return value
        missed = abs(limits.missing(limits.nodes.integral(u)))
        charge = limits.price(multipliers) * limits.worst_violation(u, z)
        return value + 2 * (charge + abs(multipliers.total) * missed)

    @cached_property
    def _linear(self) -> tuple[Objective, Floats, float]:
        whole = self.whole
        if self.linearise is None and not count(whole.model.comm, self.u):
            return replace(whole, nonlinear_map=None, subspaces={}), np.zeros_like(self.z), 0.0
        model, offset = (self.linearise or self.nonlinear_map.tangent)(self.u, self.z)
        shift = whole.outcome_cost(0 * self.u, offset)
        limits = whole.constraints and whole.constraints.shifted(offset)
        linear = replace(whole, model=model, constraints=limits, nonlinear_map=None, subspaces={})
        return replace(linear, cost_at_zero=whole.cost_at_zero + shift), offset, shift
