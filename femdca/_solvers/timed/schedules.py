"""At most so many actuators, each with a schedule: search for them, and then prove what can be."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.responses import Responses
from femdca._parallel import preceding, unbounded
from femdca._placement.subsets import Sized, Subsets
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.stages import Outcome, Stages
from femdca._solvers.timed import count_bound
from femdca._solvers.timed.judging import Judge
from femdca._solvers.timed.objective import TimedObjective

_EFFORT = 2e7  # of a proof, about in microseconds, unless there is a time limit
_SPREAD = 36, 400  # candidates that a move tries: where each needs a solve, and where not
_RESTARTS = 2, 30  # that found nothing: by default, and with a time limit
_KEPT = 1e-5


def outcome_of(stages: Stages, start: Floats | None, *, proves: bool = True) -> Outcome:
    objective, memory, monitor = stages.objective, stages.memory, stages.monitor
    assert isinstance(objective, TimedObjective) and objective.count is not None
    needed, key = objective.count.most, (objective.model, Responses)
    if key not in memory.in_time or memory.in_time[key].capacity <= needed:
        memory.in_time[key] = Responses(objective.model, needed, objective.spare_bytes)
    responses = memory.in_time[key]
    start = monitor.snapshot.control if monitor.snapshot else start
    places = places_of(objective, memory.design if start is None else start)[:needed]

    run = _Run(stages, objective, responses, Judge(objective, responses), proves)
    design, floor = run.solved(places)
    least = None
    if design.violation > _KEPT and not monitor.cancelled():
        judge = Judge(objective, responses, only_limits=True)
        nearest, proved = replace(run, judge=judge, only_limits=True).solved(list(design.places))
        if nearest.violation <= _KEPT:
            design, floor = run.solved(list(nearest.places))
        elif proved > _KEPT * judge.scale:
            design, least = nearest, proved / judge.scale * judge.unit
    return run.outcome(design, floor, least)


def places_of(objective: TimedObjective, u: Floats | None) -> list[int]:
    """Those that are on in a control, or in one row of it."""
    comm, size = objective.model.comm, len(objective.model.nodes.weights)
    first = preceding(comm, size)
    mine = np.unique(np.flatnonzero([] if u is None else u) % max(size, 1)) + first
    return np.concatenate(comm.allgather(mine)).tolist()


@dataclass
class _Run:
    stages: Stages
    objective: TimedObjective
    responses: Responses
    judge: Judge
    proves: bool
    only_limits: bool = False
    floor: float = -math.inf
    told: float = math.inf  # the slack in the last row of the history
    is_exhaustive: bool = False

    def solved(self, start: list[int]) -> tuple[Sized, float]:
        """The best design, and a bound less J(0)."""
        objective, monitor, judge = self.objective, self.stages.monitor, self.judge
        count, comm, nothing = objective.count, objective.model.comm, judge.sized((), math.inf)
        assert count is not None
        self.floor, self.told = 0.0 if self.only_limits else -objective.cost_at_zero, math.inf
        is_pointless = count.is_priced and not self.only_limits and objective.zero_is_optimal
        if not count.most or is_pointless:
            return nothing, nothing.value
        search = Subsets(
            judge,
            np.vstack(unbounded(comm).allgather(objective.model.nodes.points)),
            count,
            nothing,
            _SPREAD[self.responses.are_cheap],
            1e-9 * judge.scale,
            lambda: monitor.cancelled() or self._is_settled(search.best, self.floor),
            lambda design: self._record("search", design),
        )
        search.improve(start)
        if search.best.violation > _KEPT and not self.only_limits:
            return search.best, self.floor
        choices = min(math.comb(self.responses.size, count.most), 10**100)
        is_open = self.proves and choices > 1
        if is_open and objective.constraints is not None and not search.halts():
            self._bound_by_prices(search.best)
        is_timed = monitor.time_limit is not None and not self.stages.settings.is_trial
        last = math.inf if is_timed else judge.work + _EFFORT
        seconds = monitor.time_limit if is_timed else None
        is_provable = self.proves and self._is_provable(choices, seconds)
        if is_provable:
            self.floor = search.prove(
                self.floor, self._allowance, lambda bound: self._halts(search.best, bound, last)
            )
        if is_open and objective.cost_at_zero and not (self.only_limits or search.halts()):
            self._bound_by_mixing(search.best)
        self.is_exhaustive = search.is_exhausted
        fruitless, last = 0, math.inf if is_timed else judge.work + _EFFORT / 2
        while choices > 1 and fruitless < _RESTARTS[is_timed] and not self.stages.settings.is_trial:
            if search.halts() or search.is_exhausted or judge.work > last:
                break
            before = search.best
            search.restart()
            fruitless = fruitless + 1 if search.best is before else 0
        self._record("branching" if is_provable else "search", search.best)
        return search.best, self.floor

    def outcome(self, design: Sized, floor: float, least_violation: float | None) -> Outcome:
        objective, model, monitor = self.objective, self.objective.model, self.stages.monitor
        u = self.responses.control(design.places, design.schedules).ravel()
        self.stages.memory.design, z = u, model.equation.state(u)
        iterate = Iterate(u, z, z, model.equation.adjoint(model.load(z)), np.empty(0))
        outcome = Outcome(iterate, objective.penalty.regularised(math.inf), False, residual=0.0)
        if objective.breach(iterate) > 1:
            return replace(outcome, least_violation=least_violation, residual=1.0)
        assert objective.count is not None
        value = objective.value(iterate)
        slack = value - floor + model.equation.state_error(u, z, iterate.adjoint)
        # Where nothing can be gained, rounding errors would be the whole of the gap.
        is_nothing = not design.places and slack <= 1e-7 * objective.cost_at_zero
        bound = objective.bound(value, 0.0 if is_nothing else slack)
        # To run out of time is how such a search is meant to end.
        converged = not monitor.was_stopped
        return replace(outcome, converged=converged, bound=bound, is_exhaustive=self.is_exhaustive)

    def _is_provable(self, choices: int, seconds: float | None) -> bool:
        """Whether branching can finish, or can at least raise the bound on its way."""
        assert self.objective.count is not None
        responses, most = self.responses, self.objective.count.most
        each = self.judge.effort(most)
        if not (responses.are_cheap or responses.size < responses.capacity):
            each += responses.work_of_a_pulse
        effort = _EFFORT if seconds is None else 1e6 * seconds
        can_bound = self.judge.is_worth_bounding(responses.size // 2, most, choices)
        return choices == 1 or can_bound or choices * each <= effort

    def _bound_by_prices(self, best: Sized) -> None:
        z = None if self.only_limits else self.responses.state(best.places, best.schedules)
        cost, prices = self.judge.affordable(best.value), self.judge.prices(best)
        found = count_bound.bound_at(self.objective, cost, z, prices)[0]
        self.floor = max(self.floor, min(found, best.value))

    def _bound_by_mixing(self, best: Sized) -> None:
        found = count_bound.mixed_bound(
            self.objective,
            self.judge.affordable(best.value),
            self.responses.control(best.places, best.schedules),
            lambda bound: self._is_settled(best, bound) or self.stages.monitor.cancelled(),
        )
        self.floor = max(self.floor, min(found, best.value))

    def _allowance(self, value: float) -> float:
        """How far below a value the bound may stay."""
        objective, settings = self.objective, self.stages.settings
        if self.only_limits:
            return max(0.1 * value, _KEPT * self.judge.scale / 10)
        cost = objective.cost_at_zero + value
        possible = -value if objective.admits_zero else cost
        usual = 0.9 * settings.gap * min(possible, objective.leeway * cost)
        return max(usual, 1e-8 * self.judge.scale, cost - settings.enough)

    def _is_settled(self, design: Sized, bound: float) -> bool:
        is_kept = self.only_limits or design.violation <= _KEPT
        is_enough = self.objective.cost_at_zero + design.value > self.stages.settings.enough
        is_close = design.value - bound <= self._allowance(design.value)
        return is_kept and is_close and not (is_enough and bound == -self.objective.cost_at_zero)

    def _halts(self, design: Sized, bound: float, last: float) -> bool:
        if design.value - bound < 0.8 * self.told:
            self._record("branching", design, bound)
        return self.stages.monitor.cancelled() or self.judge.work > last

    def _record(self, stage: str, design: Sized, bound: float | None = None) -> None:
        objective, monitor = self.objective, self.stages.monitor
        assert objective.count is not None
        self.told = design.value - (self.floor if bound is None else bound)
        if self.only_limits or design.violation > _KEPT:
            return
        u = self.responses.control(design.places, design.schedules).ravel()
        monitor.snapshot = Snapshot(control=u)
        if len(monitor.history) < monitor.max_iterations:
            monitor.record(
                stage,
                u,
                # Where nothing is priced, the search minimises the strength in its stead.
                value=design.value * objective.count.is_priced,
                regularised_value=design.value,
                residual=0.0,
                gap=objective.bound(design.value, self.told).gap,
                newton_steps=0,
                snapshot=None,
            )
