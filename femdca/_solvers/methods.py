"""Chooses the method for a problem, and runs it to a certified outcome."""

import math
from dataclasses import replace

from femdca._arrays import Floats
from femdca._solvers import auto, constrained, counted
from femdca._solvers.bound import Bound
from femdca._solvers.branching import branch
from femdca._solvers.certificate import Witness, bound_at
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.journal import Snapshot
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.stages import Outcome, Stages


def outcome_of(stages: Stages, start: Floats | None) -> Outcome:
    """From `start`, or from the journal's snapshot if it has one."""
    objective, is_auto = stages.objective, stages.settings.method == "auto"
    for z in stages.journal.snapshot.states() if stages.journal.snapshot else ():
        if objective.subspace.room:
            objective.subspace.learn(z, above=1e-3, resolution=0.0)
    if objective.count is not None:
        return counted.globally(stages, objective.count, start)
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
        return Outcome(zero, sharp, True, objective.bound(0.0, 0.0), relaxed=zero)
    return constrained.globally(stages) if objective.constraints else auto.globally(stages, start)


def certify(stages: Stages, iterate: Iterate) -> Bound:
    """For any admissible control."""
    objective = stages.objective
    if objective.zero_is_optimal:
        value = max(objective.value(iterate), 0.0)
        return objective.bound(value, value)
    if objective.constraints:
        return constrained.relaxed(stages, recorded=False)[0].bound(iterate)
    bound, gap = bound_at(objective, iterate, iterate), stages.settings.gap
    if objective.is_within(bound, gap) or stages.journal.cancelled():
        return bound
    witness = Witness(objective, stages.relax_quietly(stages.settings.relaxation_gap).iterate)
    bound = witness.tighten(bound, iterate)
    if objective.is_within(bound, gap) or stages.journal.cancelled():
        return bound
    # No proof can succeed for a control that a plain rounding beats.
    u = witness.relaxed.control
    u = sum_up_rounding(objective.model.nodes, u, objective.penalty.knee(u))
    rival = objective.value(evaluate(objective.model, u, witness.relaxed))
    is_beaten = objective.value(iterate) - rival > gap * bound.possible
    branched = None if is_beaten else branch(witness, iterate, gap)
    return branched.tighten(objective, bound, iterate) if branched else bound


def _locally(stages: Stages, start: Floats | None) -> Outcome:
    objective, resumed = stages.objective, stages.journal.snapshot
    u = resumed.control if resumed else start
    iterate = stages.unpenalised() if u is None else evaluate(objective.model, u, objective.zero)
    if resumed:
        gammas = resumed.gammas
    elif stages.settings.method == "auto":
        gammas = stages.rising_gammas(iterate.control)
    else:
        gammas = (stages.settings.gamma,)
    return stages.descend(iterate, gammas, Snapshot())
