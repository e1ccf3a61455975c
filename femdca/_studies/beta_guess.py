"""Finds about the β that a search is after, from relaxed problems alone.

They need no rounding, change smoothly with β, and may be solved loosely and on coarser grids.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from femdca._parallel import total
from femdca._solvers.methods import Outline, coarser, outline
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Memory, Stages

LONGEST_STRIDE = math.log(100)
_LOWEST, _HIGHEST = math.log(1e-9), math.log(1e5)
_NEAR = 0.002, 0.01  # the miss that will do, on the mesh and on a coarser grid
_MAX_PROBES = 12
_CLIPPED = math.log(100)  # a larger miss tells no more
_FLAT = 0.01  # a slope at which β has lost its hold

# The logarithm of how much too dense a relaxed solution is.
type Miss = Callable[[Objective, Outline], float]


@dataclass(frozen=True)
class Guess:
    position: float = 0.0  # log(β/beta_max)
    slope: float | None = None  # of the miss, by the position; None where nothing was found


def too_wide(share: float) -> Miss:
    def miss(objective: Objective, relaxed: Outline) -> float:
        comm, weights = objective.model.comm, objective.model.nodes.weights
        covered = total(comm, weights @ relaxed.on) / total(comm, weights)
        return max(math.log(covered) - math.log(share), -_CLIPPED) if covered else -_CLIPPED

    return miss


def too_close(tracking_error: float) -> Miss:
    def miss(objective: Objective, relaxed: Outline) -> float:
        square = 2 * (objective.cost_at_zero + relaxed.fit)
        wanted = math.log(tracking_error)
        return min(wanted - math.log(square) / 2, _CLIPPED) if square > 0 else _CLIPPED

    return miss


def guess_beta(stages_at: Callable[[float], Stages], miss: Miss) -> Guess:
    """`stages_at` takes a position."""

    def on_coarser_grid(position: float) -> Stages:
        stages = stages_at(position)
        return replace(
            stages, objective=coarser(stages.objective) or stages.objective, memory=memory
        )

    guess, memory = Guess(-1.0 if stages_at(0.0).objective.admits_zero else 0.0), Memory()
    if coarser(stages_at(0.0).objective) is not None:
        guess = _secant(on_coarser_grid, miss, guess, _NEAR[1])
    return _secant(stages_at, miss, guess, _NEAR[0])


def _secant(stages_at: Callable[[float], Stages], miss: Miss, start: Guess, near: float) -> Guess:
    position, slope = start.position, start.slope
    # From beta_max on there is no control, unless the constraints need one.
    dense, sparse = -math.inf, 0.0 if stages_at(0.0).objective.admits_zero else math.inf
    before: tuple[float, float] | None = None
    off = 1.0 if slope is None else 0.03
    for _ in range(_MAX_PROBES):
        stages, gap = stages_at(position), min((off / 5) ** 2, 1e-2)
        gap = max(gap, stages.settings.relaxation_gap)
        objective = replace(stages.objective, leeway=max(1e-3 / gap, 1.0))
        off = miss(objective, outline(replace(stages, objective=objective), gap))
        if stages.monitor.cancelled():
            return Guess(position)
        if before is not None and before[0] != position:
            measured, stride = (off - before[1]) / (position - before[0]), position - before[0]
            is_far = stride < -2 or (stride > 2 and position > 0)
            if is_far and measured > -_FLAT and abs(before[1]) < _CLIPPED - math.log(2):
                return Guess(position)
            slope = measured if measured < 0 and abs(off - before[1]) > 2 * near else slope
        # A loose solve may put the root a little beyond this end.
        if abs(off) > 3 * gap**0.5:
            dense, sparse = (position, sparse) if off > 0 else (dense, position)
        step = -off / slope if slope else math.copysign(max(abs(position), 1.0), off)
        reach = min(max(abs(position), 1.0), LONGEST_STRIDE)
        before, position = (position, off), position + min(max(step, -reach), reach)
        if not dense < position < sparse:
            high = min(sparse, max(dense, 0.0) + LONGEST_STRIDE)
            position = (max(dense, high - LONGEST_STRIDE) + high) / 2
        if (
            slope
            and abs(off) <= 5 * near
            and gap <= max(4 * near**2, stages.settings.relaxation_gap)
        ):
            break
        if not _LOWEST <= position <= _HIGHEST:
            return Guess(before[0])
        if sparse - dense < 1e-3:
            return Guess(before[0], slope)
    return Guess(position, slope)
