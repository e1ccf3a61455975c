"""Lower bounds on the global optimum."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from femdca._arrays import Floats
from femdca._penalties.convex import fenchel_gap
from femdca._solvers.bound import Bound
from femdca._solvers.iterate import Iterate, with_adjoint
from femdca._solvers.objective import Objective


def bound_at(objective: Objective, candidate: Iterate, witness: Iterate) -> Bound:
    """The bound that the witness's dual point gives."""
    density = objective.penalty.density(candidate.control)
    slack = _slack(objective, candidate, density, witness)
    return objective.bound(objective.value(candidate), slack)


def _slack(objective: Objective, candidate: Iterate, density: Floats, witness: Iterate) -> float:
    """For a candidate whose control costs `density`.

    The slack is summed from nonnegative parts, never from two costs, and includes what the
    residuals of the linear solves could hide.
    """
    model, cost, u = objective.model, objective.penalty, candidate.control
    slack = model.nodes.integral(fenchel_gap(cost.envelope(), witness.phi, u, density))
    if witness.prices and objective.constraints:
        slack += objective.constraints.slack(witness.prices, u, candidate.state)
    hidden, cost_error = allowances(objective, candidate, witness)
    distance = model.norm(candidate.state - witness.dual) + hidden
    return slack + distance**2 / 2 + cost_error


def allowances(objective: Objective, candidate: Iterate, witness: Iterate) -> tuple[float, float]:
    """What the linear solves could hide: in the dual point's position, and in the cost."""
    model, load = objective.model, objective.model.load(witness.dual)
    if witness.prices and objective.constraints:
        load += witness.prices.state
    return (
        model.fit.distance(model.equation.adjoint_residual(load, witness.adjoint)),
        model.equation.state_error(candidate.control, candidate.state, candidate.adjoint),
    )


@dataclass(frozen=True)
class Witness:
    """A solution of the relaxed problem, whose dual point bounds the cost of every control."""

    objective: Objective
    relaxed: Iterate
    _latest: list[Any] = field(default_factory=list)  # a candidate and its bound

    def bound(self, candidate: Iterate) -> Bound:
        return bound_at(self.objective, candidate, self.accurate)

    def tighten(self, bound: Bound, candidate: Iterate) -> Bound:
        return bound.tighter(self.bound(candidate))

    def bound_for(self, candidate: Iterate, gap: float) -> Bound:
        """The candidate's own if that is within `gap`, which spares the witness's adjoint."""
        if not (self._latest and self._latest[0] is candidate):
            bound = bound_at(self.objective, candidate, candidate)
            if not self.objective.is_within(bound, gap):
                bound = self.tighten(bound, candidate)
            self._latest[:] = candidate, bound
        return self._latest[1]

    @property
    def own_slack(self) -> float:
        """The most that a better solution of the relaxed problem could add to the bound."""
        density = self.objective.penalty.envelope().density(self.relaxed.control)
        return _slack(self.objective, self.relaxed, density, self.accurate)

    @cached_property
    def accurate(self) -> Iterate:
        return with_adjoint(self.objective.model, self.relaxed)
