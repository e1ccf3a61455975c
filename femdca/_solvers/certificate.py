"""Lower bounds on the global optimum.

For any state z and multipliers μ and ν, with φ = S*(M z + r₀ + μ) + ν, weak duality gives

    J(u) − J(0)  ≥  −½ z·Mz − Σ mᵢ g*(−φᵢ) − μ·limits − ν·total

for every control that keeps the constraints. Rows add an affine minorant of the objective to the
load, to φ and to the constant. A `Witness` is such a point, and a `Floor` is a value
that was proved by one, or by branching on many.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from femdca._arrays import Floats
from femdca._model.seams import Validity
from femdca._penalties.convex import fenchel_gap
from femdca._solvers.bound import Bound
from femdca._solvers.iterate import Iterate, with_adjoint
from femdca._solvers.objective import Objective

WHOLE_SQUARE = (
    0.99  # the share of the fit's square that may cover a remainder; the rest is rounding
)


class Floor(NamedTuple):
    value: float  # less J(0)
    validity: Validity | None = None  # for a nonlinear equation, where None proves nothing

    @classmethod
    def at_zero(cls, objective: Objective) -> "Floor":
        """From `beta_max` on."""
        if objective.nonlinear_map is None:
            return cls(0.0)
        zero = objective.zero
        return cls(0.0, objective.validity(zero.state, zero.adjoint, WHOLE_SQUARE))

    def under(self, objective: Objective, design: Iterate) -> tuple[Bound | None, Validity | None]:
        """The design's bound, with what the solve for its state could hide."""
        if objective.nonlinear_map is not None and self.validity is None:
            return None, None
        value, equation = (
            objective.value(design),
            objective.nonlinear_map or objective.model.equation,
        )
        error = (
            value
            and self.value
            and equation.state_error(design.control, design.state, design.adjoint)
        )
        return objective.bound(value, value - self.value + error), self.validity

    def tighten(self, objective: Objective, bound: Bound, design: Iterate) -> Bound:
        return bound.tighter(self.under(objective, design)[0] or bound)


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
    if witness.multipliers and objective.constraints:
        slack += objective.constraints.slack(witness.multipliers, u, candidate.state)
    elif objective.has_aim:
        return math.inf
    hidden, cost_error = allowances(objective, candidate, witness)
    distance = model.norm(candidate.state - witness.dual) + hidden
    return slack + distance**2 / 2 + cost_error


def allowances(objective: Objective, candidate: Iterate, witness: Iterate) -> tuple[float, float]:
    """What the linear solves could hide: in the dual point's position, and in the cost."""
    model, load = objective.model, objective.model.load(witness.dual)
    if witness.multipliers and objective.constraints:
        load += witness.multipliers.load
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

    def bound_for(self, candidate: Iterate, gap: float) -> Bound:
        """The candidate's own if that is within `gap`, which spares the witness's adjoint."""
        if not (self._latest and self._latest[0] is candidate):
            bound = bound_at(self.objective, candidate, candidate)
            if not self.objective.is_within(bound, gap):
                bound = bound.tighter(self.bound(candidate))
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
