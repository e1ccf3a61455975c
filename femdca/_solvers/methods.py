"""Chooses the method for a problem, and runs it to a certified outcome."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._penalties.penalty import shares_on
from femdca._solvers import auto, constrained, relaxation
from femdca._solvers.audit import audited
from femdca._solvers.bound import Bound
from femdca._solvers.branching import branch
from femdca._solvers.certificate import Witness, bound_at
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.nonlinear import field as nonlinear_field
from femdca._solvers.objective import Objective
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.stages import Outcome, Relaxed, Stages
from femdca._solvers.timed import field
from femdca._solvers.timed import relaxation as timed_relaxation
from femdca._solvers.timed.objective import TimedObjective


def outcome_of(stages: Stages, start: Floats | None) -> Outcome:
    """From `start`, or from the monitor's snapshot if it has one."""
    return audited(stages, _unaudited(stages, start))


def _unaudited(stages: Stages, start: Floats | None) -> Outcome:
    objective, is_auto = stages.objective, stages.settings.method == "auto"
    if objective.count is not None:
        # SciPy takes half a second to load.
        from femdca._solvers.counts import driver

        return driver.minimise(stages, start)
    if isinstance(objective, TimedObjective):
        return field.outcome_of(stages, start)
    if objective.curve is not None:
        return nonlinear_field.outcome_of(stages, start, _unaudited)
    for z in stages.monitor.snapshot.states() if stages.monitor.snapshot else ():
        if objective.subspace.room:
            objective.subspace.learn(z, above=1e-3, resolution=0.0)
    if objective.gradient_term is not None:
        outcome = _locally(stages, start)
        is_worse = is_auto and objective.value(outcome.iterate) > 0
        return replace(outcome, iterate=objective.zero) if is_worse else outcome
    if not is_auto:
        outcome = _locally(stages, start)
        if objective.breach(outcome.iterate) > 1:
            _, least = constrained.relaxed(stages, recorded=False)
            return least if least.infeasible else replace(outcome, converged=False)
        return replace(outcome, bound=certify(stages, outcome.iterate))
    if objective.zero_is_optimal:
        zero, sharp = objective.zero, objective.penalty.regularised(math.inf)
        return Outcome(
            zero, sharp, True, objective.bound(0.0, 0.0), relaxed=Relaxed.of(objective, zero)
        )
    return constrained.globally(stages) if objective.constraints else auto.globally(stages, start)


def certify(stages: Stages, iterate: Iterate) -> Bound:
    """For any admissible control."""
    objective = stages.objective
    if (is_timed := isinstance(objective, TimedObjective)) or objective.curve is not None:
        found, validity = (field.certify if is_timed else nonlinear_field.certified)(
            stages, iterate
        )
        if found is None or (validity is not None and not validity.is_global):
            return objective.bound(objective.value(iterate), math.inf)
        return found
    if objective.zero_is_optimal:
        value = max(objective.value(iterate), 0.0)
        return objective.bound(value, value)
    if objective.constraints:
        return constrained.relaxed(stages, recorded=False)[0].bound(iterate)
    bound, gap = bound_at(objective, iterate, iterate), stages.settings.gap
    if objective.is_within(bound, gap) or stages.monitor.cancelled():
        return bound
    witness = Witness(objective, stages.relax_quietly(stages.settings.relaxation_gap).iterate)
    bound = witness.tighten(bound, iterate)
    if objective.is_within(bound, gap) or stages.monitor.cancelled():
        return bound
    # No proof can succeed for a control that a plain rounding beats.
    u = witness.relaxed.control
    u = sum_up_rounding(objective.model.nodes, u, objective.penalty.knee(u))
    rival = objective.value(evaluate(objective.model, u, witness.relaxed))
    is_beaten = objective.value(iterate) - rival > gap * bound.possible
    branched = None if is_beaten else branch(witness, iterate, gap)
    return branched.tighten(objective, bound, iterate) if branched else bound


class Outline(NamedTuple):
    """Of a relaxed solution."""

    on: Floats  # the share of each place that rounding switches on, at some time
    fit: float  # less T(y₀)


def outline(stages: Stages, gap: float) -> Outline:
    objective = stages.objective
    if isinstance(objective, TimedObjective):
        found = timed_relaxation.relaxed(stages, None, gap, recorded=False)
        u, on = found.control.whole(), np.empty(len(objective.model.nodes.weights))
        for places, cost, _ in objective.parts():
            on[places] = np.minimum(
                shares_on(cost, u[:, places])
                .reshape(objective.layers, -1, len(on[places]))
                .max(axis=1)
                .sum(axis=0),
                1.0,
            )
        return Outline(on, found.fit)
    if objective.constraints is None:
        relaxed = stages.relax_quietly(gap).iterate
    else:
        relaxed = stages.relax_from_inside(10 * gap, recorded=False)[0].iterate
    size = np.abs(relaxed.control)
    whole = np.maximum(objective.penalty.knee(relaxed.control), size)
    on = np.divide(size, whole, out=np.zeros_like(size), where=size > 0)
    return Outline(on, objective.model.fit_change(relaxed.state))


def coarser(objective: Objective) -> Objective | None:
    if not isinstance(objective, TimedObjective):
        return relaxation.coarser(objective)
    found = objective.coarser()
    return found and found[0]


def _locally(stages: Stages, start: Floats | None) -> Outcome:
    objective, resumed = stages.objective, stages.monitor.snapshot
    u = resumed.control if resumed else start
    iterate = stages.unpenalised() if u is None else evaluate(objective.model, u, objective.zero)
    if resumed:
        gammas = resumed.gammas
    elif stages.settings.method == "auto":
        gammas = stages.rising_gammas(iterate.control)
    else:
        gammas = (stages.settings.gamma,)
    return stages.descend(iterate, gammas, Snapshot())
