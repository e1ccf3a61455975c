"""A problem in time, by proximal quasi-Newton steps, which hold few whole trajectories."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED, Multipliers
from femdca._parallel import largest
from femdca._penalties.convex import ConvexCost
from femdca._penalties.penalty import ConvexPenalty, Penalty, shares_on
from femdca._solvers.bound import Bound
from femdca._solvers.certificate import WHOLE_SQUARE, Floor
from femdca._solvers.fields.solver import FieldSolver, Outline, Relaxation
from femdca._solvers.incumbent import Rated
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import ROW_EVERY, Snapshot, Stall
from femdca._solvers.rounding import FAR, FEW_MIXED
from femdca._solvers.stages import Certified, Relaxed, Stages
from femdca._solvers.timed import relaxation
from femdca._solvers.timed.descent import Descent
from femdca._solvers.timed.objective import Packed, TimedObjective
from femdca._solvers.timed.relaxation import KEPT, MAX_STEPS, Solution
from femdca._solvers.timed.rounding import Mixed

# Tuned on the problems in time of `make bench`.
_EXCHANGES = 8
_CURVES = 3
_MARGINS = 0.05, 0.3  # by which mixed units are raised, so that a rounding can keep the limits
_POLISH_STEPS = 60, 400  # without and with constraints
_VAIN = 200  # a rise in stiffness after which a rounding will not come to keep the limits
_RETREAT = 0.9
_PATIENCE = 100  # steps without a clear new low of the residual


class QuasiNewtonSolver(FieldSolver[Packed]):
    @property
    def objective(self) -> TimedObjective:
        assert isinstance(self.stages.objective, TimedObjective)
        return self.stages.objective

    def relax(self, start: Floats | None, *, recorded: bool) -> "_Relaxation":
        goal = self.stages.settings.relaxation_gap
        found = relaxation.relaxed(self.stages, start, goal, recorded=recorded)
        return _Relaxation(self.stages, self.objective, found)

    def descend(self, start: Floats | None, gammas: tuple[float, ...] | None) -> Rated[Packed]:
        stages, objective = self.stages, self.objective
        plain = replace(objective, penalty=ConvexPenalty(objective.penalty.unpenalised()))
        if start is None:
            origin = relaxation.relaxed(
                replace(stages, objective=plain), None, 1e-6, recorded=False
            )
        else:
            origin = relaxation.start_for(stages, plain, start, 1e-3)
        gamma = gammas[-1] if gammas else math.inf
        return _descended(stages, origin.descent(objective), gamma, lambda _: False)

    def outline(self, gap: float) -> Outline:
        objective, found = (
            self.objective,
            relaxation.relaxed(self.stages, None, gap, recorded=False),
        )
        u, on = found.control.whole(), np.empty(len(objective.model.nodes.weights))
        for places, cost, _ in objective.parts():
            shares = shares_on(cost, u[:, places]).reshape(objective.layers, -1, len(on[places]))
            on[places] = np.minimum(shares.max(axis=1).sum(axis=0), 1.0)
        return Outline(on, found.fit)

    def rated(self, u: Floats | None) -> Rated[Packed]:
        objective, shape = self.objective, self.objective.model.nodes.shape
        if u is not None and (iterate := objective.evaluate(u)) is not None:
            return Rated(
                Packed.of(u.reshape(shape)), objective.value(iterate), objective.breach(iterate)
            )
        breach = 0.0 if objective.admits_zero else math.inf
        return Rated(Packed.of(np.broadcast_to(0.0, shape)), 0.0, breach)

    def control_of(self, design: Packed) -> Floats:
        return design.whole().ravel()

    def finished(self, design: Rated[Packed]) -> Rated[Iterate]:
        u, converged, residual = design.design.whole(), design.converged, design.residual
        # At the brink of a runaway, Newton's method may not find a state a second time.
        while (iterate := self.objective.evaluate(u)) is None:
            u, converged, residual = _RETREAT * u, False, None
        iterate = replace(iterate, multipliers=design.multipliers)
        return Rated(iterate, design.value, design.breach, converged, residual)


class _Relaxation(Relaxation[Packed]):
    def __init__(self, stages: Stages, objective: TimedObjective, solution: Solution) -> None:
        self._stages, self._objective, self._solution = stages, objective, solution
        self.least_violation, self._floor = solution.least_violation, Floor(solution.floor)
        is_overdue = stages.monitor.comm.bcast(stages.monitor.is_overdue())
        if objective.nonlinear_map is not None and solution.breach <= 1 and not is_overdue:
            self._floor = _nonlinear_floor(objective, solution)

    def designs(self, best: Callable[[], Rated[Packed]]) -> Iterator[Rated[Packed]]:
        objective, relaxed = self._objective, self._solution
        value = relaxed.fit + objective.control_cost(relaxed.control.whole())
        yield Rated(relaxed.control, value, relaxed.breach)
        if relaxed.breach <= 1:
            for pattern in self._patterns(self._mixed, relaxed, lambda: best().value):
                yield self._descended(relaxed.descent(objective, self._mixed.control(pattern)))

    def polished(self, best: Rated[Packed]) -> Rated[Packed] | None:
        """Without a user's tolerance, a design stays as it is."""
        if self._stages.settings.acceptable or best.residual is not None or not best.is_admissible:
            return None
        return self._descended(self._solution.descent(self._objective, best.design.whole()))

    @property
    def multipliers(self) -> Multipliers | None:
        return self._solution.multipliers

    def is_within_gap(self, design: Rated[Packed]) -> bool:
        return self._is_within(design.value)

    def certified(self, iterate: Iterate) -> Certified:
        return self._floor.under(self._objective, iterate)

    def is_solved(self, bound: Bound | None) -> bool:
        own = self._solution.value - self._floor.value
        return self._solution.is_solved or (bound is not None and own <= 0.1 * bound.slack)

    def summary(self) -> Relaxed:
        return self._mixed.summary

    def snapshot(self) -> Snapshot:
        return self._solution.snapshot()

    @cached_property
    def _mixed(self) -> Mixed:
        return Mixed(self._objective, self._solution.control)

    def _descended(self, descent: Descent) -> Rated[Packed]:
        def is_enough(values: deque[float]) -> bool:
            slack = values[-1] - self._floor.value
            is_idle = len(values) == values.maxlen and max(values) - min(values) < 0.02 * slack
            return is_idle or self._is_within(values[-1])

        return _descended(self._stages, descent, math.inf, is_enough)

    def _gap(self, value: float) -> float:
        return self._objective.shortfall(self._objective.bound(value, value - self._floor.value))

    def _is_within(self, value: float) -> bool:
        # The rest is left for what the linear solves may hide.
        return self._gap(value) <= 0.98 * self._stages.settings.gap

    def _patterns(
        self, mixed: Mixed, relaxed: Solution, least: Callable[[], float]
    ) -> Iterator[Floats]:
        """Roundings, the likeliest first. `least` is the best value so far."""
        objective, settings, unrounded = self._objective, self._stages.settings, least()
        if mixed.count:
            yield (first := mixed.summed_up())
            if settings.is_trial and self._gap(least()) <= FAR:
                return
            if objective.constraints:
                yield mixed.summed_up(margin=_MARGINS[0])
                if least() == unrounded:
                    yield mixed.summed_up(margin=_MARGINS[1])
            elif mixed.count <= FEW_MIXED:
                yield self._exchanged(mixed, relaxed, first)
            else:
                yield from (mixed.summed_up(curve) for curve in range(1, _CURVES))
        # Where one unit at full strength does far too much, the best control is weaker.
        if not mixed.count or self._gap(least()) > FAR:
            yield mixed.shares
        if mixed.count and self._gap(least()) > FAR:
            yield mixed.summed_up(strength=0.25)

    def _exchanged(self, mixed: Mixed, relaxed: Solution, pattern: Floats) -> Floats:
        """Each pattern that is tried teaches the curvature what it lacked."""
        objective, curvature, comm = self._objective, relaxed.curvature, self._objective.model.comm
        descent, best, least = relaxed.descent(objective), pattern, math.inf
        for _ in range(_EXCHANGES):
            fit, ridge = descent.probe(u := mixed.control(pattern))
            value = fit + objective.control_cost(u)
            del u
            if value < least - 1e-10 * abs(value):
                best, least = pattern, value
            before, pattern = pattern, mixed.exchanged(curvature, ridge, best)
            if not largest(comm, before != pattern) > 0 or objective.cancelled():
                break
        return best


def _nonlinear_floor(objective: TimedObjective, relaxed: Solution) -> Floor:
    assert objective.nonlinear_map is not None
    point = relaxed.descent(objective).point
    floor, u, multipliers = relaxation.floor_at(objective, point), point.control, point.multipliers
    del point
    if (linearised := objective.linearised(u)) is None:
        return Floor(-math.inf)
    z, equation = linearised
    adjoint = equation.adjoint(objective.model.load(z) + (multipliers.load if multipliers else 0.0))
    floor -= objective.nonlinear_map.state_error(u.ravel(), z, adjoint)
    return Floor(floor, objective.validity(z, adjoint, WHOLE_SQUARE))


def _descended(
    stages: Stages, descent: Descent, gamma: float, is_enough: Callable[[deque[float]], bool]
) -> Rated[Packed]:
    """DCA, which takes its majorant anew after each step. `is_enough` sees the last few values."""
    objective, settings, monitor = descent.lagrangian.objective, stages.settings, stages.monitor
    is_auto, told, has_moved, stall = settings.method == "auto", 0, True, Stall(0.9)
    is_hurried = is_auto and settings.acceptable > 0
    most = _POLISH_STEPS[objective.constraints is not None] if is_hurried else MAX_STEPS
    values: deque[float] = deque(maxlen=5)

    def majorant(cost: Penalty, u: Floats) -> ConvexCost:
        return cost.regularised(gamma).majorant(u)

    def regularised(u: Floats, places: slice, cost: Penalty) -> Floats:
        return cost.regularised(gamma).density(u[:, places])

    while True:
        point, steps = descent.point, descent.steps
        if has_moved:
            values.append(value := point.fit + objective.control_cost(point.control))
            residual = objective.stationarity(point.control, point.phi, majorant)
        idle = stall.idle(steps, max(residual, ALLOWED * point.breach * (point.breach > KEPT)))
        converged = residual <= settings.tolerance or (is_hurried and is_enough(values))
        converged &= point.breach <= KEPT
        is_last = converged or steps >= most or idle >= _PATIENCE
        is_last |= is_auto and descent.lagrangian.raised > _VAIN and point.breach > 100
        is_last |= monitor.cancelled() or not (descent.saved or point.unsettled)
        is_news = has_moved and (steps < ROW_EVERY or steps - told >= ROW_EVERY)
        if (is_last or is_news) and (steps or is_auto):
            smooth = (
                value
                if is_auto
                else point.fit + objective.summed(partial(regularised, point.control))
            )
            monitor.record(
                "dca" if steps else "rounding",
                point.control,
                value=value,
                regularised_value=smooth,
                residual=residual,
                newton_steps=steps - told,
                snapshot=None if is_auto else Snapshot(control=point.control.ravel()),
            )
            told, is_last = steps, is_last or monitor.exhausted()
        if is_last:
            break
        del point
        if has_moved and steps:
            descent.settle_multipliers()
        has_moved = descent.step(majorant)
    converged |= is_hurried or (residual <= settings.acceptable and not monitor.exhausted())
    control = Packed.of(point.control)
    return Rated(
        control, value, point.breach, converged, residual, settings.tolerance, point.multipliers
    )
