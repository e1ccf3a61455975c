"""The cost of the control and the objective, from a problem's arguments."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._errors import InputError
from femdca._model.gradient_term import P1GradientTerm
from femdca._model.seams import GradientTerm
from femdca._parallel import count, largest
from femdca._penalties.penalty import Penalty, StrengthCost
from femdca._penalties.power import PowerCost
from femdca._penalties.scheduled import ScheduledCost
from femdca._placement.count import Count
from femdca._problem.discretization import Discretization
from femdca._problem.horizon import Horizon
from femdca._problem.requirements import Requirements, requirements_of
from femdca._problem.row_builder import Aim
from femdca._statement.spec import Spec

_SIGNS = {"lower": -1.0, "upper": 1.0}
_MOST_STRENGTHS = 6_000  # they are the unknowns of a dense problem

type UsersPenalty = PowerCost | ScheduledCost


@dataclass(frozen=True)
class ControlCost:
    penalty: UsersPenalty
    bounds: dict[str, Nodal]  # as they were given
    requirements: Requirements
    gradient_term: GradientTerm | None = None
    count: Count | None = None
    stand_in: Penalty | None = None  # with the objective, or in place of a cost that is all 0


def control_cost(
    space: Discretization,
    spec: Spec,
    before: ControlCost | None = None,
    changed: Collection[str] = (),
) -> ControlCost:
    """What has not `changed` since `before` is not read or assembled again."""
    controls, kept = (
        space.controls,
        before if not {*changed} & {"alpha", "gradient", *_SIGNS} else None,
    )
    if isinstance(controls, ControlSites):
        assert spec.actuators is not None
        bounds = {key: getattr(spec.actuators, key) for key in _SIGNS}
    else:
        bounds = {
            key: before.bounds[key]
            if before and key not in changed
            else _bound(controls, getattr(spec, key), key, space.horizon)
            for key in _SIGNS
        }
    lower, upper, term = bounds["lower"], bounds["upper"], kept.gradient_term if kept else None
    if isinstance(controls, ControlField) and spec.gradient:
        term = term or _gradient_term(space, controls, spec.gradient)
        lower, upper = (np.where(controls.rim, 0.0, bound) for bound in (lower, upper))
    if not (kept or spec.lacking):
        _require_enough(space, spec, lower, upper)
    wanted, plain = (
        _count(space, spec),
        PowerCost(spec.alpha, spec.beta or 0.0, spec.p, lower, upper),
    )
    penalty = in_slots(plain, space)
    stand_in, aim = _with_objective(space, spec, plain, wanted)
    if kept is None or spec.aim:
        cap = largest_size(space, plain) * (max(wanted.most, 1) if wanted else 1)
        is_worst = spec.over_cases == "worst" and len(space.members) > 1 and space.weight > 0
        requirements = requirements_of(space, aim, cap, fits_the_worst=is_worst)
    else:
        requirements = kept.requirements
    limits = requirements.constraints
    has_rows = limits is not None and limits.rows is not None
    if wanted and not (spec.aim or space.weight or plain.alpha or plain.beta or spec.lacking):
        # Of designs that all cost nothing, the weakest is the useful one, or for p = ∞ the fewest.
        wanted = replace(wanted, is_priced=False)
        stand_in = in_slots(
            replace(plain, beta=1.0, p=math.inf if math.isinf(plain.p) else 1.0), space
        )
        stand_in = of_strength(plain, space) if has_rows and plain.q else stand_in
    elif not wanted and has_rows and not (stand_in or plain.beta):
        # With nothing to switch off, the slots of a place need not be charged together.
        stand_in = PowerCost(plain.alpha, 0.0, 1.0, penalty.lower, penalty.upper)
    return ControlCost(penalty, bounds, requirements, term, wanted, stand_in)


def in_slots(cost: PowerCost, space: Discretization) -> UsersPenalty:
    """The slots of a schedule, and those of cases, switch on and off together."""
    horizon, scales = space.horizon, _scales(space)
    if scales is None and (horizon is None or horizon.timing != "scheduled"):
        return cost
    lower, upper = (_in_cases(bound, space) for bound in (cost.lower, cost.upper))
    span = horizon.duration * horizon.slots if horizon else 1.0
    # A control that is constant in time is charged for as long as it acts.
    beta = cost.beta * (
        span ** (1 - cost.q / 2) if horizon and horizon.timing != "scheduled" else 1
    )
    return ScheduledCost(cost.alpha, beta, cost.p, lower, upper, span)


def of_strength(cost: PowerCost, space: Discretization) -> StrengthCost:
    """α's term and ∫|u|, in the mean over the cases."""
    lower, upper, slopes = (_in_cases(each, space) for each in (cost.lower, cost.upper, 1.0))
    return StrengthCost.of(cost.alpha, slopes, lower, upper)


def of_count(cost: PowerCost, space: Discretization) -> UsersPenalty:
    """With 1 more for each place that is on."""
    penalty = in_slots(replace(cost, p=math.inf), space)
    duration = space.horizon.duration if space.horizon and isinstance(penalty, PowerCost) else 1.0
    return replace(penalty, beta=penalty.beta + 1 / duration)


def largest_size(space: Discretization, cost: PowerCost) -> float:
    return largest(space.model.comm, np.maximum(cost.upper, np.negative(cost.lower)))


def _scales(space: Discretization) -> Floats | None:
    """Of each slot, where the cases have their own."""
    if not space.has_case_slots:
        return None
    slots = space.model.nodes.slots // len(space.members)
    return np.repeat([member.block.scale for member in space.members], slots)


def _in_cases(values: Nodal, space: Discretization) -> Nodal:
    """From those of one case's control to those of all slots."""
    if (scales := _scales(space)) is None or (np.ndim(values) < 2 and (scales == 1).all()):
        return values
    nodes, own = space.model.nodes, space.members[0].space.model.nodes
    return (
        np.tile(np.broadcast_to(values, own.shape), (nodes.slots // own.slots, 1)) * scales[:, None]
    )


def _with_objective(
    space: Discretization, spec: Spec, cost: PowerCost, wanted: Count | None
) -> tuple[Penalty | None, Aim | None]:
    """The count and the strength go into the penalty where they can, and all else into rows."""
    key, is_worst = "minimize" if spec.minimize else "maximize", spec.over_cases == "worst"
    if spec.aim == "count":
        if cost.beta and cost.q:
            raise InputError('"count" adds to beta only for p = inf. Set that, or beta = 0.', key)
        return of_count(cost, space), None
    aim = spec.aim and Aim(spec.aim, 1.0 if spec.minimize else -1.0, is_worst)
    if not aim or aim.name != "strength":
        return None, aim or None
    has_slots = _scales(space) is not None
    if spec.minimize and not cost.beta and not (is_worst and has_slots):
        return of_strength(cost, space), None
    if spec.minimize and cost.q == 1 and isinstance(in_slots(cost, space), PowerCost):
        return replace(cost, beta=cost.beta + 1), None
    has_side = [count(space.model.comm, bound) > 0 for bound in (cost.upper, cost.lower)]
    if spec.maximize and all(has_side):
        raise InputError(
            "the strength is maximised only where it has one sign. Set `lower` or `upper` to 0.",
            key,
        )
    if wanted is None and all(has_side):
        cure = 'use over_cases = "mean"' if not cost.beta else "set beta = 0"
        raise InputError(
            f'"strength" needs a field of one sign here. Set `lower` or `upper` to 0, or {cure}.',
            key,
        )
    return None, aim._replace(control_sign=has_side[0] - has_side[1])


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


def _gradient_term(space: Discretization, controls: ControlField, weight: float) -> GradientTerm:
    if not controls.region.is_cells:
        raise InputError("needs a P1 control on cells. Set it to 0 otherwise.", "gradient")
    if space.constraints:
        raise InputError("does not go with an insulated body. Set it to 0.", "gradient")
    matrix = controls.gradient_matrix(weight)
    return P1GradientTerm(matrix, space.model.nodes.weights, space.mesh.topology.dim)


def _count(space: Discretization, spec: Spec) -> Count | None:
    if (wanted := spec.actuators) is None:
        return None
    nodes = space.model.nodes
    candidates, slots = nodes.comm.allreduce(len(nodes.weights)), nodes.slots
    most = candidates if wanted.count is None else min(wanted.count, candidates)
    if most * slots > _MOST_STRENGTHS and slots > 1:
        if wanted.count is not None or slots > _MOST_STRENGTHS:
            what = "steps" if space.horizon else "cases"
            fitting = (
                _MOST_STRENGTHS
                // most
                // (len(space.members) if space.horizon and _scales(space) is not None else 1)
            )
            raise InputError(
                f"the actuators' schedules have {most * slots:,} values, and at most "
                f"{_MOST_STRENGTHS:,} can be chosen. Use {fitting:,} {what}, or fewer actuators.",
                "time.steps" if space.horizon else "cases",
            )
        most = _MOST_STRENGTHS // slots
    return Count(most, wanted.spacing)


def _require_enough(space: Discretization, spec: Spec, lower: Nodal, upper: Nodal) -> None:
    """Bounds that give a field a minimiser, and that let the control reach its total."""
    for key, bound in (("lower", lower), ("upper", upper)) if spec.actuators is None else ():
        if spec.alpha == spec.gradient == 0 and count(space.model.comm, np.isinf(bound)):
            if spec.aim:
                told = "may have no bound, since the control has none"
                raise InputError(
                    f"{told}. Give `{key}`, or an `alpha`.",
                    "minimize" if spec.minimize else "maximize",
                )
            raise InputError(
                f"0 needs finite bounds, or there is no minimiser. Give `{key}`, or make alpha "
                "positive.",
                "alpha",
            )
    for own in (member.space for member in space.members):
        if (wanted := own.constraints) is None:
            continue
        nodes = own.model.nodes
        least, most = (
            nodes.integral(np.broadcast_to(bound, nodes.shape)) for bound in (lower, upper)
        )
        if wanted.least > most * (1 + 1e-12) or wanted.most < least * (1 + 1e-12):
            needed = wanted.least if wanted.least > most else wanted.most
            why = " to balance the sources of the insulated body" * (spec.total is None)
            raise InputError(
                f"cannot be met: it must reach {needed:.6g}{why}, and the bounds allow from "
                f"{least:.6g} to {most:.6g}. Widen them.",
                "total",
            )
