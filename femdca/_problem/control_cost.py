"""The cost of the control, from a problem's arguments."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femdca._arrays import Nodal
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._errors import InputError
from femdca._model.gradient_term import P1GradientTerm
from femdca._model.seams import GradientTerm
from femdca._parallel import count, largest
from femdca._penalties.power import PowerCost
from femdca._penalties.scheduled import ScheduledCost
from femdca._placement.count import Count
from femdca._problem.course import Course
from femdca._problem.discretization import Discretization

_SIGNS = {"lower": -1.0, "upper": 1.0}
_MOST_STRENGTHS = 6_000  # they are the unknowns of a dense problem

type UsersPenalty = PowerCost | ScheduledCost


@dataclass(frozen=True)
class ControlCost:
    penalty: UsersPenalty
    bounds: dict[str, Nodal]  # as they were given
    gradient_term: GradientTerm | None = None
    count: Count | None = None
    stand_in: UsersPenalty | None = None  # what is minimised where nothing has a price


def _bound(controls: ControlField, given: Any, key: str, course: Course | None) -> Nodal:
    sign, comm = _SIGNS[key], controls.space.mesh.comm
    # Where a bound jumps, the tighter side holds.
    times = None if course is None else course.control_times
    bound = controls.values(sign * math.inf if given is None else given, key, -sign, times)
    if course is not None and course.slots == 1 and np.ndim(bound) == 2:
        bound = sign * np.min(sign * bound, axis=0)
    # A formula that touches zero may miss it by rounding.
    noise = 1e-14 * largest(comm, np.where(np.isinf(bound), 0.0, np.abs(bound)))
    if count(comm, sign * bound < -noise):
        raise InputError(
            f"must be {'≥' if sign > 0 else '≤'} 0 everywhere, because a sparse control has "
            "to be able to switch off. Move a base load into the source.",
            key,
        )
    return sign * np.maximum(sign * bound, 0.0) + 0.0


def control_cost(
    discretization: Discretization,
    given: Mapping[str, Any],
    before: ControlCost | None = None,
    changed: Collection[str] = (),
) -> ControlCost:
    """What has not `changed` since `before` is not read or assembled again."""
    controls, beta = discretization.controls, given["beta"] or 0.0
    if isinstance(controls, ControlSites):
        return _of_actuators(discretization, given)
    if before is not None and not {*changed} & {"alpha", "gradient", *_SIGNS}:
        return replace(before, penalty=replace(before.penalty, beta=beta, p=given["p"]))
    bounds = {
        key: before.bounds[key]
        if before and key not in changed
        else _bound(controls, given[key], key, discretization.course)
        for key in _SIGNS
    }
    lower, upper, term, nodes = bounds["lower"], bounds["upper"], None, discretization.model.nodes
    for key, bound in bounds.items():
        if given["alpha"] == given["gradient"] == 0 and count(nodes.comm, np.isinf(bound)):
            raise InputError(
                f"0 needs finite bounds, or there is no minimiser. Give `{key}`, or make alpha "
                "positive.",
                "alpha",
            )
    if given["gradient"]:
        if not controls.region.is_cells:
            raise InputError("needs a P1 control on cells. Set it to 0 otherwise.", "gradient")
        if discretization.constraints:
            raise InputError("does not go with an insulated body. Set it to 0.", "gradient")
        lower, upper = (np.where(controls.rim, 0.0, bound) for bound in (lower, upper))
        matrix = controls.gradient_matrix(given["gradient"])
        term = P1GradientTerm(matrix, nodes.weights, discretization.mesh.topology.dim)
    if discretization.constraints:
        reach = (nodes.integral(np.broadcast_to(bound, nodes.shape)) for bound in (lower, upper))
        _require_total(discretization, given, *reach)
    penalty = PowerCost(given["alpha"], beta, given["p"], lower, upper)
    return ControlCost(_in_time(penalty, discretization.course), bounds, term)


def _in_time(cost: PowerCost, course: Course | None) -> UsersPenalty:
    if course is None or course.timing != "scheduled":
        return cost
    span = course.duration * course.slots
    return ScheduledCost(cost.alpha, cost.beta, cost.p, cost.lower, cost.upper, span)


def _of_actuators(discretization: Discretization, given: Mapping[str, Any]) -> ControlCost:
    wanted, nodes = given["actuators"], discretization.model.nodes
    penalty = PowerCost(given["alpha"], given["beta"], given["p"], wanted.lower, wanted.upper)
    candidates = nodes.comm.allreduce(len(nodes.weights))
    most = candidates if wanted.count is None else min(wanted.count, candidates)
    course = discretization.course
    if course is not None and most * course.slots > _MOST_STRENGTHS and course.slots > 1:
        if wanted.count is not None or course.slots > _MOST_STRENGTHS:
            raise InputError(
                f"the actuators' schedules have {most * course.slots:,} values, and at most "
                f"{_MOST_STRENGTHS:,} can be chosen. Use {_MOST_STRENGTHS // most:,} steps, or "
                "fewer actuators.",
                "time.steps",
            )
        most = _MOST_STRENGTHS // course.slots
    if discretization.constraints:
        span = candidates * (course.duration * course.slots if course else 1.0)
        _require_total(discretization, given, span * wanted.lower, span * wanted.upper)
    is_priced = bool(discretization.weight or penalty.alpha or penalty.beta)
    # Of designs that all cost nothing, the weakest is the useful one, or for p = ∞ the fewest.
    stand_in = replace(penalty, beta=1.0, p=math.inf if math.isinf(penalty.p) else 1.0)
    return ControlCost(
        _in_time(penalty, course),
        {},
        count=Count(most, wanted.spacing, is_priced),
        stand_in=None if is_priced else _in_time(stand_in, course),
    )


def _require_total(
    discretization: Discretization, given: Mapping[str, Any], least: float, most: float
) -> None:
    wanted = discretization.constraints
    assert wanted is not None
    if wanted.least > most * (1 + 1e-12) or wanted.most < least * (1 + 1e-12):
        needed = wanted.least if wanted.least > most else wanted.most
        why = " to balance the sources of the insulated body" * (given["total"] is None)
        raise InputError(
            f"cannot be met: it must reach {needed:.6g}{why}, and the bounds allow from "
            f"{least:.6g} to {most:.6g}. Widen them.",
            "total",
        )
