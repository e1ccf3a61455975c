"""Chooses places where the cost and the limits are linear: by relaxing, rounding and branching.

The PDE stays outside. Each design is handed out to be checked, which adds the cuts that it breaks.
"""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._placement.cut_table import UNBOUNDED
from femdca._placement.moves import merits_of_moves
from femdca._placement.programme import FAR, Master, Programme, Solution

KEPT = 1e-5  # the violation, in the rows' units, up to which a limit counts as kept
_MAX_ROUNDS = 2_000  # of cuts, for one programme
# Tuned on the briefs of `make bench`.
_POOL = 300  # places, of more candidates than a programme takes
_WHOLE = 4_000  # strengths that a programme takes
_NEIGHBOURS = 12
_PATIENCE = 4  # pools in a row that found nothing
_SECONDS = 2.0, 45.0  # for a pool, and for a proof that has no time limit
_ENUMERATED = 4_000  # layouts
_FEW = 30  # candidates, among which HiGHS needs no help
_TRIED = 3  # of the most promising moves of an actuator
_MOVING_SECONDS = 5.0
_TRIAL_CAP = 30  # times the largest strength seen, for branching that proves nothing


class Layout(NamedTuple):
    places: Indices
    strengths: Floats  # a row for each
    value: float  # less J(0)
    violation: float

    @property
    def merit(self) -> tuple[float, float]:
        return max(self.violation, KEPT), self.value


class Truth(NamedTuple):
    aim: float
    violation: float
    has_cuts: bool  # whether the table has grown


class LinearChoice:
    """Holds the `best` layout, and a `bound` on its value or, where limits yield, its violation."""

    def __init__(
        self,
        programme: Programme,
        check: Callable[[Indices, Floats], Truth],
        halts: Callable[[Layout, float], bool],
        allowance: Callable[[float], float],
    ) -> None:
        """`halts` is told of the best layout and the bound, and `allowance` is that of a value."""
        self._it, self._check, self._halts, self._allowance = programme, check, halts, allowance
        self._size, self._random = len(programme.points), np.random.default_rng(0)
        self._is_small = programme.caps[0].size <= _WHOLE
        self.best = self._layout(np.empty(0, dtype=np.intp), programme.caps[0, :0])
        self.bound, self._yields, self._is_stopped = -math.inf, False, False
        self._relaxed: Indices = self.best.places
        self._known: set[frozenset[int]] = set()
        self._largest, self._least_violation = programme.strength, 0.0

    def search(self, start: Sequence[int], *, yields: bool) -> bool:
        """Say whether it came to rest."""
        self._yields, self.bound = yields, self._least_violation if yields else -math.inf
        self._known.clear()
        if not self._it.count.most:
            self.bound = self.best.violation if yields else self.best.value
            return True
        self._offer(self._spaced(np.array(start, dtype=np.intp)))
        relaxed = self._relax()
        if relaxed is not None and (yields or not relaxed.yields):
            order = np.argsort(-np.abs(relaxed.strengths).max(axis=1), kind="stable")
            self._offer(self._spaced(self._relaxed[order]))
            self._move()
            fruitless = 0
            while fruitless < (1 if self._is_small else _PATIENCE) and not self._is_done():
                before = self.best
                self._branch(self._pool(), _SECONDS[0])
                if self.best is not before:
                    self._move()
                fruitless = 0 if self.best is not before and not self._is_small else fruitless + 1
        return not self._is_stopped

    def prove(self, *, is_timed: bool) -> None:
        """One that `is_timed` goes on until it is told to stop."""
        # Once it is clear that the limits cannot be met, the nearest design need not be exact.
        is_clear = self._yields and self.bound > KEPT
        seconds = _SECONDS[0] if is_clear else math.inf if is_timed else _SECONDS[1]
        if self._is_done():
            return
        everywhere, most = np.arange(self._size), self._it.count.most
        layouts = sum(math.comb(self._size, size + 1) for size in range(min(most, 12)))
        if layouts <= _ENUMERATED and (most == 1 or not self._caps(everywhere)[1]):
            self._enumerate(seconds if not is_clear else _SECONDS[1])
        elif self._is_small:
            self._branch(everywhere, seconds)

    def weakened(self) -> Layout:
        """Of the strengths on the best places that tie, the least."""
        best, it = self.best, self._it
        if not len(best.places) or best.violation > KEPT or not len(it.table.weights):
            return best
        master, ceiling = Master(it, best.places), best.value - it.fixed[best.places].sum()
        _, found = self.settled(lambda: master.weakest(ceiling + 1e-10 * it.scale))
        is_tie = found and found.merit <= (KEPT, best.value + 0.1 * self._allowance(best.value))
        is_weaker = found and np.abs(found.strengths).sum() < 0.9999 * np.abs(best.strengths).sum()
        return found if found and is_tie and is_weaker else best

    def sized(self, places: Indices) -> tuple[Solution | None, Layout | None]:
        """The best strengths on these places; the weakest where only places have a price."""
        it = self._it
        if not (it.prices.any() or len(it.table.weights)):
            it = replace(it, prices=np.broadcast_to(it.scale / it.strength, it.caps.shape))
        master = Master(it, np.sort(places))
        found, layout = self.settled(master.solved)
        if found is not None and found.is_far and not self._is_stopped:
            raise InputError(*UNBOUNDED)
        return found, layout

    def settled(
        self, solve: Callable[[], Solution | None], most: float = math.inf
    ) -> tuple[Solution | None, Layout | None]:
        """Solve again with the cuts that the solution breaks, until there are none.

        Or until it has more than `most` places.
        """
        found, layout = None, None
        for _ in range(_MAX_ROUNDS):
            if (found := solve()) is None:
                return None, None
            truth = self._check(found.places, found.strengths)
            layout = self._layout(found.places, found.strengths, truth)
            if not truth.has_cuts or self._stops() or len(found.places) > most:
                break
        return found, layout

    def _layout(self, places: Indices, strengths: Floats, truth: Truth | None = None) -> Layout:
        truth = truth or self._check(places, strengths)
        return Layout(
            places, strengths, truth.aim + self._it.price_of(places, strengths), truth.violation
        )

    def _offer(self, places: Indices) -> None:
        if len(places) and (key := frozenset(places.tolist())) not in self._known:
            self._known.add(key)
            self._keep(self.sized(places)[1])

    def _keep(self, layout: Layout | None) -> None:
        if layout is not None and layout.merit < self.best.merit:
            self.best = layout
            self._largest = max(self._largest, np.abs(layout.strengths).max(initial=0.0))

    def _move(self) -> None:
        """One actuator after the other, while that helps."""
        idle, turn, deadline = 0, 0, time.perf_counter() + _MOVING_SECONDS
        while idle < len(self.best.places) and self._size > _FEW and not self._is_done():
            if time.perf_counter() > deadline:
                break
            before, cuts = self.best, len(self._it.table)
            self._move_one(turn % len(before.places))
            if self.best is not before or len(self._it.table) == cuts:
                idle, turn = (idle + 1) * (self.best is before), turn + 1

    def _move_one(self, moved: int) -> None:
        it, (places, strengths, *_) = self._it, self.best
        others, pool = np.delete(places, moved), np.arange(self._size)
        if not self._is_small:
            drawn = self._random.choice(self._size, min(_WHOLE // strengths.shape[1], self._size))
            pool = np.union1d(drawn, self._pool())
        is_free = ~np.isin(pool, places)
        if len(others) and it.count.spacing:
            distances = KDTree(it.points[others]).query(it.points[pool])[0]
            is_free &= distances >= it.count.least_distance
        if not len(pool := pool[is_free]):
            return
        merits = merits_of_moves(it, places, strengths, moved, pool, yields=self._yields)
        promising = pool[np.argsort(merits)[: 10 * _TRIED]]
        for place in [j for j in promising if frozenset([*others, j]) not in self._known][:_TRIED]:
            self._offer(np.append(others, place))

    def _relax(self) -> Solution | None:
        """Over all candidates, of which those that would lower the value enter by turns."""
        it, pool, found = self._it, self._pool(), None
        is_capped = bool(
            np.isfinite(it.caps).all() and (it.fixed.any() or it.count.most < self._size)
        )
        # With so many places on, it is of no use for this count, and further cuts are dear.
        diffuse = 5 * it.count.most + 30
        while not self._stops():
            master = Master(it, pool, "relaxed" if is_capped else None)
            found, _ = self.settled(partial(master.solved, yields=self._yields), diffuse)
            if found is None:
                break
            self._relaxed, gains = found.places, self._gains(found, is_capped=is_capped)
            if not found.is_far:
                self._largest = max(self._largest, np.abs(found.strengths).max(initial=0.0))
            gains[pool] = 0.0
            entering = np.flatnonzero(gains < -1e-9 * (1.0 if found.yields else it.scale))
            bound = found.bound + float(np.sort(gains[entering])[: it.count.most].sum())
            if len(entering) and not np.isfinite(it.caps).all():
                bound = -math.inf
            if found.yields:
                self._least_violation = max(self._least_violation, bound)
            if found.yields == self._yields:
                self._raise(bound)
            if not len(entering) or len(found.places) > diffuse:
                break
            # The order is that of clusters, so each stretch of it is another part of the region.
            stretches = np.array_split(entering, min(len(entering), _POOL // 3))
            kept = pool if len(pool) < 4 * _POOL else found.places
            pool = np.union1d(kept, [each[gains[each].argmin()] for each in stretches])
        return found

    def _gains(self, found: Solution, *, is_capped: bool) -> Floats:
        """What each place would add to the value, at the solution's multipliers."""
        it, duals = self._it, found.duals[len(self._it.table.groups) :]
        slopes = sum(
            (duals[i] * it.table.rows[i] for i in np.flatnonzero(duals)), np.zeros(it.caps[0].size)
        )
        slopes = slopes.reshape(it.caps.shape[1:])
        reduced = np.array([slopes, -slopes]) + it.prices * (not found.yields)
        caps = np.where(np.isinf(it.caps), self._largest, it.caps)
        gains = np.minimum(reduced * caps, 0.0).min(axis=0).sum(axis=1)
        return gains + is_capped * (found.count_dual + it.fixed * (not found.yields))

    def _pool(self) -> Indices:
        """All places, or those near the best and the relaxed ones, and some that are spread out."""
        if self._is_small:
            return np.arange(self._size)
        points, known = self._it.points, np.union1d(self.best.places, self._relaxed)
        stride = max(self._size // (_POOL // 3), 1)
        pool = [known, np.arange(self._random.integers(stride), self._size, stride)]
        if len(self.best.places):
            reach = min(max(stride, _NEIGHBOURS), self._size)
            near = KDTree(points).query(points[self.best.places], reach)[1].reshape(-1, reach)
            drawn = self._random.choice(reach, _NEIGHBOURS)
            pool += [near[:, : _NEIGHBOURS * 3 // 4].ravel(), near[:, drawn].ravel()]
        return np.unique(np.concatenate(pool)).astype(np.intp)

    def _branch(self, pool: Indices, seconds: float) -> None:
        """HiGHS takes no cuts on its way, so it starts again once a layout has broken one."""
        deadline = time.perf_counter() + seconds
        while not self._is_done() and time.perf_counter() < deadline:
            caps, are_proved = self._caps(pool)
            it, began = replace(self._it, caps=caps), time.perf_counter()
            is_proof = are_proved and len(pool) == self._size
            layouts: list[Indices] = []
            until, cuts, before = deadline, len(it.table), self.best

            def found(places: Indices, strengths: Floats) -> None:
                nonlocal until
                layouts.append(places)  # noqa: B023
                layout = self._layout(places, strengths, truth := self._check(places, strengths))
                self._keep(layout)
                if truth.has_cuts:
                    until = min(until, (now := time.perf_counter()) + 0.5 * (now - began) + 0.1)  # noqa: B023
                elif layout is self.best:
                    until = deadline

            def halts(bound: float) -> bool:
                if is_proof:  # noqa: B023
                    self._raise(min(bound, self._goal))
                return time.perf_counter() > until or self._is_done()  # noqa: B023

            is_start = len(before.places) and (self._yields or before.violation <= KEPT)
            start = before.places if is_start else None
            bound = Master(it, pool, "integer").branched(
                start, self._room() / 2, found, halts, yields=self._yields
            )
            for places in reversed(layouts):
                self._offer(places)
            if is_proof:
                self._raise(min(bound, self._goal))
            is_tighter = self.best is not before and not np.isfinite(self._it.caps).all()
            if len(it.table) == cuts and not is_tighter:
                return

    def _enumerate(self, seconds: float) -> None:
        """It needs no bounds on the strengths, as switches do."""
        least, deadline = self._goal, time.perf_counter() + seconds
        for size in range(self._it.count.most):
            for places in map(np.array, itertools.combinations(range(self._size), size + 1)):
                if self._is_done() or time.perf_counter() > deadline:
                    return
                if len(self._spaced(places)) < len(places):
                    continue
                if (floor := self._floor(places)) < self._goal - self._room():
                    self._keep(self.sized(places)[1])
                    floor = self._floor(places)
                least = min(least, floor)
        self._raise(min(least, self._goal))

    def _floor(self, places: Indices) -> float:
        """By the known cuts, for layouts that have all of these places on."""
        if (found := Master(self._it, places).solved(yields=self._yields)) is None:
            return -math.inf
        if self._yields or found.yields:
            return found.bound if self._yields else math.inf
        return found.bound + float(self._it.fixed[places].sum())

    def _caps(self, pool: Indices) -> tuple[Floats, bool]:
        """Sizes that no better design exceeds, if the limits or the best cost tell of any."""
        it, largest = self._it, math.inf
        if it.caps.max() <= _TRIAL_CAP * self._largest:
            return it.caps, True
        if not self._yields:
            master, ceiling = Master(it, pool), self._goal + 1e-9 * it.scale
            found, _ = self.settled(lambda: master.weakest(ceiling, -1.0))
            largest = math.inf if found is None else found.size * (1 + 1e-6)
        if min(largest, it.caps.max()) < FAR * it.strength:
            return np.minimum(it.caps, largest), True
        return np.minimum(it.caps, _TRIAL_CAP * self._largest), False

    def _raise(self, bound: float) -> None:
        """Where only places have a price, and all the same, a cost is a multiple of it."""
        it, price = self._it, self._it.fixed.max()
        is_count = (
            price and it.fixed.min() == price and not (it.prices.any() or len(it.table.weights))
        )
        if is_count and not self._yields and math.isfinite(bound):
            bound = price * math.ceil(bound / price - 1e-6)
        self.bound = max(self.bound, bound)

    def _spaced(self, places: Indices) -> Indices:
        """The first ones that the count and the spacing allow."""
        points, count, kept = self._it.points, self._it.count, list[int]()
        for place in places.tolist():
            is_free = all(math.dist(points[place], points[j]) >= count.least_distance for j in kept)
            kept += [place] * (is_free and len(kept) < count.most)
        return np.array(kept, dtype=np.intp)

    @property
    def _goal(self) -> float:
        """What a better design must get below."""
        if self._yields:
            return self.best.violation
        return self.best.value if self.best.violation <= KEPT else math.inf

    def _room(self) -> float:
        if self._yields:
            return 2e-3 * self._goal
        return self._allowance(self._goal) if self._goal < math.inf else 1e-2 * self._it.scale

    def _stops(self) -> bool:
        self._is_stopped = self._is_stopped or self._halts(self.best, self.bound)
        return self._is_stopped

    def _is_done(self) -> bool:
        if self._yields and self.best.violation <= KEPT:
            return True
        return self._stops() or self.bound >= self._goal - self._room()
