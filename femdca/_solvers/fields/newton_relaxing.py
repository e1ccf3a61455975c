"""Runs the relaxation by semismooth Newton steps: its start, its history and its snapshots."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from femdca._arrays import Floats
from femdca._solvers.iterate import evaluate, with_dual
from femdca._solvers.monitor import ROW_EVERY, Snapshot
from femdca._solvers.objective import Objective
from femdca._solvers.relaxation import RelaxedStep, Start, cold_start, relax
from femdca._solvers.stages import Stages

# Tuned on the sweeps and the large meshes of `make bench`.
_NEAR_BETA = 0.1  # a change in log β, within which the last solution beats a coarser grid's
_COARSE_GAP = 0.1  # times the gap: the next grid's solution may then do for the mesh as it is


def start_for(stages: Stages, control: Floats | None) -> Start:
    """From the given control, from the last solve, or from a coarser grid."""
    objective, previous = stages.objective, stages.memory.relaxed
    if control is not None:
        given = evaluate(objective.model, control, objective.zero)
        if objective.subspace.room:
            objective.subspace.learn(given.state, above=0.0, resolution=0.0)
        return Start(given, objective.gain / 1000)
    if previous is None:
        return cold_start(objective, _COARSE_GAP * stages.settings.gap)
    beta = objective.penalty.beta
    change = abs(math.log(beta / previous.beta)) if beta > 0 < previous.beta else math.inf
    if change > _NEAR_BETA and objective.model.levels.coarser is not None:
        return cold_start(objective, _COARSE_GAP * stages.settings.gap)
    # The further the solution has to move, the more of S the subspace lacks on the way.
    growth = min(1 + (30 * change) ** 2, 100) if previous.proximal else 1
    return Start(
        previous.iterate, min(growth * previous.proximal or objective.gain, objective.gain)
    )


def resumed_start(stages: Stages) -> Start | None:
    if (known := stages.monitor.snapshot) is None or known.relaxed is None or known.dual is None:
        return None
    iterate = with_dual(stages.objective.model, known.relaxed, known.dual)
    stages.memory.relaxed = Start(iterate, known.proximal, is_resumed=known.control is None)
    return stages.memory.relaxed


def relearn(stages: Stages) -> None:
    """The states that the resumed run knew."""
    subspace, resumed = stages.objective.subspace, stages.monitor.snapshot
    for z in resumed.states() if resumed else ():
        if subspace.room:
            subspace.learn(z, above=1e-3, resolution=0.0)


def with_states(objective: Objective, snapshot: Snapshot) -> Snapshot:
    subspace = objective.subspace
    return replace(snapshot, states=lambda: subspace.states(subspace.size))


def relaxed(
    stages: Stages,
    start: Start,
    goal: float,
    *,
    recorded: bool,
    for_rounding: bool = False,
    is_resumable: bool = False,
) -> tuple[Start, bool]:
    """The best relaxed iterate, and whether it is as good as it has to be."""
    objective, monitor = stages.objective, stages.monitor
    halts: Callable[[RelaxedStep, int], bool] = (
        partial(_record, stages, is_resumable) if recorded else lambda _, n: monitor.tally(n)
    )
    found, shortfall, counted, halted, is_solved = start, math.inf, 0, False, False
    for step in relax(objective, start, goal, for_rounding=for_rounding):
        newton = step.newton
        if step.is_solved or step.shortfall <= shortfall:
            found = Start(newton.iterate, newton.proximal, beta=objective.penalty.beta)
            shortfall, is_solved = step.shortfall, step.is_solved
        steps = newton.number + 1 - counted
        is_news = newton.is_centred or step.is_last or newton.number < ROW_EVERY
        if is_news or steps >= ROW_EVERY or monitor.cancelled():
            counted, halted = counted + steps, halts(step, steps)
        if halted:
            break
    stages.memory.relaxed = found
    return found, is_solved or (shortfall <= stages.settings.gap and not halted)


def _record(stages: Stages, is_resumable: bool, step: RelaxedStep, newton_steps: int) -> bool:
    objective, newton = stages.objective, step.newton
    snapshot = Snapshot(None, (), newton.centre, newton.iterate.dual, newton.proximal)
    stages.monitor.record(
        "relaxation",
        newton.iterate.control,
        value=objective.value(newton.iterate),
        regularised_value=step.value,
        residual=newton.residual / objective.scale,
        gap=step.gap,
        newton_steps=newton_steps,
        snapshot=with_states(objective, snapshot) if is_resumable else None,
    )
    return stages.monitor.exhausted()
