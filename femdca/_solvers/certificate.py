"""Lower bounds on the global optimum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from femdca._penalties.convex import excess
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective


@dataclass(frozen=True)
class Bound:
    """A control's cost lies at most `slack` above the optimum, which is at least J(0) + `floor`."""

    slack: float
    floor: float

    @classmethod
    def below(cls, value: float, slack: float) -> "Bound":
        """For a control with J(u) − J(0) = `value`."""
        return cls(slack, min(value - slack, 0.0))

    @property
    def gap(self) -> float:
        """The share of the possible improvement that may be missing."""
        if self.slack == 0:
            return 0.0
        return self.slack / -self.floor if self.floor else math.inf


def bound_at(objective: Objective, candidate: Iterate, witness: Iterate) -> Bound:
    """The bound that the witness's dual point gives.

    The slack is summed from nonnegative parts, never from two costs, and includes what the
    residuals of the linear solves could hide.
    """
    model, cost, u = objective.model, objective.penalty, candidate.control
    nodal = model.nodes.integral(excess(cost.envelope(), witness.phi, u, cost.density(u)))
    distance = model.norm(candidate.state - witness.dual)
    residual = model.equation.adjoint_residual(model.load(witness.dual), witness.adjoint)
    distance += model.fit.distance(residual)
    cost_error = model.equation.state_error(u, candidate.state, candidate.adjoint)
    return Bound.below(objective.value(candidate), nodal + distance**2 / 2 + cost_error)


@dataclass(frozen=True)
class Witness:
    """A solution of the relaxed problem, whose dual point bounds the cost of every control."""

    objective: Objective
    relaxed: Iterate

    def tighten(self, bound: Bound, candidate: Iterate) -> Bound:
        other = bound_at(self.objective, candidate, self._accurate)
        return min(bound, other, key=lambda each: each.slack)

    @cached_property
    def _accurate(self) -> Iterate:
        model, relaxed = self.objective.model, self.relaxed
        adjoint = model.adjoint(relaxed.dual, relaxed.adjoint)
        return replace(relaxed, adjoint=adjoint, phi=model.equation.gradient(adjoint))
