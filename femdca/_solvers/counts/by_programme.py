"""A linear cost under linear or cut-out limits: rank 0 chooses with HiGHS, and all ranks check."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._callbacks import weakly
from femdca._model.constraints import Multipliers
from femdca._parallel import RootLed
from femdca._placement.linear_choice import KEPT, Layout, LinearChoice, Truth
from femdca._placement.programme import Master, Programme
from femdca._solvers.counts.candidate_cuts import CandidateCutter
from femdca._solvers.counts.chooser import Ledger, Standing
from femdca._solvers.counts.tariff import Tariff

_REPORT_EVERY = 0.05  # seconds
_REACH = 1e-3  # of the largest strength, within which a cost counts as linear


class _Check(NamedTuple):
    places: Indices
    strengths: Floats


class _Report(NamedTuple):
    best: Layout
    bound: float


class ProgrammeChooser:
    def __init__(self, ledger: Ledger, tariff: Tariff, slopes: Floats | None = None) -> None:
        """The cost has these `slopes` too, as φ gives them."""
        stages, objective = ledger.stages, ledger.stages.objective
        self._ledger, self._objective, self._monitor, self._tariff = (
            ledger,
            objective,
            stages.monitor,
            tariff,
        )
        known: CandidateCutter | None = stages.memory.kept.get(ProgrammeChooser)
        self._cutter = stages.memory.kept[ProgrammeChooser] = known or CandidateCutter(objective)
        runs = self._cutter.runs
        self._points = np.column_stack([runs.gathered(x) for x in objective.model.nodes.points.T])
        self._slopes = None if slopes is None else runs.weight * runs.by_place(slopes)
        self._root: RootLed[_Check | _Report, Any] = RootLed(
            self._monitor.comm, weakly(self._serve)
        )
        self._limits_only, self._is_searched, self._stage = False, False, "search"
        self._reported = -math.inf, math.inf  # when, and the value then
        objective.admits_zero  # noqa: B018  (collective, so not left for rank 0 to work out alone)

    def search(self, start: Sequence[int], *, limits_only: bool = False) -> Standing:
        self._limits_only, self._stage = limits_only, "search"
        self._is_searched = self._root.run(lambda: self._choice.search(start, yields=limits_only))
        return self._standing(lambda: self._choice.best)

    def prove(self) -> Standing:
        settings, self._stage = self._ledger.stages.settings, "branching"
        is_timed = self._monitor.time_limit is not None and not settings.is_trial

        def proved() -> Layout:
            if settings.proves:
                self._choice.prove(is_timed=is_timed)
            return self._choice.weakened()

        return self._standing(proved)

    def multipliers(self, u: Floats) -> Multipliers | None:
        """At a design, with its places held: those of a short step of linear programming."""
        whole = self._cutter.runs.by_place(u).reshape(-1, self._objective.model.nodes.slots)

        def duals() -> Floats | None:
            places = np.flatnonzero(whole.any(axis=1))
            master = Master(self._programme, places)
            if self._slopes is not None:
                master.hold_near(whole[places], _REACH * np.abs(whole).max())
            found, _ = self._choice.settled(master.solved)
            return None if found is None or found.yields else found.duals

        found = self._root.run(duals)
        return None if found is None else self._cutter.multipliers(found)

    @cached_property
    def _programme(self) -> Programme:
        """On rank 0 alone, as is the choice."""
        cost, cutter, count = self._tariff.cost, self._cutter, self._objective.count
        assert count is not None
        shape = 2, len(self._points), self._objective.model.nodes.slots
        ends = [
            np.broadcast_to(np.ravel(end), shape[2:])
            for end in (cost.upper, np.negative(cost.lower))
        ]
        caps = np.broadcast_to(np.array(ends)[:, None] + 0.0, shape)
        prices = np.broadcast_to(self._tariff.prices if self._tariff.prices.size else 0.0, shape)
        if self._slopes is not None:
            prices = prices + np.multiply.outer([1.0, -1.0], self._slopes.reshape(shape[1:]))
        fixed = np.full(shape[1], cost.beta * (not cost.q))
        strength = min(cutter.strength, caps.max())
        scale = max(np.abs(prices).max() * strength, fixed.max(), cutter.table.weights.sum())
        return Programme(
            cutter.table, caps, prices, fixed, self._points, count, strength, scale or 1.0
        )

    @cached_property
    def _choice(self) -> LinearChoice:
        ask = self._root.ask
        return LinearChoice(
            self._programme,
            lambda *it: ask(_Check(*it)),
            weakly(self._halts),
            weakly(self._allowance),
        )

    def _allowance(self, value: float) -> float:
        return max(self._ledger.allowance(value), 1e-9 * self._programme.scale)

    def _halts(self, best: Layout, bound: float) -> bool:
        now, (last, value) = time.perf_counter(), self._reported
        # A caller that can ask to stop is heard at every turn.
        if now - last < _REPORT_EVERY and best.value == value and self._monitor.comm.size > 1:
            return False
        self._reported = now, best.value
        return self._root.ask(_Report(best, bound))

    def _serve(self, question: _Check | _Report) -> Truth | bool:
        if isinstance(question, _Report):
            self._note(question)
            return self._monitor.cancelled()
        cutter, limits, u = self._cutter, self._objective.constraints, self._control(*question)
        assert limits is not None
        aim = limits.aim(u, z := cutter.state(u))
        leeway = 0.1 * self._ledger.allowance(aim)
        return Truth(aim, cutter.violation(u, z), cutter.learn(u, z, leeway))

    def _standing(self, phase: Callable[[], Layout]) -> Standing:
        best, bound = report = self._root.run(lambda: _Report(phase(), self._choice.bound))
        self._note(report, is_last=True)
        u, is_kept = self._control(best.places, best.strengths), best.violation <= KEPT
        if not self._limits_only:
            return Standing(u, is_kept, self._is_searched, bound)
        least = self._cutter.in_state_units(bound) if bound > KEPT and not is_kept else None
        return Standing(u, is_kept, self._is_searched, least_violation=least)

    def _note(self, report: _Report, *, is_last: bool = False) -> None:
        best = report.best
        if not self._limits_only and best.violation <= KEPT and self._slopes is None:
            control = partial(self._control, best.places, best.strengths)
            floor = max(report.bound, self._objective.least_value)
            self._ledger.note(self._stage, control, best.value, floor, is_last=is_last)

    def _control(self, places: Indices, strengths: Floats) -> Floats:
        whole = np.zeros((self._cutter.runs.size, self._objective.model.nodes.slots))
        whole[places] = strengths
        return self._cutter.runs.of_places(whole)
