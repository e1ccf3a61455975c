"""Lower bounds on the global optimum."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femdca._parallel import largest
from femdca._penalties.convex import excess
from femdca._penalties.envelope import envelope
from femdca._solvers.model import Iterate, integral, state_norm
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
    model, cost, u = objective.model, objective.cost, candidate.control
    nodal = integral(model, excess(envelope(cost), witness.phi, u, cost.density(u)))
    distance = state_norm(model, candidate.state - witness.dual)
    distance += model.adjoint_defect(witness.dual, witness.adjoint)
    cost_error = model.tracking_defect(u, candidate.state, candidate.adjoint)
    return Bound.below(objective.value(candidate), nodal + distance**2 / 2 + cost_error)


def tightened(objective: Objective, bound: Bound, candidate: Iterate, relaxed: Iterate) -> Bound:
    """The better of `bound` and that at the relaxed iterate, once its adjoint has all digits."""
    adjoint = objective.model.adjoint(relaxed.dual, relaxed.adjoint)
    witness = replace(relaxed, adjoint=adjoint, phi=objective.model.gradient(adjoint))
    return min(bound, bound_at(objective, candidate, witness), key=lambda each: each.slack)


def beta_max(objective: Objective) -> float:
    """The least β at which |φ| ≤ τ holds everywhere for u = 0, which is then globally optimal."""
    cost = objective.cost
    if objective.stiffness is not None:
        # The gradient term costs at least as much as this much more α.
        curvature = objective.stiffness.least_curvature(np.less(cost.lower, cost.upper))
        if np.isinf(curvature):
            return 0.0
        cost = replace(cost, alpha=cost.alpha + curvature)
    return largest(objective.model.comm, cost.critical_beta(objective.zero.phi))


def zero_is_optimal(objective: Objective) -> bool:
    return objective.cost.beta >= beta_max(objective)
