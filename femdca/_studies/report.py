"""Builds the `Result` of a solve."""

import math

import numpy as np
from dolfinx.fem import Function

from femdca import _stack
from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._mesh.nodes import function, place_of_largest
from femdca._parallel import count, largest, smallest
from femdca._penalties.penalty import is_mixed_region, mixed_nodes
from femdca._problem.arguments import plain
from femdca._problem.discretization import Discretization
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._results.rows import SensorRow, actuator_rows
from femdca._solvers.stages import Outcome, Stages
from femdca._studies import advice, verdict

_SOLVER_KEYS = "method", "gap", "gamma", "epsilon", "tolerance"


def result_of(parts: Parts, stages: Stages, outcome: Outcome, pde_solves: int) -> Result:
    space, penalty, objective = parts.discretization, parts.penalty, stages.objective
    journal, iterate, bound = stages.journal, outcome.iterate, outcome.bound
    nodes, comm, u = space.model.nodes, space.model.comm, iterate.control
    at_zero, fit_change = space.cost_at_zero, space.model.fit_change(iterate.state)
    control_dofs, control_measure = comm.allreduce(len(u)), space.controls.measure(nodes.weights)
    (control, found), state = space.controls.shown(u, nodes.weights), space.state(iterate.state)
    tracking_error = max(2 * (at_zero + fit_change), 0.0) ** 0.5
    margin, violation, how_broken = _limits(space, state)
    relaxed = None if outcome.relaxed is None else outcome.relaxed.control
    mixed = None if relaxed is None else mixed_nodes(penalty, relaxed).astype(float)
    mixed_measure = None if mixed is None else nodes.integral(mixed)
    mixed_region = mixed is not None and is_mixed_region(count(comm, mixed), control_dofs)
    mixed_region = mixed_region and outcome.converged and len(found.strengths) > 0

    notes, multipliers = [*space.notes, *advice.on_doing_nothing(stages, outcome, penalty)], None
    if objective.count is None:
        multipliers = objective.multipliers(iterate, outcome.regularised)
        share = mixed_measure / control_measure if mixed_region and mixed_measure else None
        notes += advice.on_a_field(stages, outcome, found, share)
    else:
        notes += advice.on_a_count(stages, outcome, found)

    def on_control(name: str, values: Floats | None) -> object:
        if values is None or not isinstance(space.controls, ControlField):
            return None
        return space.controls.function(name, values)

    solver = {key: getattr(stages.settings, key) for key in _SOLVER_KEYS}
    solver |= {"max_iterations": journal.max_iterations, "time_limit": journal.time_limit}
    topology = space.mesh.topology
    return Result(
        status=verdict.status(stages, outcome),
        message=verdict.sentence(stages, outcome, how_broken),
        notes=tuple(notes),
        method=stages.settings.method,
        cost=max(at_zero + (fit_change + objective.control_cost(u)), 0.0),
        cost_at_zero=at_zero,
        lower_bound=None if bound is None else max(at_zero + bound.floor, 0.0),
        gap=None if bound is None else bound.gap,
        residual=objective.residual(iterate, outcome.regularised.majorant(u)),
        tracking_error=tracking_error,
        beta=penalty.beta,
        beta_max=objective.beta_max if objective.admits_zero else math.inf,
        delta=multipliers.delta if multipliers else None,
        control_dofs=control_dofs,
        zero_count=count(comm, u == 0),
        cells=topology.index_map(topology.dim).size_global,
        domain_measure=space.domain_measure,
        control_measure=control_measure,
        support_measure=float(found.measures.sum()),
        mixed_measure=mixed_measure,
        mixed_region=mixed_region,
        actuator_count=len(found.strengths),
        control_total=nodes.integral(u),
        state_min=smallest(comm, state.x.array),
        state_max=largest(comm, state.x.array),
        rms_error=tracking_error / space.weight**0.5 if space.weight else None,
        max_error=space.observation.largest_error(state),
        cost_gap=None if bound is None else bound.cost_gap,
        limit_violation=violation,
        zero_allowed=objective.admits_zero,
        dca_iterations=sum(row.stage == "dca" for row in journal.history),
        newton_iterations=journal.newton_iterations,
        pde_solves=pde_solves,
        seconds=journal.seconds,
        ranks=comm.size,
        problem=plain(parts.given | {"solver": solver}),
        versions=_stack.versions(),
        history=tuple(journal.history),
        actuators=actuator_rows(found),
        sensors=_sensor_rows(space, state),
        control=control,
        state=state,
        adjoint=space.states.adjoint(iterate.adjoint),
        target=space.target,
        relaxed_control=on_control("relaxed_control", relaxed),
        mixed=on_control("mixed", mixed),
        active=on_control("active", np.sign(u) * ((u <= penalty.lower) | (u >= penalty.upper))),
        zeta=on_control("zeta", multipliers.zeta if multipliers else None),
        w=on_control("w", multipliers.w if multipliers else None),
        lambda_a=on_control("lambda_a", multipliers.lambda_a if multipliers else None),
        lambda_b=on_control("lambda_b", multipliers.lambda_b if multipliers else None),
        limit_margin=margin,
        _regions=space.region_fields,
    )


def _limits(space: Discretization, state: Function) -> tuple[Function | None, float | None, str]:
    """The room to the limits, their largest violation, and words for that."""
    if space.limits is None:
        return None, None, ""
    (lower, upper), nodal = space.limits, state.function_space
    y = state.x.array[: len(lower)]
    room = np.minimum(y - lower, upper - y)
    violation = max(largest(space.model.comm, -room), 0.0) + 0.0
    told = (
        f"breaks them by {violation:.4g}, at {place_of_largest(nodal, -room)}" if violation else ""
    )
    margin = function(nodal, "limit_margin", np.where(np.isinf(room), np.nan, room))
    return margin, violation, told


def _sensor_rows(space: Discretization, state: Function) -> tuple[SensorRow, ...]:
    if (sensors := space.observation.sensors) is None:
        return ()
    given, found = sensors.points, sensors.readings(state)
    table = np.column_stack([given.x, given.values, found, found - given.values, given.weights])
    return tuple(SensorRow(*row) for row in table.tolist())
