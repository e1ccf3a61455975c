"""Builds the `Result` of a solve."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx.fem import Function

from femdca import _stack
from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._mesh.cells import cell_count
from femdca._mesh.series import Series
from femdca._parallel import count, total
from femdca._penalties.penalty import is_mixed_region
from femdca._penalties.power_law import PowerLaw
from femdca._problem.arguments import plain
from femdca._problem.discretization import Discretization, Member
from femdca._problem.problem import Parts
from femdca._results.cases import in_case
from femdca._results.result import Result
from femdca._solvers.iterate import Iterate
from femdca._solvers.stages import Outcome, Stages
from femdca._studies import advice, brief_verdict, conflicts, readings, verdict
from femdca._studies.listing import Listing, listing_of
from femdca._studies.timed_view import timed_view
from femdca._studies.view import View, steady_view

_SOLVER_KEYS = "method", "gap", "gamma", "epsilon", "tolerance"


def result_of(parts: Parts, stages: Stages, outcome: Outcome, pde_solves: int) -> Result:
    space, penalty, objective = parts.discretization, parts.penalty, stages.objective
    monitor, iterate, bound = stages.monitor, outcome.iterate, outcome.bound
    nodes, comm, u = space.model.nodes, space.model.comm, iterate.control
    weights, control_dofs, listing = (
        space.place_weights,
        comm.allreduce(len(u)),
        listing_of(space, u),
    )
    control_measure, found = space.controls.measure(weights), listing.found
    views = [
        _view(member, iterate, listing, is_lean=stages.settings.is_trial)
        for member in space.members
    ]
    of_cases = [
        _facts(member, view, iterate) for member, view in zip(space.members, views, strict=True)
    ]
    view, (relaxed, mixed) = views[0], outcome.relaxed or (None, None)
    mixed_measure = None if mixed is None else total(comm, weights @ mixed)
    mixed_region = mixed is not None and is_mixed_region(
        round(total(comm, mixed)), control_dofs // nodes.slots
    )
    mixed_region = mixed_region and outcome.converged and len(found.strengths) > 0
    rows = readings.quantity_rows(
        parts, iterate, outcome.multipliers if objective.breach(iterate) <= 1 else None
    )

    notes, multipliers = [*space.notes, *advice.on_the_bound(outcome)], None
    if not outcome.is_given:
        notes += advice.on_doing_nothing(stages, outcome, penalty)
    if objective.count is not None:
        notes += [] if outcome.is_given else advice.on_a_count(stages, outcome, found)
    elif not outcome.is_given:
        multipliers = objective.dca_multipliers(iterate, outcome.regularised)
        # A control that was left as it was relaxed is smooth.
        is_off = ~u.reshape(nodes.shape).all(axis=0)
        is_speckled = mixed_region and mixed is not None and count(comm, is_off * mixed)
        share = mixed_measure / control_measure if is_speckled and mixed_measure else None
        notes += advice.on_a_field(stages, outcome, found, share)
    if (residual := outcome.residual) is None:
        residual = objective.residual_of(iterate, outcome.regularised)

    def on_control(name: str, values: Floats | None) -> object:
        if values is None or not isinstance(space.controls, ControlField):
            return None
        return space.controls.function(name, values)

    def of_all(key: str, pick: Any) -> Any:
        return pick((facts[key] for facts in of_cases if facts[key] is not None), default=None)

    def mean(key: str, power: int = 1) -> float:
        return sum(facts["weight"] * facts[key] ** power for facts in of_cases) ** (1 / power)

    solver = {key: getattr(stages.settings, key) for key in _SOLVER_KEYS}
    solver |= {"max_iterations": monitor.max_iterations, "time_limit": monitor.time_limit}
    valid, is_priced = outcome.validity, objective.count is None or objective.count.is_priced
    at_zero, least = parts.cost_at_zero, objective.cost_at_zero + objective.least_value
    cost = is_priced * max(at_zero + objective.value(iterate), least)
    floor = None if bound is None else is_priced * min(max(at_zero + bound.floor, least), cost)
    floor, limits = None if floor == -math.inf else floor, objective.constraints
    reached = brief_verdict.Reached.of(
        parts, readings.objective_of(parts, iterate, len(found.strengths)), cost, floor
    )
    has_limits = any(
        measure.is_limited for member in space.members for measure in member.space.measures
    )
    told = brief_verdict.violation(rows, parts) or view.margins.told
    return Result(
        status=verdict.status(stages, outcome),
        message=verdict.sentence(stages, outcome, told, reached) + _on_the_reach(parts),
        notes=(*notes, *conflicts.cures(parts, stages, outcome, rows)),
        method=stages.settings.method,
        cost=cost,
        cost_at_zero=at_zero,
        lower_bound=floor,
        gap=None if bound is None else bound.gap,
        objective=reached.value if reached else None,
        objective_bound=reached.bound if reached else None,
        limits_kept=(limits is None or limits.limit_breach(u, iterate.state) <= 1)
        if has_limits
        else None,
        residual=residual,
        tracking_error=mean("tracking_error", 2),
        beta=penalty.beta,
        beta_max=objective.beta_max if objective.admits_zero and not parts.spec.aim else math.inf,
        delta=multipliers.delta if multipliers else None,
        control_dofs=control_dofs,
        zero_count=count(comm, u == 0),
        cells=cell_count(space.mesh),
        domain_measure=space.domain_measure,
        control_measure=control_measure,
        support_measure=float(found.measures.sum()),
        mixed_measure=mixed_measure,
        mixed_region=mixed_region,
        actuator_count=len(found.strengths),
        control_total=mean("control_total"),
        state_min=of_all("state_min", min),
        state_max=of_all("state_max", max),
        rms_error=mean("tracking_error", 2) / space.weight**0.5 if space.weight else None,
        max_error=of_all("max_error", max),
        cost_gap=None if bound is None else bound.cost_gap,
        limit_violation=of_all("limit_violation", max),
        certified_range=(valid.low, valid.high) if valid and valid.low <= valid.high else None,
        zero_allowed=objective.admits_zero,
        cases={it.name: facts for it, facts in zip(space.members, of_cases, strict=True) if it.name}
        or None,
        dca_iterations=sum(row.stage == "dca" for row in monitor.history),
        newton_iterations=monitor.newton_iterations,
        pde_solves=pde_solves,
        seconds=monitor.seconds,
        ranks=comm.size,
        problem=plain(parts.spec.arguments | {"solver": solver}),
        versions=_stack.versions(),
        history=tuple(monitor.history),
        actuators=listing.rows,
        sensors=tuple(
            replace(row, case=it.name or None)
            for it, each in zip(space.members, views, strict=True)
            for row in each.sensors
        ),
        quantities=rows,
        **_fields(space.members[0], view),
        relaxed_control=on_control("relaxed_control", relaxed),
        mixed=on_control("mixed", mixed),
        active=on_control("active", _active(penalty, u.reshape(nodes.shape))),
        zeta=on_control("zeta", multipliers.zeta if multipliers else None),
        w=on_control("w", multipliers.w if multipliers else None),
        lambda_a=on_control("lambda_a", multipliers.lambda_a if multipliers else None),
        lambda_b=on_control("lambda_b", multipliers.lambda_b if multipliers else None),
        _others=space.region_fields
        | _of_cases(space, [_fields(*pair) for pair in zip(space.members, views, strict=True)]),
        _series=_series(space, views, listing),
    )


def _on_the_reach(parts: Parts) -> str:
    """Where the user set no count, and not all candidates could be on at once."""
    wanted, nodes, spec = parts.cost.count, parts.discretization.model.nodes, parts.spec
    if not (wanted and spec.aim and spec.actuators and spec.actuators.count is None):
        return ""
    told = (
        f" This holds among designs of at most {wanted.most} actuators, the most that can be sized."
    )
    return told * (wanted.most < nodes.comm.allreduce(len(nodes.weights)))


def _view(member: Member, whole: Iterate, listing: Listing, *, is_lean: bool) -> View:
    space, states = member.space, member.block.states
    z = whole.state[states]
    own = Iterate(member.block.control(whole.control), z, z, whole.adjoint[states], np.empty(0))
    if space.horizon is None:
        return steady_view(space, own, listing.density)
    return timed_view(space, space.horizon, own, listing.density, is_lean=is_lean)


def _facts(member: Member, view: View, whole: Iterate) -> dict[str, Any]:
    """Those that a case has of its own."""
    space = member.space
    misfit = space.cost_at_zero + space.model.fit_change(whole.state[member.block.states])
    error = max(2 * misfit, 0.0) ** 0.5
    return {
        "weight": member.weight,
        "tracking_error": error,
        "control_total": space.model.nodes.integral(member.block.control(whole.control)),
        "state_min": view.state_range[0],
        "state_max": view.state_range[1],
        "rms_error": error / space.weight**0.5 if space.weight else None,
        "max_error": view.max_error,
        "limit_violation": view.margins.violation,
    }


def _fields(member: Member, view: View) -> dict[str, Any]:
    own = {"control": view.control, "state": view.state, "adjoint": view.adjoint}
    return own | {"target": member.space.target, "limit_margin": view.margins.margin}


def _of_cases(space: Discretization, fields: list[dict[str, Any]]) -> dict[str, Function]:
    """Under their names in a file, but for what all cases share."""
    found = {}
    for member, own in zip(space.members, fields, strict=True) if space.members[0].name else ():
        for name, field in own.items():
            if field is not None and (
                name == "state" or any(each.get(name) is not field for each in fields)
            ):
                found[in_case(name, member.name)] = field
    return found


def _frame(names: list[str], frames: list[Any], k: int) -> dict[str, Function]:
    found = [frame(k) for frame in frames]
    return found[0] | {
        in_case(key, name): field
        for name, own in zip(names, found, strict=True)
        if name
        for key, field in own.items()
    }


def _series(space: Discretization, views: list[View], listing: Listing) -> Series | None:
    if (horizon := space.horizon) is None:
        return None
    names = [member.name for member in space.members]
    frame = partial(_frame, names, [view.frame for view in views])
    of_cases = {name: each for name, each in zip(names, listing.schedules, strict=True) if name}
    return Series(
        horizon.steps.times, frame, listing.schedules[0], horizon.timing == "initial", of_cases
    )


def _active(penalty: PowerLaw, rows: Floats) -> Floats:
    """±1 where a bound is met, at any time."""
    above = ((rows >= penalty.upper) & (rows > 0)).any(axis=0)
    return np.where(above, 1.0, -1.0 * ((rows <= penalty.lower) & (rows < 0)).any(axis=0)) + 0.0
