"""The lower bound of a field in time, and among which controls it holds."""

import math
from typing import NamedTuple

from femdca._model.seams import Validity
from femdca._solvers.iterate import Iterate
from femdca._solvers.stages import Certified
from femdca._solvers.timed.objective import TimedObjective
from femdca._solvers.timed.relaxation import Solution, floor_at

_SHARE = 0.99  # of the fit's square that may cover the remainder; the rest is for rounding


class Proof(NamedTuple):
    floor: float  # less J(0)
    validity: Validity | None = None  # for a nonlinear equation, where None proves nothing

    def judged(self, objective: TimedObjective, iterate: Iterate) -> Certified:
        if objective.curve is not None and self.validity is None:
            return None, None
        value, equation = objective.value(iterate), objective.curve or objective.model.equation
        error = value and equation.state_error(iterate.control, iterate.state, iterate.adjoint)
        return objective.bound(value, value - self.floor + error), self.validity


def of_zero(objective: TimedObjective) -> Proof:
    """From `beta_max` on."""
    if (curve := objective.curve) is None:
        return Proof(0.0)
    zero, cost = objective.zero, objective.penalty.unpenalised()
    return Proof(0.0, curve.validity(zero.state, zero.adjoint, _SHARE, (cost.lower, cost.upper)))


def of(objective: TimedObjective, relaxed: Solution) -> Proof:
    curve, cost = objective.curve, objective.penalty.unpenalised()
    if curve is None or relaxed.breach > 1:
        return Proof(relaxed.floor)
    point = relaxed.descent(objective).point
    floor, u, prices = floor_at(objective, point), point.control, point.prices
    del point
    if (linearised := objective.linearised(u)) is None:
        return Proof(-math.inf)
    z, equation = linearised
    adjoint = equation.adjoint(objective.model.load(z) + (prices.state if prices else 0.0))
    validity = curve.validity(z, adjoint, _SHARE, (cost.lower, cost.upper))
    return Proof(floor - curve.state_error(u.ravel(), z, adjoint), validity)
