"""Runs a method from its start, or from the journal's snapshot, to a certified outcome."""

from dataclasses import replace

from femdca._arrays import Floats
from femdca._solvers.auto import globally
from femdca._solvers.iterate import evaluate
from femdca._solvers.journal import Snapshot
from femdca._solvers.stages import Outcome, Stages


def outcome_of(stages: Stages, start: Floats | None) -> Outcome:
    objective, is_auto = stages.objective, stages.settings.method == "auto"
    if objective.gradient_term is None:
        if is_auto:
            return globally(stages, start)
        outcome = _locally(stages, start)
        return replace(outcome, bound=stages.certify(outcome.iterate))
    outcome = _locally(stages, start)
    if is_auto and objective.value(outcome.iterate) > 0:
        return replace(outcome, iterate=objective.zero)
    return outcome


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
