"""The convex problem with the envelope in place of the cost, from coarser levels to finer ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED, Multipliers
from femdca._parallel import largest
from femdca._penalties.convex import ConvexCost
from femdca._penalties.penalty import Penalty
from femdca._solvers.monitor import ROW_EVERY, Snapshot, Stall
from femdca._solvers.stages import Stages
from femdca._solvers.timed.curvature import Curvature, Grouping
from femdca._solvers.timed.descent import Descent
from femdca._solvers.timed.lagrangian import Lagrangian, Point
from femdca._solvers.timed.objective import Packed, TimedObjective

KEPT = 0.5  # of the violation that a result may have
MAX_STEPS = 4_000
_PATIENCE = 150  # steps without a clear new low
_IDLE, _AT_REST = 15, 1e-6  # steps without a new low, and the residual that then ends them
_NEARING = 50  # steps after it is proved that the limits cannot be met
_DEAR = 100  # steps, after which no digits are sought that rounding would lose
_LEFT_BY_ROUNDING = 1e-3  # at least, of what the cost lies above its envelope
_COARSE_GAP = 1e-4
_NEAR_BETA = 0.3  # a change in log β, within which the last solution beats a coarser level's


@dataclass(frozen=True)
class Solution:
    """Of the relaxed problem, with all that a later descent can start from."""

    control: Packed
    curvature: Curvature
    proximal: float
    multipliers: Multipliers | None = None
    stiffness: tuple[float, ...] = (0.0, 0.0, 0.0)
    beta: float = math.nan
    fit: float = 0.0
    value: float = math.inf  # less J(0), as is the floor
    floor: float = -math.inf  # below the cost of every control
    breach: float = 0.0
    is_solved: bool = False
    least_violation: float | None = None  # where it is proved that no control keeps the limits

    def descent(self, objective: TimedObjective, u: Floats | None = None) -> Descent:
        lagrangian = Lagrangian(objective, self.multipliers)
        lagrangian.stiffness = list(self.stiffness)
        u = self.control.whole() if u is None else u
        return Descent(lagrangian, self.curvature, u, self.proximal)

    def snapshot(self) -> Snapshot:
        return _snapshot(self.control.whole(), self.proximal, self.multipliers, self.stiffness)


def _snapshot(
    u: Floats, proximal: float, multipliers: Multipliers | None, stiffness: Sequence[float]
) -> Snapshot:
    snapshot = Snapshot(relaxed=u.ravel(), proximal=proximal)
    if multipliers is None:
        return snapshot
    return replace(snapshot, dual=multipliers.state, numbers=(*stiffness[:2], multipliers.total))


def envelope(cost: Penalty, _: Floats) -> ConvexCost:
    return cost.envelope()


def floor_at(objective: TimedObjective, point: Point) -> float:
    return point.dual - objective.summed(
        lambda at, cost: cost.envelope().conjugate(-point.phi[:, at])
    )


def start_for(stages: Stages, objective: TimedObjective, u: Floats | None, goal: float) -> Solution:
    """From the given control, from the last solve, or from a coarser level."""
    nodes, beta = objective.model.nodes, objective.penalty.beta
    start: Solution | None = stages.memory.kept.pop((objective.model, Solution), None)
    is_near = start and beta > 0 < start.beta and abs(math.log(beta / start.beta)) < _NEAR_BETA
    if not is_near and (coarser := objective.coarser()) is not None:
        below, grouping = coarser
        start = None  # frees its rows first
        goal = max(goal, _COARSE_GAP)
        found = solved(replace(below, leeway=math.inf), start_for(stages, below, None, goal), goal)
        control = objective.clipped(grouping.spread(found.control.whole()))
        start = Solution(Packed.of(control), found.curvature.finer(grouping), found.proximal)
    elif start is None:
        nothing = Packed.of(np.zeros(nodes.shape))
        start = Solution(nothing, Curvature(Grouping.none(nodes)), objective.gain)
    else:
        start = replace(
            start, proximal=min(30 * start.proximal, max(objective.gain, start.proximal))
        )
    return start if u is None else replace(start, control=Packed.of(u.reshape(nodes.shape)))


def relaxed(stages: Stages, start: Floats | None, goal: float, *, recorded: bool) -> Solution:
    """One that is `recorded` goes on from the monitor's snapshot, if that has one."""
    objective, monitor = stages.objective, stages.monitor
    assert isinstance(objective, TimedObjective)
    resumed = monitor.snapshot if recorded else None
    found = start_for(stages, objective, resumed.relaxed if resumed else start, goal)
    if resumed and resumed.dual is not None:
        *stiffness, price = resumed.numbers
        found = replace(
            found, multipliers=Multipliers(resumed.dual, price), stiffness=(*stiffness, 0.0)
        )
    if resumed:
        found, monitor.snapshot = replace(found, proximal=10 * resumed.proximal), None

    def halts(descent: Descent, value: float, gap: float, steps: int) -> bool:
        if not recorded:
            return monitor.tally(steps)
        point, charges = descent.point, descent.lagrangian
        monitor.record(
            "relaxation",
            point.control,
            value=point.fit + objective.control_cost(point.control),
            regularised_value=value,
            residual=ALLOWED * point.breach,
            gap=gap if point.breach <= 1 else None,
            newton_steps=steps,
            snapshot=_snapshot(
                point.control, descent.proximal, charges.multipliers, charges.stiffness
            ),
        )
        monitor.snapshot = None  # it would keep an outdated control in memory
        return monitor.exhausted()

    found = solved(objective, found, goal, halts)
    stages.memory.kept[objective.model, Solution] = found
    return found


def solved(
    objective: TimedObjective,
    start: Solution,
    goal: float,
    halts: Callable[[Descent, float, float, int], bool] = lambda *_: False,
) -> Solution:
    """To a relative gap of `goal`. `halts` gets the value, the gap and the newest steps."""
    descent, floor, value, told = start.descent(objective), -math.inf, math.inf, 0
    stall, is_solved, proved = Stall(0.8), False, None
    proved_at = MAX_STEPS
    while True:
        if objective.cancelled() and not descent.steps:
            floor = floor_at(objective, descent.point)
            break
        has_moved = descent.step(envelope)
        steps, breach = descent.steps, descent.point.breach
        if has_moved:
            # A tangent's bound says nothing of the next tangent.
            known = floor if objective.nonlinear_map is None else -math.inf
            floor = max(known, floor_at(objective, descent.point))
            value = descent.point.fit + descent.cost
        bound = objective.bound(value, value - floor) if value < math.inf else None
        is_solved = breach <= KEPT and objective.is_within(bound, goal)
        if bound and breach <= KEPT and steps > _DEAR and not is_solved:
            unrounded = descent.point.fit + objective.control_cost(descent.point.control) - value
            is_solved = bound.slack <= _LEFT_BY_ROUNDING * unrounded
        slack = bound.slack if bound and breach <= KEPT else np.inf
        idle = stall.idle(steps, breach if breach > KEPT else np.inf, slack)
        if idle >= _IDLE and breach <= KEPT and has_moved and not is_solved:
            # Where a place has two best schedules, a share of one alone cannot meet the bound.
            point = descent.point
            is_solved = objective.stationarity(point.control, point.phi, envelope) <= _AT_REST
            del point
        is_last = is_solved or objective.cancelled()
        if proved is not None:
            # Go on for a while, to the control that comes nearest.
            proved_at = min(proved_at, steps)
            is_last |= descent.point.violation <= 1.02 * proved or steps >= proved_at + _NEARING
        is_last |= steps >= MAX_STEPS or idle >= _PATIENCE
        if not (descent.saved or descent.point.unsettled):
            is_last, is_solved = True, breach <= KEPT
        if is_last or (has_moved and (steps < ROW_EVERY or steps - told >= ROW_EVERY)):
            value = min(value, descent.point.fit + objective.control_cost(descent.point.control))
            gap = objective.bound(value, value - floor).gap
            is_last |= halts(descent, value, gap, steps - told)
            told = steps
        if is_last:
            break
        if (
            has_moved
            and descent.settle_multipliers()
            and breach > 1
            and objective.nonlinear_map is None
        ):
            least = _unavoidable(objective, descent.point)
            proved = proved if least is None else max(least, proved or 0.0)
    point, lagrangian = descent.point, descent.lagrangian
    return Solution(
        control=Packed.of(point.control),
        curvature=descent.curvature,
        proximal=descent.proximal,
        multipliers=point.multipliers if objective.has_aim else lagrangian.multipliers,
        stiffness=tuple(lagrangian.stiffness),
        beta=objective.penalty.beta,
        fit=point.fit,
        value=value,
        floor=floor,
        breach=point.breach,
        is_solved=is_solved,
        least_violation=proved,
    )


def _unavoidable(objective: TimedObjective, point: Point) -> float | None:
    """Farkas: a mean violation, weighted by the multipliers, that no control gets well below."""
    model, limits, multipliers = objective.model, objective.constraints, point.multipliers
    assert limits is not None and multipliers is not None
    if limits.has_aim:
        u = point.control.ravel()
        multipliers = limits.of_limits_alone(multipliers, u, model.equation.state(u))
    phi = model.equation.gradient(model.equation.adjoint(multipliers.load)) + multipliers.pull
    phi, noise = phi.reshape(model.nodes.shape), 1e-6 * largest(model.comm, np.abs(phi))

    def least(places: slice, penalty: Penalty) -> Floats:
        pull, cost = phi[:, places], penalty.envelope()
        best = np.where(pull > 0, cost.lower, cost.upper)
        # What is left where the terms of φ cancel must not meet an infinite bound.
        best = np.where(np.isinf(best) & (np.abs(pull) <= noise), point.control[:, places], best)
        return np.einsum("ij,ij->j", pull, best)

    paid = limits.slack(multipliers, model.nodes.zeros(), np.zeros(len(multipliers.state)))
    proved, reached = (
        objective.summed(least) - paid,
        model.nodes.integral(phi * point.control) - paid,
    )
    size = limits.price(multipliers) or np.inf
    return proved / size if proved > 0.9 * reached > 0 else None
