"""At most so many actuators: rank 0 chooses on a sketch, and all ranks check against the PDE."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import collective, on_root
from femdca._placement.count import Count
from femdca._solvers.iterate import evaluate
from femdca._solvers.journal import Snapshot
from femdca._solvers.sketch import ALL_UP_TO, Sketch
from femdca._solvers.stages import Outcome, Stages

if TYPE_CHECKING:
    from femdca._placement.placement import Design, Placement

_ROUNDING = 1e-8
_BORROWED = 0.98  # of the least curvature, which is moved from the fit to the ridge


def globally(stages: Stages, count: Count, start: Floats | None) -> Outcome:
    # SciPy takes a third of a second to load.
    from femdca._placement.choice import DEFAULT_EFFORT, Check, Choice, Progress

    objective, journal, comm = stages.objective, stages.journal, stages.objective.model.comm
    checker = _Checker(stages, count)
    start = journal.snapshot.control if journal.snapshot else start
    start = stages.memory.design if start is None else start
    places = np.flatnonzero(
        checker.sketch.gathered(0 * objective.zero.phi if start is None else start)
    )
    effort = DEFAULT_EFFORT if journal.time_limit is None else math.inf
    answer: Placement | bool | None = checker.placement()
    with collective(comm):
        if comm.rank == 0:
            choice = Choice(answer, checker.allowance, effort)  # type: ignore[arg-type]
            steps, answer = choice.steps(places), None

    def advance() -> tuple[Check | Progress, bool]:
        try:
            return steps.send(answer), False
        except StopIteration as ended:
            return ended.value, True

    while not (step := on_root(comm, advance))[1]:
        if isinstance(step[0], Check):
            answer = checker.placement() if checker.learns_from(step[0].design) else None
        else:
            checker.record(step[0].design, step[0].bound, step[0].nodes, step[0].is_feasible)
            answer = journal.cancelled()
    final = step[0]
    assert isinstance(final, Progress)
    return checker.outcome(final.design, final.bound, final.is_feasible)


class _Checker:
    def __init__(self, stages: Stages, count: Count) -> None:
        self._stages, self._count, self._objective = stages, count, stages.objective
        model, limits = self._objective.model, self._objective.constraints
        self._comm, self._unit, self._recorded = model.comm, 1.0, (math.inf, math.inf)
        self._total_rows = 0
        if stages.memory.sketch is None:
            stages.memory.sketch = Sketch(model, limits, stages.journal.cancelled)
        self.sketch = stages.memory.sketch
        self._points = np.column_stack([self.sketch.gathered(x) for x in model.nodes.points.T])
        self._strength = (2 * self._objective.cost_at_zero / self._objective.gain) ** 0.5
        if limits is not None:
            self._start_limits()

    def _start_limits(self) -> None:
        limits, model, nothing = (
            self._objective.constraints,
            self._objective.model,
            self._objective.zero,
        )
        assert limits is not None
        ones = np.ones_like(model.nodes.weights)
        reach = limits.size_of(model.equation.state(ones / self.sketch.size, None, 1e-3)) or 1.0
        needed = abs(min(max(0.0, limits.least), limits.most))
        self._strength = max(self._strength, limits.violation(nothing.state) / reach, needed) or 1.0
        self._unit = max(limits.span(nothing.state), limits.violation(nothing.state))
        self._unit = self._unit or reach * self._strength
        ends = [(s, end) for s, end in ((1, limits.most), (-1, limits.least)) if math.isfinite(end)]
        self._total_rows = len(ends)
        for sign, end in ends if not self.sketch.limits else ():
            self.sketch.add_row(sign * ones / self._strength, sign * end / self._strength)
        self.sketch.add_limits(nothing.state, self._unit)

    def allowance(self, cost: float) -> float:
        """How far below `cost` the bound may stay. Rank-local."""
        objective, gap = self._objective, 0.9 * self._stages.settings.gap
        possible = objective.cost_at_zero - cost if self._admits_zero else cost
        usual = max(gap * min(possible, objective.leeway * cost), 1e-12 * objective.cost_at_zero)
        return max(usual, cost - self._stages.settings.enough)

    def learns_from(self, design: "Design") -> bool:
        places, limits = np.array(design.places, dtype=np.intp), self._objective.constraints
        has_grown = self.sketch.include(places)
        if limits is None or not limits.has_limits:
            return has_grown
        z = self._objective.model.equation.state(self.sketch.control(places, design.strengths))
        # Where the known limits are broken too, only a worse violation is news.
        is_news = limits.violation(z) > (design.violation + 1e-7) * self._unit
        return (is_news and self.sketch.add_limits(z, self._unit)) or has_grown

    def placement(self) -> "Placement | None":
        """On rank 0."""
        self._admits_zero, wanted = self._objective.admits_zero, self.sketch.wanted
        with collective(self._comm):
            return self._placement(wanted) if self._comm.rank == 0 else None

    def _placement(self, wanted: Floats) -> "Placement":
        from femdca._placement.placement import Placement, unseen

        sketch, cost, at_zero = self.sketch, self._count.cost, self._objective.cost_at_zero
        effects, ridge = sketch.effects.matrix, cost.alpha
        if sketch.size <= min(ALL_UP_TO, len(wanted)):
            # What every control is sure to cost counts for more as a ridge, which knows the count.
            left, values, right = np.linalg.svd(effects, full_matrices=False)
            borrowed = _BORROWED * values[-1] ** 2
            if values[-1] > 1e-6 * values[0]:
                kept = np.sqrt(values**2 - borrowed)
                effects, wanted, ridge = (
                    left * kept,
                    values / kept * (right @ wanted),
                    ridge + borrowed,
                )
        lacking = np.zeros(sketch.size)
        if not sketch.is_exact:
            lacking = unseen(effects, sketch.first_rank, sketch.squares, self._points)
        return Placement(
            effects=effects,
            wanted=wanted,
            floor=at_zero - float(wanted @ wanted) / 2 - sketch.doubt,
            ridge=ridge,
            cost=cost,
            rows=sketch.rows.matrix,
            limits=np.array(sketch.limits),
            total_rows=self._total_rows,
            points=self._points,
            count=min(self._count.most, sketch.size),
            spacing=self._count.spacing * (1 - 1e-9),
            scale=max(at_zero, cost.of_size(self._strength)) or 1.0,
            unseen=lacking,
        )

    def record(self, design: "Design", bound: float, nodes: int, is_feasible: bool) -> None:
        """A row of the history, where the design or the gap has changed by enough to show."""
        objective, journal = self._objective, self._stages.journal
        value, slack = design.value - objective.cost_at_zero, design.value - bound
        if not (design.value < self._recorded[0] or slack < 0.8 * self._recorded[1]):
            return
        if (
            not is_feasible
            or design.violation > 1e-4
            or len(journal.history) >= journal.max_iterations
        ):
            return
        self._recorded = design.value, slack
        u = self.sketch.control(np.array(design.places, dtype=np.intp), design.strengths)
        journal.record(
            "branching" if nodes else "search",
            u,
            # Where nothing is priced, the search minimises the total strength in its stead.
            value=value if self._count.cost is objective.penalty else 0.0,
            regularised_value=value,
            residual=0.0,
            gap=objective.bound(value, slack).gap,
            newton_steps=0,
            snapshot=Snapshot(control=u),
        )

    def outcome(self, design: "Design", bound: float, is_feasible: bool) -> Outcome:
        objective, journal = self._objective, self._stages.journal
        self._recorded = math.inf, math.inf
        self.record(design, bound, 1, is_feasible)
        u = self.sketch.control(np.array(design.places, dtype=np.intp), design.strengths)
        self._stages.memory.design = u
        iterate = evaluate(objective.model, u, replace(objective.zero, prices=None))
        outcome = Outcome(iterate, objective.penalty.regularised(math.inf), converged=False)
        if objective.breach(iterate) > 1:
            least = (2 * max(bound, 0.0)) ** 0.5 * (not is_feasible)
            return replace(outcome, infeasible=least > 1e-5, least_violation=least * self._unit)
        value = objective.value(iterate)
        error = objective.model.equation.state_error(u, iterate.state, iterate.adjoint)
        slack = objective.cost_at_zero + value - bound + error
        # Where nothing can be gained, rounding errors would be the whole of the gap.
        is_nothing = not design.places and slack <= _ROUNDING * objective.cost_at_zero
        found = objective.bound(value, 0.0 if is_nothing else slack)
        # To run out of time is how such a search is meant to end.
        return replace(outcome, converged=journal.is_late or not journal.interrupted, bound=found)
