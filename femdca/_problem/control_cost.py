"""The cost of the control, from a problem's arguments."""

import math
from collections.abc import Collection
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
from femdca._problem.discretization import Discretization
from femdca._problem.horizon import Horizon
from femdca._statement.spec import Spec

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


def _bound(controls: ControlField, given: Any, key: str, horizon: Horizon | None) -> Nodal:
    sign, comm = _SIGNS[key], controls.space.mesh.comm
    # Where a bound jumps, the tighter side holds.
    times = None if horizon is None else horizon.control_times
    bound = controls.values(sign * math.inf if given is None else given, key, -sign, times)
    if horizon is not None and horizon.slots == 1 and np.ndim(bound) == 2:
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
    spec: Spec,
    before: ControlCost | None = None,
    changed: Collection[str] = (),
) -> ControlCost:
    """What has not `changed` since `before` is not read or assembled again."""
    controls, beta = discretization.controls, spec.beta or 0.0
    if isinstance(controls, ControlSites):
        return _of_actuators(discretization, spec)
    if before is not None and not {*changed} & {"alpha", "gradient", *_SIGNS}:
        return replace(before, penalty=replace(before.penalty, beta=beta, p=spec.p))
    bounds = {
        key: before.bounds[key]
        if before and key not in changed
        else _bound(controls, getattr(spec, key), key, discretization.horizon)
        for key in _SIGNS
    }
    lower, upper, term, nodes = bounds["lower"], bounds["upper"], None, discretization.model.nodes
    for key, bound in bounds.items():
        if spec.alpha == spec.gradient == 0 and count(nodes.comm, np.isinf(bound)):
            raise InputError(
                f"0 needs finite bounds, or there is no minimiser. Give `{key}`, or make alpha "
                "positive.",
                "alpha",
            )
    if spec.gradient:
        if not controls.region.is_cells:
            raise InputError("needs a P1 control on cells. Set it to 0 otherwise.", "gradient")
        if discretization.constraints:
            raise InputError("does not go with an insulated body. Set it to 0.", "gradient")
        lower, upper = (np.where(controls.rim, 0.0, bound) for bound in (lower, upper))
        matrix = controls.gradient_matrix(spec.gradient)
        term = P1GradientTerm(matrix, nodes.weights, discretization.mesh.topology.dim)
    if discretization.constraints:
        reach = (nodes.integral(np.broadcast_to(bound, nodes.shape)) for bound in (lower, upper))
        _require_total(discretization, spec, *reach)
    penalty = PowerCost(spec.alpha, beta, spec.p, lower, upper)
    return ControlCost(_in_time(penalty, discretization.horizon), bounds, term)


def _in_time(cost: PowerCost, horizon: Horizon | None) -> UsersPenalty:
    if horizon is None or horizon.timing != "scheduled":
        return cost
    span = horizon.duration * horizon.slots
    return ScheduledCost(cost.alpha, cost.beta, cost.p, cost.lower, cost.upper, span)


def _of_actuators(discretization: Discretization, spec: Spec) -> ControlCost:
    wanted, nodes = spec.actuators, discretization.model.nodes
    assert wanted is not None and wanted.lower is not None and wanted.upper is not None
    penalty = PowerCost(spec.alpha, spec.beta or 0.0, spec.p, wanted.lower, wanted.upper)
    candidates = nodes.comm.allreduce(len(nodes.weights))
    most = candidates if wanted.count is None else min(wanted.count, candidates)
    horizon = discretization.horizon
    if horizon is not None and most * horizon.slots > _MOST_STRENGTHS and horizon.slots > 1:
        if wanted.count is not None or horizon.slots > _MOST_STRENGTHS:
            raise InputError(
                f"the actuators' schedules have {most * horizon.slots:,} values, and at most "
                f"{_MOST_STRENGTHS:,} can be chosen. Use {_MOST_STRENGTHS // most:,} steps, or "
                "fewer actuators.",
                "time.steps",
            )
        most = _MOST_STRENGTHS // horizon.slots
    if discretization.constraints:
        span = candidates * (horizon.duration * horizon.slots if horizon else 1.0)
        _require_total(discretization, spec, span * wanted.lower, span * wanted.upper)
    is_priced = bool(discretization.weight or penalty.alpha or penalty.beta)
    # Of designs that all cost nothing, the weakest is the useful one, or for p = ∞ the fewest.
    stand_in = replace(penalty, beta=1.0, p=math.inf if math.isinf(penalty.p) else 1.0)
    return ControlCost(
        _in_time(penalty, horizon),
        {},
        count=Count(most, wanted.spacing, is_priced),
        stand_in=None if is_priced else _in_time(stand_in, horizon),
    )


def _require_total(discretization: Discretization, spec: Spec, least: float, most: float) -> None:
    wanted = discretization.constraints
    assert wanted is not None
    if wanted.least > most * (1 + 1e-12) or wanted.most < least * (1 + 1e-12):
        needed = wanted.least if wanted.least > most else wanted.most
        why = " to balance the sources of the insulated body" * (spec.total is None)
        raise InputError(
            f"cannot be met: it must reach {needed:.6g}{why}, and the bounds allow from "
            f"{least:.6g} to {most:.6g}. Widen them.",
            "total",
        )
