"""The choice of a few places where each choice is dear to size, as one with schedules is."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from femdca._arrays import Floats
from femdca._penalties.power_law import PowerLaw
from femdca._placement.count import Count
from femdca._placement.tree import Node, halved, roots

_NEAREST = 9  # candidates that the last moves try


@dataclass(frozen=True)
class Sized:
    """The best schedules on some places, with a column for each."""

    places: tuple[int, ...]
    schedules: Floats
    value: float  # with a charge for broken limits; infinite where it was cut off
    bound: float
    violation: float = 0.0


class Sizer(Protocol):
    @property
    def cost(self) -> PowerLaw:
        """Of one actuator, by its size."""

    def sized(self, places: Sequence[int], cutoff: float) -> Sized:
        """It may give up once the value is sure to be above `cutoff`."""

    def bound(self, node: Node, cutoff: float) -> float: ...

    def is_worth_bounding(self, places: int, count: int, choices: float) -> bool:
        """Whether a bound for so many places costs less than sizing all choices among them."""


@dataclass
class Subsets:
    """Holds the `best` design. The candidates are in an order whose runs are compact."""

    sizer: Sizer
    points: Floats
    count: Count
    best: Sized
    spread: int  # how many evenly spread candidates a move tries
    resolution: float  # of the value
    halts: Callable[[], bool]
    found: Callable[[Sized], None]
    is_exhausted: bool = False  # whether a proof has seen every choice

    def __post_init__(self) -> None:
        size, self._tree = len(self.points), KDTree(self.points)
        number = min(self.spread, size)
        self._pool = ((2 * np.arange(number) + 1) * size // (2 * number)).tolist()
        gaps = KDTree(self.points[self._pool]).query(self.points)[0]
        self._reach, self._random = float(gaps.max()), np.random.default_rng(0)

    def improve(self, places: Sequence[int]) -> None:
        """From these places: add, drop and move actuators, first far and then ever less far."""
        design = self.sizer.sized((), math.inf)
        if places and self._is_allowed(places):
            design = min(design, self._offered(sorted(places), design.value), key=lambda d: d.value)
        for _ in range(self.count.most if not places else 0):
            design = self._better(design, ((*design.places, j) for j in self._pool))
        before = None
        while design is not before and not self.halts():
            before, design = design, self._swapped(design)
            if design is before and self._reach:
                design = self._shifted(design)

    def restart(self) -> None:
        kept = self._random.permutation(self.best.places)[: self._random.integers(self.count.most)]
        drawn = int(self._random.choice(self._pool))
        places = sorted({*kept.tolist(), drawn})
        self.improve(places if self._is_allowed(places) else [drawn])

    def prove(
        self, floor: float, allowance: Callable[[float], float], halts: Callable[[float], bool]
    ) -> float:
        """Branch and bound from a known `floor`, until `halts` says so of the present bound."""
        wanted, serial = self.count, itertools.count()
        nodes = roots(len(self.points), wanted.most, wanted.spacing, self.sizer.cost)
        heap = [(floor, -next(serial), node) for node in nodes]
        closed = self.sizer.sized((), math.inf).value
        heapq.heapify(heap)
        while heap and not halts(min(closed, heap[0][0])):
            bound, _, node = heapq.heappop(heap)
            cutoff = self.best.value - allowance(self.best.value)
            choices = math.prod(math.comb(c.end - c.first, c.count) for c in node)
            size, count = sum(c.end - c.first for c in node), sum(c.count for c in node)
            if bound < cutoff and choices == 1:
                places = [cluster.first for cluster in node]
                is_allowed = self._is_allowed(places)
                bound = max(bound, self._offered(places, cutoff).bound if is_allowed else math.inf)
            elif bound < cutoff and self.sizer.is_worth_bounding(size, count, choices):
                bound = max(bound, self.sizer.bound(node, cutoff))
            if bound >= cutoff or choices == 1:
                closed = min(closed, bound)
                continue
            index = max(range(len(node)), key=lambda i: node[i].end - node[i].first)
            for parts in halved(node[index]):
                child = (*node[:index], *parts, *node[index + 1 :])
                heapq.heappush(heap, (bound, -next(serial), child))
        self.is_exhausted = not heap
        return min(closed, heap[0][0] if heap else math.inf)

    def _swapped(self, design: Sized) -> Sized:
        if len(design.places) < self.count.most:
            design = self._better(design, [(*design.places, j) for j in self._pool])
        for place in design.places:
            others = tuple(j for j in design.places if j != place)
            design = self._better(design, [others, *((*others, j) for j in self._pool)])
        return design

    def _shifted(self, design: Sized) -> Sized:
        reach, steps = self._reach, np.vstack([np.eye(3), -np.eye(3)])
        while design.places and not self.halts():
            before, is_finest = design, True
            for place in design.places:
                x, others = self.points[place], [j for j in design.places if j != place]
                distances, near = self._tree.query(x, range(1, min(_NEAREST, len(self.points)) + 1))
                if reach > distances.max():
                    near, is_finest = self._tree.query(x + reach * steps)[1], False
                design = self._better(design, [(*others, j) for j in np.unique(near).tolist()])
            if design is before and is_finest:
                break
            reach /= 2 if design is before else 1
        return design

    def _better(self, design: Sized, choices: Iterable[tuple[int, ...]]) -> Sized:
        for places in map(sorted, list(choices)):
            if tuple(places) != design.places and self._is_allowed(places) and not self.halts():
                cutoff = design.value - self.resolution
                other = self._offered(places, cutoff)
                design = other if other.value < cutoff else design
        return design

    def _offered(self, places: Sequence[int], cutoff: float) -> Sized:
        design = self.sizer.sized(places, cutoff)
        if design.value < self.best.value - self.resolution:
            self.best = design
            self.found(design)
        return design

    def _is_allowed(self, places: Sequence[int]) -> bool:
        if len({*places}) < len(places) or len(places) > self.count.most:
            return False
        pairs = itertools.combinations(self.points[list(places)], 2) if self.count.spacing else ()
        return all(math.dist(*pair) >= self.count.least_distance for pair in pairs)
