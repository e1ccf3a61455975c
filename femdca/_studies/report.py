"""Builds the `Result` of a solve."""

from dataclasses import asdict

import numpy as np

from femdca import _stack
from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.penalty import is_mixed_region, mixed_nodes
from femdca._problem.problem import Parts, plain
from femdca._results.result import Result
from femdca._solvers.stages import Outcome, Stages
from femdca._studies import verdict


def result_of(parts: Parts, stages: Stages, outcome: Outcome, pde_solves: int) -> Result:
    space, penalty, objective = parts.discretization, parts.penalty, stages.objective
    journal, iterate, bound = stages.journal, outcome.iterate, outcome.bound
    nodes, comm, u = space.model.nodes, space.model.comm, iterate.control
    at_zero, fit_change = space.cost_at_zero, space.model.fit_change(iterate.state)
    control_dofs, control_measure = comm.allreduce(len(u)), nodes.integral(np.ones_like(u))
    multipliers = objective.multipliers(iterate, outcome.regularised)

    notes = verdict.stuck_at_zero(stages, outcome) + verdict.too_coarse(stages, outcome)
    relaxed = None if outcome.relaxed is None else outcome.relaxed.control
    mixed, mixed_measure, mixed_region = None, None, False
    if relaxed is not None:
        mixed = mixed_nodes(penalty, relaxed).astype(float)
        mixed_measure = nodes.integral(mixed)
        if is_mixed_region(count(comm, mixed), control_dofs) and outcome.converged:
            mixed_region = count(comm, u) > 0
            notes += [verdict.mixed_region(mixed_measure / control_measure)] * mixed_region

    def on_control(name: str, values: Floats | None) -> object:
        return None if values is None else space.controls.function(name, values)

    solver = asdict(stages.settings) | {"max_iterations": journal.max_iterations}
    del solver["acceptable"], solver["relaxation_gap"]
    topology = space.mesh.topology
    return Result(
        status=verdict.status(stages, outcome),
        message=verdict.sentence(stages, outcome),
        notes=tuple(notes),
        method=stages.settings.method,
        cost=at_zero + (fit_change + objective.control_cost(u)),
        cost_at_zero=at_zero,
        lower_bound=None if bound is None else at_zero + bound.floor,
        gap=None if bound is None else bound.gap,
        residual=objective.residual(iterate, outcome.regularised.majorant(u)),
        tracking_error=max(2 * (at_zero + fit_change), 0.0) ** 0.5,
        beta=penalty.beta,
        beta_max=objective.beta_max,
        delta=multipliers.delta if multipliers else None,
        control_dofs=control_dofs,
        zero_count=count(comm, u == 0),
        cells=topology.index_map(topology.dim).size_global,
        domain_measure=space.domain_measure,
        control_measure=control_measure,
        support_measure=nodes.integral((u != 0).astype(float)),
        mixed_measure=mixed_measure,
        mixed_region=mixed_region,
        dca_iterations=sum(row.stage == "dca" for row in journal.history),
        newton_iterations=journal.newton_iterations,
        pde_solves=pde_solves,
        seconds=journal.seconds,
        ranks=comm.size,
        problem=plain(parts.given | {"solver": solver}),
        versions=_stack.versions(),
        history=tuple(journal.history),
        control=on_control("control", u),
        state=space.states.state(iterate.state),
        adjoint=space.states.adjoint(iterate.adjoint),
        target=space.target,
        relaxed_control=on_control("relaxed_control", relaxed),
        mixed=on_control("mixed", mixed),
        active=on_control("active", np.sign(u) * ((u <= penalty.lower) | (u >= penalty.upper))),
        zeta=on_control("zeta", multipliers.zeta if multipliers else None),
        w=on_control("w", multipliers.w if multipliers else None),
        lambda_a=on_control("lambda_a", multipliers.lambda_a if multipliers else None),
        lambda_b=on_control("lambda_b", multipliers.lambda_b if multipliers else None),
        _regions=space.region_fields,
    )
