"""Runs DCA or PDA on a steady problem for each γ in turn, with a history and snapshots."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import largest
from femdca._penalties.penalty import Regularised
from femdca._solvers.dca import Step, dca
from femdca._solvers.incumbent import Rated
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.stages import Stages

SHARP = (np.inf,)  # the γ with which DCA keeps zeros
_STAGE_TOLERANCE = 1e-3  # for each γ but the last
_FORCING = 0.03  # `dca` and `pda` solve each subproblem in full, as the paper does

type Steps = Callable[[Regularised, Iterate, float], Iterator[Step]]  # to a tolerance


def rising_gammas(stages: Stages, u: Floats) -> tuple[float, ...]:
    """With no envelope to guide it, DCA does best when the penalty sharpens by stages."""
    size = largest(stages.monitor.comm, np.abs(u)) or 1.0
    return 3 / size, 10 / size, 100 / size, np.inf


def descended(
    stages: Stages,
    iterate: Iterate,
    gammas: tuple[float, ...] = SHARP,
    *,
    resumable: Snapshot | None = None,
    is_rounding: bool = False,
    is_enough: Callable[[Iterate, int], bool] = lambda *_: False,
    steps: Steps | None = None,
) -> Rated[Iterate]:
    """Until the tolerance is met, or an iterate `is_enough` after so many steps.

    Each step adds its control to `resumable`, for the monitor to keep.
    """
    objective, settings, monitor = stages.objective, stages.settings, stages.monitor
    steps = steps or partial(dca, objective, forcing=_FORCING * (settings.method == "auto"))

    def record(stage: str, step: Step, left: tuple[float, ...], change: float | None) -> None:
        u = step.iterate.control
        monitor.record(
            stage,
            u,
            value=objective.value(step.iterate),
            regularised_value=step.regularised_value,
            residual=step.residual,
            zeta_change=change,
            newton_steps=step.newton_steps,
            snapshot=resumable and replace(resumable, control=u, gammas=left),
        )

    for index, gamma in enumerate(gammas):
        penalty = stages.regularised(gamma)
        tolerance = settings.tolerance if index == len(gammas) - 1 else _STAGE_TOLERANCE
        residual = objective.residual_of(iterate, penalty)
        if is_rounding and index == 0 and not monitor.exhausted():
            record("rounding", Step(iterate, objective.value(iterate), residual, 0), gammas, None)
        converged = residual <= tolerance
        if converged or monitor.exhausted() or (converged := is_enough(iterate, 0)):
            continue
        latest = objective.dca_multipliers(iterate, penalty)
        for number, step in enumerate(steps(penalty, iterate, tolerance), 1):
            iterate, residual = step.iterate, step.residual
            before, latest = latest, objective.dca_multipliers(iterate, penalty)
            change = (
                objective.model.nodes.norm(latest.zeta - before.zeta) if latest and before else None
            )
            record("pda" if settings.method == "pda" else "dca", step, gammas[index:], change)
            converged = residual <= tolerance or is_enough(iterate, number)
            if converged or monitor.exhausted() or objective.cancelled():
                break
        else:
            converged = residual <= settings.acceptable
    return replace(Rated.of(objective, iterate), converged=converged, tolerance=settings.tolerance)
