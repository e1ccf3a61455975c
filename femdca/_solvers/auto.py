"""The default method: relax, round, and finish with DCA."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.penalty import mixed_nodes
from femdca._solvers.certificate import Witness, bound_at
from femdca._solvers.exchange import round_by_exchange
from femdca._solvers.iterate import Iterate, evaluate, with_dual
from femdca._solvers.journal import Snapshot
from femdca._solvers.relaxation import Start
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.stages import Outcome, Stages

_FEW_MIXED_NODES = 300
_OTHER_CURVES = 3
_FAR = 1e-3  # a gap that no other rounding to κ will close
_SHARP = (math.inf,)


def globally(stages: Stages, start: Floats | None) -> Outcome:
    objective, model, resumed = stages.objective, stages.objective.model, stages.journal.snapshot
    nothing = Outcome(objective.zero, objective.penalty.regularised(math.inf), converged=True)
    if resumed and resumed.relaxed is not None and resumed.dual is not None:
        found = Start(with_dual(model, resumed.relaxed, resumed.dual), resumed.proximal)
        stages.memory.relaxed = found
    else:
        found = stages.relaxation_start(start)
    u, solved = resumed.control if resumed else None, True
    is_new = u is None
    if u is None:
        found, solved = stages.relax(found, stages.settings.relaxation_gap, resumable=True)
        u = _rounded(stages, found.iterate.control)
    relaxed = found.iterate
    known = Snapshot(None, (), relaxed.control, relaxed.dual, found.proximal) if solved else None
    finished = stages.descend(evaluate(model, u, relaxed), _SHARP, known, rounded=is_new)
    witness = Witness(objective, relaxed)
    best = _bounded(stages, finished, witness)
    if not objective.is_within(best.bound, stages.settings.gap):
        best = _try_others(stages, best, found, witness, start)
    if objective.value(best.iterate) > 0:
        best = replace(_bounded(stages, nothing, witness), converged=best.converged)
    return replace(best, converged=best.converged and solved and not stages.journal.interrupted)


def _try_others(
    stages: Stages, best: Outcome, found: Start, witness: Witness, start: Floats | None
) -> Outcome:
    """On a mesh that is coarse for the problem, one rounding may be far from the best control."""
    objective, model, settings = stages.objective, stages.objective.model, stages.settings
    few = (
        count(model.comm, mixed_nodes(objective.penalty, found.iterate.control)) <= _FEW_MIXED_NODES
    )
    if few and not stages.journal.exhausted():
        found, _ = stages.relax(found, settings.relaxation_gap / 100, resumable=False)
        witness = Witness(objective, found.iterate)
        best = _bounded(stages, best, witness)
    relaxed = found.iterate
    weaker = _weaker_controls(stages, relaxed.control, start)
    cost_gap = math.inf if settings.is_trial else max(settings.gap * objective.leeway, _FAR)
    for candidates, is_within in (
        (_other_roundings(stages, relaxed, few), lambda b: objective.is_within(b, settings.gap)),
        # The first two gain nearly all that there is to gain where only the cost's gap is wide.
        (islice(weaker, 2), lambda b: b.gap <= max(settings.gap, _FAR) and b.cost_gap <= cost_gap),
        (weaker, lambda b: b.gap <= max(settings.gap, _FAR)),
    ):
        while not (is_within(best.bound) or stages.journal.exhausted()):
            u, gammas = next(candidates, (None, ()))
            if u is None:
                break
            other = stages.descend(evaluate(model, u, relaxed), gammas, None, rounded=True)
            value = objective.value(best.iterate)
            # It must win by more than rounding, or the choice would vary with the number of ranks.
            if objective.value(other.iterate) < value - 1e-10 * abs(value):
                best = _bounded(stages, other, witness)
    return best


def _other_roundings(
    stages: Stages, relaxed: Iterate, few: bool
) -> Iterator[tuple[Floats, tuple[float, ...]]]:
    if few:
        yield round_by_exchange(stages.objective, relaxed), _SHARP
        return
    for curve in range(1, 1 + _OTHER_CURVES):
        yield _rounded(stages, relaxed.control, curve=curve), _SHARP


def _weaker_controls(
    stages: Stages, relaxed: Floats, start: Floats | None
) -> Iterator[tuple[Floats, tuple[float, ...]]]:
    """Where one node at κ does far too much, the best control lies below κ: let DCA find it."""
    if start is not None:
        yield start, _SHARP
    yield relaxed, _SHARP
    for share in (1 / 4, 1 / 16):
        yield _rounded(stages, relaxed, share=share), _SHARP
    yield stages.unpenalised().control, _SHARP
    yield relaxed, stages.rising_gammas(relaxed)


def _rounded(stages: Stages, u: Floats, *, curve: int = 0, share: float = 1.0) -> Floats:
    """u with its mixed nodes at 0 or at a `share` of κ."""
    objective = stages.objective
    return sum_up_rounding(objective.model.nodes, u, share * objective.penalty.knee(u), curve)


def _bounded(stages: Stages, outcome: Outcome, witness: Witness) -> Outcome:
    bound = bound_at(stages.objective, outcome.iterate, outcome.iterate)
    if not stages.objective.is_within(bound, stages.settings.gap):
        bound = witness.tighten(bound, outcome.iterate)
    return replace(outcome, bound=bound, relaxed=witness.relaxed)
