"""The methods for a field in time: relax, round and finish with DCA, or DCA alone."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED
from femdca._parallel import largest
from femdca._penalties.convex import ConvexCost
from femdca._penalties.penalty import ConvexPenalty, Penalty
from femdca._solvers.bound import beats
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.rounding import FAR, FEW_MIXED
from femdca._solvers.stages import ROW_EVERY, Certified, Outcome, Relaxed, Stages
from femdca._solvers.timed import proof, relaxation
from femdca._solvers.timed.descent import Descent
from femdca._solvers.timed.objective import Packed, TimedObjective
from femdca._solvers.timed.relaxation import KEPT, MAX_STEPS, Solution
from femdca._solvers.timed.rounding import Mixed

_EXCHANGES = 8
_CURVES = 3
_MARGINS = 0.05, 0.3  # by which mixed units are raised, so that a rounding can keep the limits
_POLISH_STEPS = 60, 400  # without and with constraints
_VAIN = 200  # a rise in stiffness after which a rounding will not come to keep the limits
_RETREAT = 0.9
_PATIENCE = 100  # steps without a clear new low of the residual


@dataclass(frozen=True)
class _Found:
    control: Packed
    value: float
    breach: float
    residual: float
    converged: bool


def outcome_of(stages: Stages, start: Floats | None) -> Outcome:
    objective, settings = stages.objective, stages.settings
    assert isinstance(objective, TimedObjective)
    run = _Run(stages, objective)
    if settings.method != "auto":
        return run.locally(start)
    if objective.zero_is_optimal:
        zero, sharp = objective.zero, objective.penalty.regularised(math.inf)
        nothing = Relaxed(*np.zeros((2, len(objective.model.nodes.weights))))
        bound, validity = proof.of_zero(objective).judged(objective, zero)
        return Outcome(zero, sharp, True, bound, nothing, residual=0.0, validity=validity)
    return run.globally(start)


def certify(stages: Stages, iterate: Iterate) -> Certified:
    objective, gap = stages.objective, stages.settings.relaxation_gap
    assert isinstance(objective, TimedObjective)
    if objective.zero_is_optimal:
        return proof.of_zero(objective).judged(objective, iterate)
    relaxed = relaxation.relaxed(stages, None, gap, recorded=False)
    return proof.of(objective, relaxed).judged(objective, iterate)


@dataclass
class _Run:
    stages: Stages
    objective: TimedObjective
    proved: proof.Proof = proof.Proof(-math.inf)  # noqa: RUF009  (it is frozen)

    @property
    def floor(self) -> float:
        return self.proved.floor

    def globally(self, start: Floats | None) -> Outcome:
        stages, objective, monitor = self.stages, self.objective, self.stages.monitor
        relaxed = relaxation.relaxed(stages, start, stages.settings.relaxation_gap, recorded=True)
        mixed, self.proved = Mixed(objective, relaxed.control), proof.of(objective, relaxed)
        value = relaxed.fit + objective.control_cost(relaxed.control.whole())
        best = _Found(relaxed.control, value, relaxed.breach, math.inf, converged=True)
        if relaxed.breach > 1:
            outcome = self._outcome(best, math.inf, converged=relaxed.least_violation is not None)
            return replace(outcome, least_violation=relaxed.least_violation)
        patterns = self._patterns(mixed, relaxed, lambda: best.value)
        # Without a user's tolerance, a control that is within the gap stays as it is.
        is_first = not stages.settings.acceptable
        while (is_first or not self._is_within(best.value)) and not monitor.exhausted():
            if (pattern := next(patterns, None)) is None:
                break
            found = self._descended(relaxed.descent(objective, mixed.control(pattern)), math.inf)
            if found.breach <= 1 and (is_first or beats(found.value, best.value)):
                best = found
            is_first = False
        if objective.admits_zero and best.value > 0:
            best = replace(best, control=Packed.of(np.zeros(objective.model.nodes.shape)))
        if monitor.exhausted() and monitor.snapshot is None:
            monitor.snapshot = relaxed.snapshot()
        is_solved = relaxed.is_solved or relaxed.value - self.floor <= 0.1 * (
            best.value - self.floor
        )
        is_cut_short = monitor.interrupted or (
            monitor.exhausted() and not self._is_within(best.value)
        )
        converged = is_solved and best.converged and not is_cut_short
        return replace(self._outcome(best, math.inf, converged=converged), relaxed=mixed.summary)

    def locally(self, start: Floats | None) -> Outcome:
        stages, objective, resumed = self.stages, self.objective, self.stages.monitor.snapshot
        u, gamma = resumed.control if resumed else start, stages.settings.gamma
        plain = replace(objective, penalty=ConvexPenalty(objective.penalty.unpenalised()))
        if u is None:
            origin = relaxation.relaxed(
                replace(stages, objective=plain), None, 1e-6, recorded=False
            )
        else:
            origin = relaxation.start_for(stages, plain, u, 1e-3)
        found = self._descended(origin.descent(objective), gamma)
        del origin
        if not objective.zero_is_optimal:
            quiet = replace(stages, monitor=replace(stages.monitor, snapshot=None))
            relaxed = relaxation.relaxed(
                quiet, None, stages.settings.relaxation_gap, recorded=False
            )
            if relaxed.least_violation is not None:
                nearest = replace(found, control=relaxed.control, breach=relaxed.breach)
                outcome = self._outcome(nearest, gamma, converged=True)
                return replace(outcome, least_violation=relaxed.least_violation)
        is_zero = objective.zero_is_optimal
        self.proved = proof.of_zero(objective) if is_zero else proof.of(objective, relaxed)
        return self._outcome(found, gamma, converged=found.converged)

    def _patterns(
        self, mixed: Mixed, relaxed: Solution, least: Callable[[], float]
    ) -> Iterator[Floats]:
        """Roundings, the likeliest first. `least` is the best value so far."""
        objective, settings, unrounded = self.objective, self.stages.settings, least()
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
        objective, curvature, comm = self.objective, relaxed.curvature, self.objective.model.comm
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

    def _descended(self, descent: Descent, gamma: float) -> _Found:
        """DCA, which takes its majorant anew after each step."""
        objective, settings, monitor = self.objective, self.stages.settings, self.stages.monitor
        is_auto, told, has_moved = settings.method == "auto", 0, True
        is_hurried = is_auto and settings.acceptable > 0
        most = _POLISH_STEPS[objective.constraints is not None] if is_hurried else MAX_STEPS
        values: deque[float] = deque(maxlen=5)
        lowest, lowest_at = math.inf, 0

        def majorant(cost: Penalty, u: Floats) -> ConvexCost:
            return cost.regularised(gamma).majorant(u)

        while True:
            point, steps = descent.point, descent.steps
            if has_moved:
                value = point.fit + objective.control_cost(point.control)
                residual = objective.stationarity(point.control, point.phi, majorant)
                values.append(value)
                distance = max(residual, ALLOWED * point.breach * (point.breach > KEPT))
                if distance < 0.9 * lowest:
                    lowest, lowest_at = distance, steps
            is_idle = len(values) == 5 and max(values) - min(values) < 0.02 * (value - self.floor)
            is_enough = is_hurried and (self._is_within(value) or is_idle)
            converged = point.breach <= KEPT and (residual <= settings.tolerance or is_enough)
            is_last = converged or steps >= most or steps - lowest_at >= _PATIENCE
            is_last |= is_auto and descent.lagrangian.raised > _VAIN and point.breach > 100
            is_last |= monitor.cancelled() or not (descent.saved or point.unsettled)
            is_news = has_moved and (steps < ROW_EVERY or steps - told >= ROW_EVERY)
            if (is_last or is_news) and (steps or is_auto):
                monitor.record(
                    "dca" if steps else "rounding",
                    point.control,
                    value=value,
                    regularised_value=value
                    if is_auto
                    else point.fit
                    + objective.summed(
                        lambda at, cost, u=point.control: cost.regularised(gamma).density(u[:, at])
                    ),
                    residual=residual,
                    newton_steps=steps - told,
                    snapshot=None if is_auto else Snapshot(control=point.control.ravel()),
                )
                told, is_last = steps, is_last or monitor.exhausted()
            if is_last:
                break
            del point
            if has_moved and steps:
                descent.settle_prices()
            has_moved = descent.step(majorant)
        converged |= is_hurried or (residual <= settings.acceptable and not monitor.exhausted())
        return _Found(Packed.of(point.control), value, point.breach, residual, converged)

    def _gap(self, value: float) -> float:
        return self.objective.shortfall(self.objective.bound(value, value - self.floor))

    def _is_within(self, value: float) -> bool:
        # The rest is left for what the linear solves may hide.
        return self._gap(value) <= 0.98 * self.stages.settings.gap

    def _outcome(self, found: _Found, gamma: float, *, converged: bool) -> Outcome:
        objective, model, u = self.objective, self.objective.model, found.control.whole()
        # At the brink of a runaway, Newton's method may not find a state a second time.
        while (linearised := objective.linearised(u)) is None:
            u, found, converged = _RETREAT * u, replace(found, residual=math.inf), False
        z, equation = linearised
        load = model.fit.curvature(z)
        load += model.fit.slope
        adjoint = equation.adjoint(load)
        del load
        residual = found.residual
        if math.isinf(residual):
            phi = model.equation.gradient(adjoint).reshape(u.shape)
            residual = objective.stationarity(
                u, phi, lambda cost, v: cost.regularised(gamma).majorant(v)
            )
            del phi
        iterate = Iterate(u.ravel(), z, z, adjoint, np.empty(0))
        bound, valid = self.proved.judged(objective, iterate) if found.breach <= 1 else (None, None)
        regularised = objective.penalty.regularised(gamma)
        return Outcome(iterate, regularised, converged, bound, residual=residual, validity=valid)
