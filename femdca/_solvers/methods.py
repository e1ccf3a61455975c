"""Runs a method from its start, or from the journal's snapshot, to a certified outcome."""

from dataclasses import replace

from femdca._arrays import Floats
from femdca._solvers.auto import globally
from femdca._solvers.certificate import Bound, bound_at, tightened, zero_is_optimal
from femdca._solvers.journal import Snapshot
from femdca._solvers.model import Iterate, evaluate
from femdca._solvers.relaxation import Start, relax
from femdca._solvers.run import Outcome, Run


def outcome_of(run: Run, start: Floats | None) -> Outcome:
    objective, is_auto = run.objective, run.settings.method == "auto"
    if objective.stiffness is None:
        if is_auto:
            return globally(run, start)
        outcome = _locally(run, start)
        return replace(outcome, bound=certify(run, outcome.iterate))
    outcome = _locally(run, start)
    if is_auto and objective.value(outcome.iterate) > 0:
        return replace(outcome, iterate=objective.zero)
    return outcome


def _locally(run: Run, start: Floats | None) -> Outcome:
    objective, resumed = run.objective, run.journal.snapshot
    u = resumed.control if resumed else start
    iterate = run.unpenalised() if u is None else evaluate(objective.model, u, objective.zero)
    if resumed:
        gammas = resumed.gammas
    elif run.settings.method == "auto":
        gammas = run.rising_gammas(iterate.control)
    else:
        gammas = (run.settings.gamma,)
    return run.descend(iterate, gammas, Snapshot())


def certify(run: Run, iterate: Iterate) -> Bound:
    """The bound at the iterate's own state or, if that is too weak, at the relaxation's."""
    objective = run.objective
    if zero_is_optimal(objective):
        return Bound(max(objective.value(iterate), 0.0), 0.0)
    bound = bound_at(objective, iterate, iterate)
    if bound.gap <= run.settings.gap or run.journal.cancelled():
        return bound
    best = None
    for step in relax(objective, run.relaxation_start(), run.settings.relaxation_gap):
        best = step if best is None or step.gap <= best.gap else best
        if run.journal.cancelled():
            break
    assert best is not None
    run.memory.relaxed = Start(best.newton.iterate, best.newton.proximal)
    run.journal.newton_iterations += step.newton.newton_steps
    return tightened(objective, bound, iterate, best.newton.iterate)
