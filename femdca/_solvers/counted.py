"""At most so many actuators: rank 0 chooses on a sketch, and all ranks check against the PDE."""

import math
from dataclasses import replace

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import on_root
from femdca._placement.count import Count
from femdca._placement.placement import Answer, Check, Design, Placement, Progress
from femdca._solvers.iterate import evaluate
from femdca._solvers.limit_rows import LimitRows
from femdca._solvers.monitor import Snapshot
from femdca._solvers.sketch import Runs, sketch_of
from femdca._solvers.stages import Outcome, Stages

NO_PROOF = 0.3  # the gap at which a search is not followed by a proof
_ROUNDING = 1e-8  # of J(0)


def globally(stages: Stages, count: Count, start: Floats | None) -> Outcome:
    monitor, checker = stages.monitor, _Checker(stages, count)
    start = monitor.snapshot.control if monitor.snapshot else start
    start = stages.memory.design if start is None else start
    start = np.zeros_like(stages.objective.zero.phi) if start is None else start
    places = np.flatnonzero(checker.runs.gathered(start))
    checker.include(monitor.comm.bcast(places[: count.most]))
    steps, answer = None, None

    def advance() -> tuple[Check | Progress, bool]:
        # SciPy takes half a second to load.
        from femdca._placement.choice import Choice

        nonlocal steps
        if steps is None:
            is_timed = monitor.time_limit is not None and not stages.settings.is_trial
            steps = Choice(checker.placement(), checker.allowance, is_timed=is_timed).steps(places)
        try:
            return steps.send(answer), False
        except StopIteration as ended:
            return ended.value, True

    while True:
        step, is_final = on_root(monitor.comm, advance)
        if isinstance(step, Check):
            answer = checker.answer(step)
        elif is_final:
            return checker.outcome(step)
        else:
            checker.record(step)
            answer = Answer(stop=monitor.cancelled())


class _Checker:
    def __init__(self, stages: Stages, count: Count) -> None:
        self._stages, self._count, objective = stages, count, stages.objective
        self._objective, self.runs, memory = objective, Runs(objective.model), stages.memory
        if memory.sketches is None:
            strength = (2 * objective.cost_at_zero / (objective.gain * self.runs.weight)) ** 0.5
            memory.sketches = (
                sketch_of(self.runs, objective.cost_at_zero, stages.monitor.cancelled),
                LimitRows(self.runs, objective.constraints, strength),
            )
        self._sketch, self._limits = memory.sketches
        if stages.monitor.interrupted:
            memory.sketches = None  # they were cut short
        self.include = self._sketch.include
        axes = objective.model.nodes.points.T
        self._points = np.column_stack([self.runs.gathered(x) for x in axes])
        self._admits_zero, self._recorded = objective.admits_zero, (math.inf, math.inf)

    def allowance(self, cost: float) -> float:
        """How far below `cost` the bound may stay. Rank-local."""
        objective, settings = self._objective, self._stages.settings
        possible = objective.cost_at_zero - cost if self._admits_zero else cost
        usual = 0.9 * settings.gap * min(possible, objective.leeway * cost)
        return max(usual, 1e-12 * objective.cost_at_zero, cost - settings.enough)

    def placement(self) -> Placement:
        """On rank 0 alone."""
        cost, limits = self._count.cost, self._limits
        assert self._sketch.misfit is not None
        return Placement(
            misfit=self._sketch.misfit,
            cost=cost,
            rows=limits.rows,
            limits=limits.limits,
            total_rows=limits.totals,
            points=self._points,
            count=self._count.most,
            spacing=self._count.spacing * (1 - 1e-9),
            scale=max(self._objective.cost_at_zero, cost.of_size(limits.strength), limits.cost)
            or 1.0,
            strength=limits.strength,
        )

    def answer(self, check: Check) -> Answer:
        objective, design = self._objective, check.design
        if self._sketch.is_exact and not (
            objective.constraints and objective.constraints.has_limits
        ):
            return Answer()
        u = self._control(design)
        z, has_grown, cost = objective.model.equation.state(u), False, None
        if not self._sketch.is_exact:
            cost = (
                objective.cost_at_zero + objective.model.fit_change(z) + objective.control_cost(u)
            )
            if abs(cost - (design.value - design.charge)) > check.tolerance:
                has_grown = self._sketch.include(np.array(design.places, dtype=np.intp))
        has_grown |= self._limits.learn_from(z, design.violation)
        return Answer(self.placement() if has_grown and self.runs.held else None, cost)

    def record(self, progress: Progress, *, always: bool = False) -> None:
        """A row of the history, where the design or the gap has changed by enough to show."""
        objective, monitor, design = self._objective, self._stages.monitor, progress.design
        value, slack = design.value - objective.cost_at_zero, design.value - progress.bound
        is_news = (
            design.value < self._recorded[0] or slack < (1 if always else 0.8) * self._recorded[1]
        )
        if not (is_news and progress.is_feasible and design.violation < 1e-4):
            return
        self._recorded, u = (design.value, slack), self._control(design)
        if len(monitor.history) < monitor.max_iterations:
            monitor.record(
                "branching" if progress.nodes else "search",
                u,
                # Where nothing is priced, the search minimises the total strength in its stead.
                value=value if self._count.is_priced else 0.0,
                regularised_value=value,
                residual=0.0,
                gap=objective.bound(value, slack).gap,
                newton_steps=0,
                snapshot=Snapshot(control=u),
            )

    def outcome(self, final: Progress) -> Outcome:
        objective, monitor = self._objective, self._stages.monitor
        self.record(final, always=True)
        u = self._stages.memory.design = self._control(final.design)
        iterate = evaluate(objective.model, u, replace(objective.zero, prices=None))
        outcome = Outcome(iterate, objective.penalty.regularised(math.inf), converged=False)
        if objective.constraints and objective.breach(iterate) > 1:
            least = (2 * max(final.bound, 0.0)) ** 0.5 * (not final.is_feasible)
            if objective.constraints.total_breach(u) > 1:
                # The bound is then on the charge for the total, which dwarfs any other.
                return replace(
                    outcome, least_violation=0.0 if final.bound > final.design.value / 2 else None
                )
            return replace(
                outcome, least_violation=least * self._limits.unit if least > 1e-5 else None
            )
        value = objective.value(iterate)
        slack = objective.cost_at_zero + value - final.bound * final.is_feasible
        slack += objective.model.equation.state_error(u, iterate.state, iterate.adjoint)
        # Where nothing can be gained, rounding errors would be the whole of the gap.
        is_nothing = not final.design.places and slack <= _ROUNDING * objective.cost_at_zero
        bound = objective.bound(value, 0.0 if is_nothing else slack)
        # To run out of time is how such a search is meant to end.
        return replace(outcome, converged=not monitor.was_stopped, bound=bound)

    def _control(self, design: Design) -> Floats:
        return self.runs.control(np.array(design.places, dtype=np.intp), design.strengths)
