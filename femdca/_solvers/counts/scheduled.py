"""A schedule for each actuator: every choice of places is a dense quadratic programme."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._callbacks import weakly
from femdca._model.case_responses import responses_of
from femdca._model.responses import Responses
from femdca._parallel import unbounded
from femdca._placement.subsets import Sized, Subsets
from femdca._solvers.counts import mixed_bound
from femdca._solvers.counts.candidate_cuts import CandidateCutter
from femdca._solvers.counts.chooser import Ledger, Standing
from femdca._solvers.counts.schedule_sizer import ScheduleSizer
from femdca._solvers.counts.tariff import Tariff

# Tuned on the schedules of `make bench`.
_EFFORT = 2e7  # of a proof, about in microseconds, unless there is a time limit
_SPREAD = 36, 400  # candidates that a move tries: where each needs a solve, and where not
_RESTARTS = 2, 30  # that found nothing: by default, and with a time limit
_KEPT = 1e-5


class ScheduleChooser:
    def __init__(self, ledger: Ledger, tariff: Tariff) -> None:
        stages, objective = ledger.stages, ledger.stages.objective
        assert objective.count is not None
        self._ledger, self._objective, self._count = ledger, objective, objective.count
        self._monitor, self._settings, kept = stages.monitor, stages.settings, stages.memory.kept
        if Responses not in kept or kept[Responses].capacity <= self._count.most:
            kept[Responses] = responses_of(objective.model, self._count.most, objective.spare_bytes)
        self._responses: Responses = kept[Responses]
        if CandidateCutter not in kept and objective.constraints and objective.constraints.rows:
            kept[CandidateCutter] = CandidateCutter(objective, nodes=False)
        self._cutter, self._tariff = kept.get(CandidateCutter), tariff
        self._points = np.vstack(
            unbounded(objective.model.comm).allgather(objective.model.nodes.points)
        )
        self._choices = min(math.comb(self._responses.size, self._count.most), 10**100)
        self._sizers: dict[bool, ScheduleSizer] = {}

    def search(self, start: Sequence[int], *, limits_only: bool = False) -> Standing:
        objective = self._objective
        if limits_only not in self._sizers:
            self._sizers[limits_only] = ScheduleSizer(
                objective,
                self._tariff,
                self._responses,
                self._monitor,
                self._cutter,
                limits_only=limits_only,
            )
        self._sizer, self._limits_only = self._sizers[limits_only], limits_only
        nothing = self._sizer.sized((), math.inf)
        self._subsets = Subsets(
            self._sizer,
            self._points,
            self._count,
            nothing,
            _SPREAD[self._responses.are_cheap],
            1e-9 * self._sizer.scale,
            weakly(self._is_done),
            partial(weakly(self._note), "search"),
        )
        self._floor = 0.0 if limits_only else objective.least_value
        if not self._count.most or (objective.zero_is_optimal and not limits_only):
            self._floor = nothing.value
        else:
            self._subsets.improve(start[: self._count.most])
        self._is_searched = not self._monitor.interrupted
        return self._standing()

    def prove(self) -> Standing:
        objective, subsets, sizer = self._objective, self._subsets, self._sizer
        if self._floor == subsets.best.value:
            return self._standing()
        is_open = self._settings.proves and self._choices > 1
        if is_open and objective.constraints is not None and not subsets.halts():
            self._bound_by_multipliers(subsets.best)
        seconds = None if self._settings.is_trial else self._monitor.time_limit
        effort = _EFFORT if seconds is None else math.inf
        is_provable = self._settings.proves and self._is_provable(seconds)
        if is_provable:
            halts = partial(self._halts, sizer.work + effort)
            self._floor = subsets.prove(self._floor, self._allowance, halts)
        can_mix = objective.cost_at_zero and not (objective.has_aim or sizer.prices.size)
        if is_open and can_mix and not (self._limits_only or subsets.halts()):
            self._bound_by_mixing(subsets.best)
        fruitless, last = 0, sizer.work + effort / 2
        while self._choices > 1 and fruitless < _RESTARTS[seconds is not None]:
            if self._settings.is_trial or subsets.halts() or subsets.is_exhausted:
                break
            if sizer.work > last:
                break
            before = subsets.best
            subsets.restart()
            fruitless = fruitless + 1 if subsets.best is before else 0
        self._note("branching" if is_provable else "search", subsets.best, is_last=True)
        standing = self._standing()
        if objective.constraints is None or not standing.keeps_limits or self._limits_only:
            return standing
        is_overdue = self._monitor.comm.bcast(self._monitor.is_overdue())
        return (
            standing
            if is_overdue
            else replace(standing, multipliers=sizer.multipliers(subsets.best))
        )

    def _standing(self) -> Standing:
        best, sizer = self._subsets.best, self._sizer
        u, is_kept = self._control(best), best.violation <= _KEPT
        if not self._limits_only:
            is_exhaustive = self._subsets.is_exhausted
            return Standing(u, is_kept, self._is_searched, self._floor, None, is_exhaustive)
        is_proof = not is_kept and self._floor > _KEPT * sizer.scale
        unit = (
            sizer.unit
            if self._objective.constraints and self._objective.constraints.has_limits
            else 1.0
        )
        least = self._floor / sizer.scale * unit if is_proof else None
        return Standing(u, is_kept, self._is_searched, least_violation=least)

    def _is_provable(self, seconds: float | None) -> bool:
        """Whether branching can finish, or can at least raise the bound on its way."""
        responses, most, choices = self._responses, self._count.most, self._choices
        each = self._sizer.effort(most)
        if not (responses.are_cheap or responses.size < responses.capacity):
            each += responses.work_of_a_pulse
        effort = _EFFORT if seconds is None else 1e6 * seconds
        can_bound = self._sizer.is_worth_bounding(responses.size // 2, most, choices)
        return choices == 1 or can_bound or choices * each <= effort

    def _bound_by_multipliers(self, best: Sized) -> None:
        z = None if self._limits_only else self._responses.state(best.places, best.schedules)
        cost, multipliers = self._sizer.affordable(best.value), self._sizer.multipliers(best)
        prices = self._sizer.prices
        self._raise_floor(
            mixed_bound.bound_at(self._objective, cost, z, multipliers, prices)[0], best
        )

    def _bound_by_mixing(self, best: Sized) -> None:
        found = mixed_bound.mixed_bound(
            self._objective,
            self._sizer.affordable(best.value),
            self._responses.control(best.places, best.schedules),
            lambda bound: self._is_settled(bound) or self._monitor.cancelled(),
        )
        self._raise_floor(found, best)

    def _raise_floor(self, bound: float, best: Sized) -> None:
        """The bound is for strengths that could beat `best`, which are those of `best` too."""
        self._floor = max(self._floor, bound if best.violation <= _KEPT else min(bound, best.value))

    def _allowance(self, value: float) -> float:
        if self._limits_only:
            return max(0.1 * value, _KEPT * self._sizer.scale / 10)
        return max(self._ledger.allowance(value), 1e-8 * self._sizer.scale)

    def _is_done(self) -> bool:
        return self._monitor.cancelled() or self._is_settled(self._floor)

    def _is_settled(self, bound: float) -> bool:
        design, at_zero = self._subsets.best, self._objective.cost_at_zero
        is_kept = self._limits_only or design.violation <= _KEPT
        is_unsought = at_zero + design.value > self._settings.enough and bound == -at_zero
        return is_kept and design.value - bound <= self._allowance(design.value) and not is_unsought

    def _halts(self, last: float, bound: float) -> bool:
        self._note("branching", self._subsets.best, bound)
        return self._monitor.cancelled() or self._sizer.work > last

    def _note(
        self, stage: str, design: Sized, bound: float | None = None, *, is_last: bool = False
    ) -> None:
        if not self._limits_only and design.violation <= _KEPT:
            floor, control = self._floor if bound is None else bound, partial(self._control, design)
            self._ledger.note(stage, control, design.value, floor, is_last=is_last)

    def _control(self, design: Sized) -> Floats:
        return self._responses.control(design.places, design.schedules).ravel()
