"""Builds the `Result` of a solve."""

import math

import numpy as np

from femdca import _stack
from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._mesh.cells import cell_count
from femdca._parallel import count, total
from femdca._penalties.penalty import is_mixed_region
from femdca._penalties.power_law import PowerLaw
from femdca._problem.arguments import plain
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._solvers.stages import Outcome, Stages
from femdca._studies import advice, verdict
from femdca._studies.timed_view import timed_view
from femdca._studies.view import steady_view

_SOLVER_KEYS = "method", "gap", "gamma", "epsilon", "tolerance"


def result_of(parts: Parts, stages: Stages, outcome: Outcome, pde_solves: int) -> Result:
    space, penalty, objective = parts.discretization, parts.penalty, stages.objective
    monitor, iterate, bound = stages.monitor, outcome.iterate, outcome.bound
    nodes, comm, u = space.model.nodes, space.model.comm, iterate.control
    at_zero, fit_change = space.cost_at_zero, space.model.fit_change(iterate.state)
    weights, control_dofs = space.place_weights, comm.allreduce(len(u))
    control_measure, tracking_error = (
        space.controls.measure(weights),
        max(2 * (at_zero + fit_change), 0.0) ** 0.5,
    )
    if space.horizon is None:
        view = steady_view(space, iterate)
    else:
        view = timed_view(space, space.horizon, iterate, is_lean=stages.settings.is_trial)
    found, (relaxed, mixed) = view.found, outcome.relaxed or (None, None)
    mixed_measure = None if mixed is None else total(comm, weights @ mixed)
    mixed_region = mixed is not None and is_mixed_region(
        round(total(comm, mixed)), control_dofs // nodes.slots
    )
    mixed_region = mixed_region and outcome.converged and len(found.strengths) > 0

    notes, multipliers = [*space.notes, *advice.on_the_bound(outcome)], None
    notes += advice.on_doing_nothing(stages, outcome, penalty)
    if objective.count is None:
        multipliers = objective.dca_multipliers(iterate, outcome.regularised)
        # A control that was left as it was relaxed is smooth.
        is_off = ~u.reshape(nodes.shape).all(axis=0)
        is_speckled = mixed_region and mixed is not None and count(comm, is_off * mixed)
        share = mixed_measure / control_measure if is_speckled and mixed_measure else None
        notes += advice.on_a_field(stages, outcome, found, share)
    else:
        notes += advice.on_a_count(stages, outcome, found)
    if (residual := outcome.residual) is None:
        residual = objective.residual_of(iterate, outcome.regularised)

    def on_control(name: str, values: Floats | None) -> object:
        if values is None or not isinstance(space.controls, ControlField):
            return None
        return space.controls.function(name, values)

    solver = {key: getattr(stages.settings, key) for key in _SOLVER_KEYS}
    solver |= {"max_iterations": monitor.max_iterations, "time_limit": monitor.time_limit}
    valid, is_priced = outcome.validity, objective.count is None or objective.count.is_priced
    cost = is_priced * max(at_zero + (fit_change + objective.control_cost(u)), 0.0)
    return Result(
        status=verdict.status(stages, outcome),
        message=verdict.sentence(stages, outcome, view.margins.told),
        notes=tuple(notes),
        method=stages.settings.method,
        cost=cost,
        cost_at_zero=at_zero,
        lower_bound=None
        if bound is None
        else is_priced * min(max(at_zero + bound.floor, 0.0), cost),
        gap=None if bound is None else bound.gap,
        residual=residual,
        tracking_error=tracking_error,
        beta=penalty.beta,
        beta_max=objective.beta_max if objective.admits_zero else math.inf,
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
        control_total=nodes.integral(u),
        state_min=view.state_range[0],
        state_max=view.state_range[1],
        rms_error=tracking_error / space.weight**0.5 if space.weight else None,
        max_error=view.max_error,
        cost_gap=None if bound is None else bound.cost_gap,
        limit_violation=view.margins.violation,
        certified_range=(valid.low, valid.high) if valid and valid.low <= valid.high else None,
        zero_allowed=objective.admits_zero,
        dca_iterations=sum(row.stage == "dca" for row in monitor.history),
        newton_iterations=monitor.newton_iterations,
        pde_solves=pde_solves,
        seconds=monitor.seconds,
        ranks=comm.size,
        problem=plain(parts.spec.arguments | {"solver": solver}),
        versions=_stack.versions(),
        history=tuple(monitor.history),
        actuators=view.actuators,
        sensors=view.sensors,
        control=view.control,
        state=view.state,
        adjoint=view.adjoint,
        target=space.target,
        relaxed_control=on_control("relaxed_control", relaxed),
        mixed=on_control("mixed", mixed),
        active=on_control("active", _active(penalty, u.reshape(nodes.shape))),
        zeta=on_control("zeta", multipliers.zeta if multipliers else None),
        w=on_control("w", multipliers.w if multipliers else None),
        lambda_a=on_control("lambda_a", multipliers.lambda_a if multipliers else None),
        lambda_b=on_control("lambda_b", multipliers.lambda_b if multipliers else None),
        limit_margin=view.margins.margin,
        _regions=space.region_fields,
        _series=view.series,
    )


def _active(penalty: PowerLaw, rows: Floats) -> Floats:
    """±1 where a bound is met, at any time."""
    above = ((rows >= penalty.upper) & (rows > 0)).any(axis=0)
    return np.where(above, 1.0, -1.0 * ((rows <= penalty.lower) & (rows < 0)).any(axis=0)) + 0.0
