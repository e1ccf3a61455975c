"""The default method: relax, round, and finish with DCA."""

from functools import partial

from femdca._arrays import Floats
from femdca._solvers.certificate import Witness
from femdca._solvers.improving import Improver, bounded
from femdca._solvers.iterate import evaluate, with_dual
from femdca._solvers.monitor import Snapshot
from femdca._solvers.relaxation import Start
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.stages import SHARP, Outcome, Stages

_MANY_STEPS = 100  # of the relaxation, after which more digits would be dear too


def globally(stages: Stages, start: Floats | None) -> Outcome:
    objective, model, resumed = stages.objective, stages.objective.model, stages.monitor.snapshot
    if resumed and resumed.relaxed is not None and resumed.dual is not None:
        found = Start(
            with_dual(model, resumed.relaxed, resumed.dual),
            resumed.proximal,
            is_resumed=resumed.control is None,
        )
        stages.memory.relaxed = found
    else:
        found = stages.relaxation_start(start)
    u, solved = resumed.control if resumed else None, True
    is_new = u is None
    if u is None:
        found, solved = stages.relax(found, stages.settings.relaxation_gap, is_first=True)
        u = found.iterate.control
        u = sum_up_rounding(model.nodes, u, objective.penalty.knee(u))
    relaxed = found.iterate
    if stages.monitor.newton_iterations > _MANY_STEPS:
        stages = stages.sparing()
    known = Snapshot(None, (), relaxed.control, relaxed.dual, found.proximal) if solved else None
    witness = Witness(objective, relaxed)
    is_enough = partial(stages.needs_no_digits, witness)
    finished = stages.descend(
        evaluate(model, u, relaxed), SHARP, known, rounded=is_new, is_enough=is_enough
    )
    best = bounded(stages, finished, witness)
    if (
        not objective.is_within(best.bound, stages.settings.gap)
        or objective.value(best.iterate) > 0
    ):
        improver = Improver(stages, best, found, witness)
        best, witness = improver.improved(start), improver.witness
    return stages.judged(best, witness, is_solved=solved)
