"""A steady linear problem under limits or a total, by interior points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED, Multipliers
from femdca._parallel import count
from femdca._penalties.penalty import mixed_nodes, shares_on
from femdca._solvers.bound import Bound
from femdca._solvers.certificate import Witness
from femdca._solvers.constrained_convex import Reached
from femdca._solvers.dca import dca
from femdca._solvers.fields.descent import descended
from femdca._solvers.fields.solver import NEGLIGIBLE, LinearSolver, Outline, Relaxation
from femdca._solvers.incumbent import Rated
from femdca._solvers.interior import WarmStart
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.stages import Certified, Relaxed, Stages

# The relaxed control is raised by these shares before it is rounded, until the limits hold.
_MARGINS = (0.0, *(2.0 ** np.arange(-9, 4, 0.5)).tolist())
_CURVES = 4
_MAX_POLISHES = 3
_STATIONARY = 1e-3


class InteriorSolver(LinearSolver):
    def relax(self, start: Floats | None, *, recorded: bool) -> "_Relaxation":
        return self._relaxed(self.stages.settings.relaxation_gap, recorded=recorded)

    def witnessed(self, goal: float, start: Floats | None = None) -> tuple[Witness, Iterate]:
        found = self._relaxed(goal, recorded=False)
        return found.witness, found.near

    def descend(self, start: Floats | None, gammas: tuple[float, ...] | None) -> Rated[Iterate]:
        return self.descend_with(start, gammas, Snapshot())

    def outline(self, gap: float) -> Outline:
        objective, relaxed = (
            self.stages.objective,
            self._solved(10 * gap, recorded=False)[0].iterate,
        )
        on = shares_on(objective.penalty, relaxed.control)
        return Outline(on, objective.model.fit_change(relaxed.state))

    def _relaxed(self, goal: float, *, recorded: bool) -> "_Relaxation":
        stages, objective = self.stages, self.stages.objective
        reached, near = self._solved(goal, recorded=recorded)
        has_converged = objective.bound(reached.value, reached.slack).gap <= stages.settings.gap
        convex, least = objective.constrained(objective.penalty.envelope()), None
        if (
            objective.breach(near) > 1
            and (convex.constraints.has_limits or convex.constraints.rows)
            and not stages.monitor.exhausted()
        ):
            near, proved = convex.least_violation()
            least = proved if proved > 0 and objective.breach(near) > 1 else None
            has_converged = False
        return _Relaxation(stages, Witness(objective, reached.iterate), near, has_converged, least)

    def _solved(self, goal: float, *, recorded: bool) -> tuple[Reached, Iterate]:
        """The best step, and its control with exact zeros."""
        objective, monitor = self.stages.objective, self.stages.monitor
        resumed, warm = monitor.snapshot if recorded else None, None
        if resumed and resumed.relaxed is not None:
            warm = WarmStart(resumed.relaxed, resumed.proximal)

        def shortfall(value: float, slack: float) -> float:
            # Ten times closer, so that the zeros and the bounds are plain to see.
            return objective.shortfall(objective.bound(value, slack)) / (goal / 10)

        def halts(reached: Reached) -> bool:
            if not recorded:
                return monitor.tally(reached.steps > 0)
            monitor.record(
                "relaxation",
                reached.iterate.control,
                value=objective.value(reached.iterate),
                regularised_value=reached.value,
                residual=ALLOWED * reached.breach,
                gap=objective.bound(reached.value, reached.slack).gap,
                newton_steps=int(reached.steps > 0),
                snapshot=Snapshot(relaxed=reached.iterate.control, proximal=reached.barrier),
            )
            return monitor.exhausted()

        return objective.constrained(objective.penalty.envelope()).solve(shortfall, halts, warm)


@dataclass
class _Relaxation(Relaxation[Iterate]):
    stages: Stages
    witness: Witness
    near: Iterate  # the relaxed control, which keeps the constraints if any does
    has_converged: bool
    least_violation: float | None

    def designs(self, best: Callable[[], Rated[Iterate]]) -> Iterator[Rated[Iterate]]:
        yield (unrounded := Rated.of(self.stages.objective, self.near))
        if unrounded.is_admissible:
            yield from map(self._descended, _roundings(self.stages, self.near))

    @property
    def multipliers(self) -> Multipliers | None:
        return self.witness.relaxed.multipliers

    def is_within_gap(self, design: Rated[Iterate]) -> bool:
        bound = self.witness.bound(design.design)
        return self.stages.objective.is_within(bound, self.stages.settings.gap)

    def certified(self, iterate: Iterate) -> Certified:
        return self.witness.bound(iterate), None

    def is_solved(self, bound: Bound | None) -> bool:
        assert bound is not None
        return self.has_converged or self.witness.own_slack <= NEGLIGIBLE * bound.slack

    def summary(self) -> Relaxed:
        return Relaxed.of(self.stages.objective, self.near)

    def _descended(self, rounded: Iterate) -> Rated[Iterate]:
        """DCA on the control's support, while that is needed and closes a fair part of the gap."""
        objective, before = self.stages.objective, math.inf

        def is_enough(iterate: Iterate, steps: int) -> bool:
            nonlocal before
            if not (rated := Rated.of(objective, iterate)).is_admissible:
                return steps > 0
            saved, before = before - rated.value, rated.value
            is_idle = steps >= _MAX_POLISHES or saved < self.witness.bound(iterate).slack / 10
            return is_idle or self.is_within_gap(rated)

        stages = self.stages.with_settings(tolerance=_STATIONARY)
        found = descended(
            stages, rounded, is_rounding=True, is_enough=is_enough, steps=partial(dca, objective)
        )
        return replace(found, converged=True, tolerance=math.inf)


def _roundings(stages: Stages, near: Iterate) -> Iterator[Iterate]:
    """The best that keeps the limits as it is, and others that may once their strengths adapt."""
    objective, u = stages.objective, near.control
    model, constraints, knee = objective.model, objective.constraints, objective.penalty.knee(u)
    assert constraints is not None
    mixed = mixed_nodes(objective.penalty, u)
    if not count(model.comm, mixed):
        return

    def rounded(margin: float, curve: int) -> Floats:
        raised = np.where(mixed, np.clip((1 + margin) * u, -knee, knee), u)
        return sum_up_rounding(model.nodes, raised, knee, curve)

    def keeps_limits(v: Floats) -> bool:
        amount = model.nodes.integral(v)
        # A total that is too large can be cut back, and one that is too small cannot.
        if (constraints.least > 0 and amount < constraints.least) or (
            constraints.most < 0 and amount > constraints.most
        ):
            return False
        z = model.equation.state(v, near.state, 1e-4)
        return constraints.limit_breach(v, z) <= 0.5

    keeping = []
    for curve in range(_CURVES):
        tried = (rounded(margin, curve) for margin in _MARGINS if not stages.monitor.cancelled())
        if (v := next(filter(keeps_limits, tried), None)) is not None:
            keeping.append(evaluate(model, v, near))
    if keeping:
        yield min(keeping, key=lambda each: float(f"{objective.value(each):.10g}"))
    plain = rounded(0.0, 0)
    if not any(count(model.comm, plain != each.control) == 0 for each in keeping):
        yield evaluate(model, plain, near)
    yield near
