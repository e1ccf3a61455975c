"""One strength for each actuator: rank 0 chooses on a sketch, and all ranks check with the PDE."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from femdca._arrays import Floats
from femdca._callbacks import weakly
from femdca._parallel import RootLed
from femdca._penalties.penalty import Countable
from femdca._placement.choice import Choice
from femdca._placement.placement import KEPT, Answer, Check, Design, Placement, Progress
from femdca._solvers.counts.chooser import Ledger, Standing
from femdca._solvers.counts.limit_rows import LimitRows
from femdca._solvers.counts.sketch import Runs, Sketch, sketch_of

_RESOLUTION = 1e-12  # of J(0)
_NEARLY_KEPT = 1e-4  # a violation, in the scale of the rows, that the history may show


class SketchChooser:
    def __init__(self, ledger: Ledger) -> None:
        stages, objective = ledger.stages, ledger.stages.objective
        assert objective.count is not None
        self._ledger, self._objective, self._count = ledger, objective, objective.count
        self._monitor, self._runs, memory = stages.monitor, Runs(objective.model), stages.memory
        known: tuple[Sketch, LimitRows] | None = memory.kept.get(SketchChooser)
        self._sketch, self._limits = known or self._sketched()
        if not self._monitor.interrupted:
            memory.kept[SketchChooser] = self._sketch, self._limits
        self._is_whole = not self._monitor.interrupted
        assert isinstance(objective.penalty, Countable)
        (cost, prices), weight = objective.penalty.power_law(), self._runs.weight
        self._cost = replace(cost, alpha=weight * cost.alpha, beta=weight * cost.beta)
        self._prices = self._runs.gathered(prices) if isinstance(prices, np.ndarray) else prices
        axes = objective.model.nodes.points.T
        self._points = np.column_stack([self._runs.gathered(x) for x in axes])
        self._at_zero, self._root = (
            objective.cost_at_zero,
            RootLed(self._monitor.comm, weakly(self._serve)),
        )
        objective.admits_zero  # noqa: B018  (collective, so not left for rank 0 to work out alone)

    def search(self, start: Sequence[int], *, limits_only: bool = False) -> Standing:
        self._sketch.include(np.array(start[: self._count.most], dtype=np.intp))
        return self._led(lambda: self._choice.search(start, self._placement(), limits_only))

    def prove(self) -> Standing:
        return self._led(lambda: self._choice.prove())

    def _sketched(self) -> tuple[Sketch, LimitRows]:
        objective, runs = self._objective, self._runs
        strength = (2 * objective.cost_at_zero / (objective.gain * runs.weight)) ** 0.5
        sketch = sketch_of(runs, objective.cost_at_zero, self._monitor.cancelled)
        return sketch, LimitRows(runs, objective.constraints, strength)

    @cached_property
    def _choice(self) -> Choice:
        """On rank 0 alone."""
        is_timed = (
            self._monitor.time_limit is not None and not self._ledger.stages.settings.is_trial
        )
        return Choice(self._placement(), self._root.ask, weakly(self._allowance), is_timed=is_timed)

    def _allowance(self, cost: float) -> float:
        return max(self._ledger.allowance(cost - self._at_zero), _RESOLUTION * self._at_zero)

    def _placement(self) -> Placement:
        """On rank 0 alone."""
        cost, limits = self._cost, self._limits
        assert self._sketch.misfit is not None
        return Placement(
            misfit=self._sketch.misfit,
            cost=cost,
            prices=self._prices,
            rows=limits.rows,
            limits=limits.limits,
            total_rows=limits.totals,
            points=self._points,
            count=self._count.most,
            spacing=self._count.least_distance,
            scale=max(self._at_zero, cost.of_size(limits.strength), limits.cost) or 1.0,
            strength=limits.strength,
        )

    def _led(self, phase: Callable[[], Progress]) -> Standing:
        last = self._root.run(phase)
        self._note(last, is_last=True)
        u, is_kept = self._control(last.design), last.design.violation <= KEPT
        is_searched = last.is_searched and self._is_whole
        if not last.limits_only:
            return Standing(u, is_kept, is_searched, last.bound - self._at_zero)
        least = None if is_kept else self._least_violation(last, u)
        return Standing(u, is_kept, is_searched, least_violation=least)

    def _least_violation(self, last: Progress, u: Floats) -> float | None:
        assert self._objective.constraints is not None
        if self._objective.constraints.total_breach(u) > 1:
            # The bound is then on the charge for the total, which dwarfs any other.
            return 0.0 if last.bound > last.design.value / 2 else None
        least = (2 * max(last.bound, 0.0)) ** 0.5
        return least * self._limits.unit if least > 10 * KEPT else None

    def _serve(self, question: Check | Progress) -> Answer:
        if isinstance(question, Check):
            return self._checked(question)
        self._note(question)
        return Answer(stop=self._monitor.cancelled())

    def _checked(self, check: Check) -> Answer:
        objective, design = self._objective, check.design
        has_limits = (limits := objective.constraints) and (limits.has_limits or limits.rows)
        if self._sketch.is_exact and not has_limits:
            return Answer()
        u = self._control(design)
        z, has_grown, cost = objective.model.equation.state(u), False, None
        if not self._sketch.is_exact:
            cost = self._at_zero + objective.model.fit_change(z) + objective.control_cost(u)
            if abs(cost - (design.value - design.charge)) > check.tolerance:
                has_grown = self._sketch.include(np.array(design.places, dtype=np.intp))
        has_grown |= self._limits.learn_from(u, z, design.violation)
        placement = self._placement() if has_grown and self._runs.held else None
        return Answer(placement, cost, self._monitor.cancelled())

    def _note(self, progress: Progress, *, is_last: bool = False) -> None:
        design = progress.design
        if not progress.limits_only and design.violation < _NEARLY_KEPT:
            self._ledger.note(
                "branching" if progress.nodes else "search",
                partial(self._control, design),
                design.value - self._at_zero,
                progress.bound - self._at_zero,
                is_last=is_last,
            )

    def _control(self, design: Design) -> Floats:
        return self._runs.control(np.array(design.places, dtype=np.intp), design.strengths)
