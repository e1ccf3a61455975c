"""The default method: relax, round, and finish with DCA."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.envelope import knee, mixed_nodes
from femdca._penalties.regularised import Huber
from femdca._solvers.certificate import Bound, bound_at, tightened, zero_is_optimal
from femdca._solvers.exchange import round_by_exchange
from femdca._solvers.journal import Snapshot
from femdca._solvers.model import Iterate, evaluate, with_dual
from femdca._solvers.relaxation import Start
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.run import Outcome, Run

_FEW_MIXED_NODES = 300
_OTHER_CURVES = 3
_FAR = 1e-3  # a gap that no other rounding to κ will close
_SHARP = (math.inf,)


def globally(run: Run, start: Floats | None) -> Outcome:
    objective, model, resumed = run.objective, run.objective.model, run.journal.snapshot
    nothing = Outcome(objective.zero, Huber(objective.cost, math.inf), converged=True)
    if zero_is_optimal(objective):
        return replace(nothing, bound=Bound(0.0, 0.0), relaxed=objective.zero)
    if resumed and resumed.relaxed is not None and resumed.dual is not None:
        found = Start(with_dual(model, resumed.relaxed, resumed.dual), resumed.proximal)
        run.memory.relaxed = found
    else:
        found = run.relaxation_start(start)
    u, solved = resumed.control if resumed else None, True
    is_new = u is None
    if u is None:
        found, solved = run.relax(found, run.settings.relaxation_gap, resumable=True)
        u = sum_up_rounding(model, objective.cost, found.iterate.control)
    relaxed = found.iterate
    known = Snapshot(None, (), relaxed.control, relaxed.dual, found.proximal) if solved else None
    finished = run.descend(evaluate(model, u, relaxed), _SHARP, known, rounded=is_new)
    best = _bounded(run, finished, relaxed)
    if not _is_within(best, run.settings.gap):
        best = _try_others(run, best, found, start)
    if objective.value(best.iterate) > 0:
        best = replace(_bounded(run, nothing, relaxed), converged=best.converged)
    return replace(best, converged=best.converged and solved and not run.journal.interrupted)


def _try_others(run: Run, best: Outcome, found: Start, start: Floats | None) -> Outcome:
    """On a mesh that is coarse for the problem, one rounding may be far from the best control."""
    objective, model, settings = run.objective, run.objective.model, run.settings
    few = count(model.comm, mixed_nodes(objective.cost, found.iterate.control)) <= _FEW_MIXED_NODES
    if few and not run.journal.exhausted():
        found, _ = run.relax(found, settings.relaxation_gap / 100, resumable=False)
        best = _bounded(run, best, found.iterate)
    relaxed = found.iterate
    for candidates, gap in (
        (_other_roundings(run, relaxed, few), settings.gap),
        (_weaker_controls(run, relaxed.control, start), max(settings.gap, _FAR)),
    ):
        while not (_is_within(best, gap) or run.journal.exhausted()):
            u, gammas = next(candidates, (None, ()))
            if u is None:
                break
            other = run.descend(evaluate(model, u, relaxed), gammas, None, rounded=True)
            value = objective.value(best.iterate)
            # It must win by more than rounding, or the choice would vary with the number of ranks.
            if objective.value(other.iterate) < value - 1e-10 * abs(value):
                best = _bounded(run, other, relaxed)
    return best


def _other_roundings(
    run: Run, relaxed: Iterate, few: bool
) -> Iterator[tuple[Floats, tuple[float, ...]]]:
    if few:
        yield round_by_exchange(run.objective, relaxed), _SHARP
        return
    for curve in range(1, 1 + _OTHER_CURVES):
        yield (
            sum_up_rounding(run.objective.model, run.objective.cost, relaxed.control, curve),
            _SHARP,
        )


def _weaker_controls(
    run: Run, relaxed: Floats, start: Floats | None
) -> Iterator[tuple[Floats, tuple[float, ...]]]:
    """Where one node at κ does far too much, the best control lies below κ: let DCA find it."""
    cost, ones = run.objective.cost, np.ones_like(relaxed)
    if start is not None:
        yield start, _SHARP
    yield relaxed, _SHARP
    for share in (1 / 4, 1 / 16):
        lower, upper = (side * share * knee(cost, side) for side in (-ones, ones))
        yield (
            sum_up_rounding(run.objective.model, replace(cost, lower=lower, upper=upper), relaxed),
            _SHARP,
        )
    yield run.unpenalised().control, _SHARP
    yield relaxed, run.rising_gammas(relaxed)


def _is_within(outcome: Outcome, gap: float) -> bool:
    return outcome.bound is not None and outcome.bound.gap <= gap


def _bounded(run: Run, outcome: Outcome, relaxed: Iterate) -> Outcome:
    bound = bound_at(run.objective, outcome.iterate, outcome.iterate)
    if bound.gap > run.settings.gap:
        bound = tightened(run.objective, bound, outcome.iterate, relaxed)
    return replace(outcome, bound=bound, relaxed=relaxed)
