"""The one driver for a field.

    minimise  J(u) = fit(Su) + Σ mᵢ g(uᵢ)  under the constraints

It relaxes g to its convex envelope g**, rounds the solution, descends from there by DCA, and
certifies the best design by the relaxation's dual point, whose value lies below every cost.
"""

import math
from dataclasses import fields, replace
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._solvers.certificate import Floor
from femdca._solvers.fields import ties
from femdca._solvers.fields.by_interior import InteriorSolver
from femdca._solvers.fields.by_linearising import LinearisingSolver
from femdca._solvers.fields.by_newton import NewtonSolver
from femdca._solvers.fields.by_quasi_newton import QuasiNewtonSolver
from femdca._solvers.fields.solver import FieldSolver
from femdca._solvers.incumbent import Incumbent, Rated
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Certified, Memory, Outcome, Relaxed, Stages
from femdca._solvers.timed.objective import TimedObjective

_LEAST_TIE_SECONDS = 10.0
_TRAJECTORIES = 300  # that Newton's subspace and its branching may hold


def solver_for(stages: Stages) -> FieldSolver:
    objective = stages.objective
    if isinstance(objective, TimedObjective):
        return QuasiNewtonSolver(stages)
    if objective.nonlinear_map is not None:
        return LinearisingSolver(stages, solver_for, partial(minimise, start=None))
    return InteriorSolver(stages) if objective.constraints else NewtonSolver(stages)


def minimise(stages: Stages, start: Floats | None) -> Outcome:
    """From `start`, or from the monitor's snapshot if it has one."""
    if (flat := _flattened(stages.objective)) is not None:
        outcome = minimise(replace(stages, objective=flat), start)
        return _unflattened(stages.objective, flat, outcome)
    objective, solver = stages.objective, solver_for(stages)
    if stages.settings.method != "auto" or objective.gradient_term is not None:
        return _locally(solver, start)
    has_start = start is not None or stages.monitor.best is not None
    if objective.zero_is_optimal and not (objective.nonlinear_map and has_start):
        nothing = Relaxed(*np.zeros((2, len(objective.model.nodes.weights))))
        outcome = _outcome(stages, Rated.of(objective, objective.zero), math.inf)
        return replace(outcome, relaxed=nothing).with_proof(certify(stages, objective.zero))
    return _weakened(stages, _with_branching(stages, _globally(solver, start)))


def certify(stages: Stages, iterate: Iterate) -> Certified:
    """For any control that keeps the constraints."""
    stages = replace(stages, objective=_flattened(stages.objective) or stages.objective)
    if stages.objective.zero_is_optimal:
        return Floor.at_zero(stages.objective).under(stages.objective, iterate)
    return solver_for(stages).certify(iterate)


def _globally[T](solver: FieldSolver[T], start: Floats | None) -> Outcome:
    stages, objective, monitor = solver.stages, solver.stages.objective, solver.stages.monitor
    earlier, relaxation = monitor.best, solver.relax(start, recorded=True)
    incumbent, monitor.standby = Incumbent(monitor, solver.rated(None)), relaxation.snapshot

    def offer(design: Rated[T] | None) -> None:
        if design is not None and incumbent.offer(design) and design.is_admissible:
            monitor.best = partial(solver.control_of, design.design)

    offer(earlier and solver.rated(earlier()))
    for design in relaxation.designs(lambda: incumbent.best):
        offer(design)
        best = incumbent.best
        if monitor.exhausted() or (best.is_admissible and relaxation.is_within_gap(best)):
            break
    offer(None if monitor.exhausted() else relaxation.polished(incumbent.best))

    found = solver.finished(incumbent.best)
    outcome = _outcome(stages, found, math.inf)
    outcome = replace(outcome, multipliers=outcome.multipliers or relaxation.multipliers)
    if not found.is_admissible:
        least = relaxation.least_violation
        return replace(outcome, converged=least is not None, least_violation=least)
    bound, _ = proof = relaxation.certified(found.design)
    is_open = not objective.is_within(bound, stages.settings.gap)
    is_cut_short = monitor.interrupted or (is_open and monitor.exhausted())
    converged = found.converged and not is_cut_short and relaxation.is_solved(bound)
    return replace(outcome, converged=converged, relaxed=relaxation.summary()).with_proof(proof)


def _weakened(stages: Stages, outcome: Outcome) -> Outcome:
    """Where only the objective counts and many controls tie, the one of least strength."""
    objective, monitor, design, bound = (
        stages.objective,
        stages.monitor,
        outcome.iterate,
        outcome.bound,
    )
    if bound is None or monitor.exhausted() or not objective.is_within(bound, stages.settings.gap):
        return outcome
    room = stages.settings.gap * min(bound.possible, objective.leeway * bound.cost) - bound.slack
    if (weakest := ties.least_strength(objective, design, outcome.multipliers, room / 2)) is None:
        return outcome
    # It may take as long again as the solve did; a design that is not weaker by then is dropped.
    end = monitor.seconds + max(monitor.seconds, _LEAST_TIE_SECONDS)
    quiet = monitor.quiet(0.0)
    quiet.stop = lambda: monitor.cancelled() or monitor.seconds > end
    inner = Stages(replace(weakest, cancelled=quiet.cancelled), stages.settings, quiet, Memory())
    found = objective.evaluate(
        minimise(inner.with_settings(gap=1e-3, relaxation_gap=1e-3), None).iterate.control
    )
    monitor.newton_iterations += inner.monitor.newton_iterations
    inner.monitor.close()
    assert found is not None
    other, _ = Floor(bound.floor).under(objective, found)
    if objective.breach(found) > 1 or not objective.is_within(other, stages.settings.gap):
        return outcome
    if not weakest.control_cost(found.control) < 0.999 * weakest.control_cost(design.control):
        return outcome
    found = replace(design, control=found.control, state=found.state)
    return replace(outcome, iterate=found, bound=other, relaxed=None)


def _steady(objective: Objective) -> Objective:
    return Objective(**{each.name: getattr(objective, each.name) for each in fields(Objective)})


def _flattened(objective: Objective) -> Objective | None:
    """With each value as a place of its own, where interior points can then take the rows."""
    limits, nodes = objective.constraints, objective.model.nodes
    if not (isinstance(objective, TimedObjective) and limits and limits.rows):
        return None
    is_separable = objective.layers == nodes.slots and objective.nonlinear_map is None
    if not is_separable:
        return None
    weights, points = np.tile(nodes.weights, nodes.slots), np.tile(nodes.points, (nodes.slots, 1))
    flat = replace(nodes, weights=weights, points=points, slots=1)
    steady = replace(
        _steady(objective),
        model=replace(objective.model, nodes=flat),
        penalty=objective.penalty.mapped(lambda each: np.broadcast_to(each, nodes.shape).ravel()),
        constraints=limits.on(flat),
    )
    is_suited = (
        steady.model.levels.coupled or steady.constrained(steady.penalty.envelope()).suits_lumps
    )
    return steady if is_suited else None


def _unflattened(objective: Objective, flat: Objective, outcome: Outcome) -> Outcome:
    shape, relaxed = objective.model.nodes.shape, outcome.relaxed
    means = relaxed and Relaxed(*(each.reshape(shape).mean(axis=0) for each in relaxed))
    residual = flat.residual_of(outcome.iterate, outcome.regularised)
    return replace(outcome, relaxed=means, residual=residual)


def _with_branching(stages: Stages, outcome: Outcome) -> Outcome:
    """A control that is constant in time is a steady one, so Newton's solver may prove more."""
    timed, monitor = stages.objective, stages.monitor
    if not isinstance(timed, TimedObjective) or timed.model.nodes.slots > 1:
        return outcome
    needed = 8 * _TRAJECTORIES * monitor.comm.allreduce(len(outcome.iterate.state))
    if (
        timed.nonlinear_map
        or timed.constraints
        or needed > timed.spare_bytes
        or stages.settings.is_trial
    ):
        return outcome
    if timed.is_within(outcome.bound, stages.settings.gap) or monitor.exhausted():
        return outcome
    assert outcome.relaxed is not None and outcome.bound is not None
    steady = _steady(timed)
    monitor.snapshot, standby = None, monitor.standby
    solver = NewtonSolver(replace(stages, objective=steady), is_resumable=False)
    other = _globally(solver, outcome.relaxed.control)
    monitor.standby = standby
    known, _ = Floor(outcome.bound.floor).under(steady, other.iterate)
    assert known is not None and other.bound is not None
    return replace(other, bound=known.tighter(other.bound))


def _locally[T](solver: FieldSolver[T], start: Floats | None) -> Outcome:
    stages, objective, resumed = (
        solver.stages,
        solver.stages.objective,
        solver.stages.monitor.snapshot,
    )
    is_auto, gamma = stages.settings.method == "auto", stages.settings.gamma
    gammas = (resumed and resumed.gammas) or (None if is_auto else (gamma,))
    found = solver.descend(resumed.control if resumed else start, gammas)
    found = replace(found, converged=found.converged and not stages.monitor.interrupted)
    if is_auto:
        incumbent, earlier = Incumbent(stages.monitor, found), stages.monitor.best
        incumbent.offer(replace(solver.rated(None), converged=found.converged))
        if earlier is not None:
            incumbent.offer(replace(solver.rated(earlier()), converged=found.converged))
        found = incumbent.best
    outcome = _outcome(stages, solver.finished(found), gammas[-1] if gammas else math.inf)
    if objective.gradient_term is not None:
        return outcome
    if found.is_admissible:
        return outcome.with_proof(certify(stages, outcome.iterate))
    relaxation = solver.relax(None, recorded=False)
    if relaxation.least_violation is None:
        return replace(outcome, converged=False)
    nearest = solver.finished(next(relaxation.designs(lambda: found)))
    outcome = _outcome(stages, nearest, math.inf)
    return replace(outcome, converged=True, least_violation=relaxation.least_violation)


def _outcome(stages: Stages, found: Rated[Iterate], gamma: float) -> Outcome:
    outcome = Outcome(found.design, stages.regularised(gamma), found.converged)
    return replace(outcome, residual=found.residual, multipliers=found.design.multipliers)
