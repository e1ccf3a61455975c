"""Branch and bound on the sizes of a few nodes.

Each node has a range of sizes, on which its cost is replaced by the convex envelope. The ranges
are cut where that lies furthest below the cost.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._placement.switches import Switches

_JUST_ON = 1e-200  # of the knee
_SAMPLES = np.linspace(0, 1, 33)[1:]
_REFITS = 4
_FIRST_REVIEW, _BATCH = 50, 20  # branchings


@dataclass(frozen=True)
class Leaf:
    """The designs with sizes between `low` and `high`, and the best one for their envelope."""

    low: Floats
    high: Floats
    sizes: Floats
    bound: float


@dataclass(frozen=True)
class _Node:
    # A column a node: its range's ends, the end of the chord from the low one, the cost at the
    # low one, and the chord's slope.
    ranges: Floats
    parts: Floats  # of the sizes above their low ends: along the chords, then beyond them
    bound: float

    @property
    def sizes(self) -> Floats:
        return np.minimum(self.ranges[0] + self.parts.reshape(2, -1).sum(axis=0), self.ranges[1])


class SizeTree:
    def __init__(self, switches: Switches, g: Callable[[Floats], Floats]) -> None:
        """`g` is the cost of a size above zero."""
        self._it, self._g = switches, g
        self._hessian = np.tile(switches.hessian, (2, 2))
        self._serial = itertools.count()
        self._waiting: list[tuple[float, int, _Node]] = []
        self._closed: list[_Node] = []
        self.best, self.best_value = switches.relaxed, math.inf

    def growing(self, ceiling: float, allowance: float, most: int) -> Iterator[bool]:
        """Branch, with a pause now and then in which the caller may stop.

        `ceiling` is a known design's value, to be proved within `allowance` in at most `most`
        branchings. A better design becomes `best`.
        """
        it, self.best_value = self._it, ceiling
        ranges = np.array([self._range(i, 0.0, high) for i, high in enumerate(it.bounds)]).T
        waiting = self._waiting = [self._entry(ranges, it.relaxed)]
        review, gap_before = _FIRST_REVIEW, self.best_value - allowance - waiting[0][0]
        for branchings in range(most):
            if not waiting or (gap := self.best_value - allowance - waiting[0][0]) <= 0:
                break
            if branchings == review:
                # Each doubling of the work closes about as much of the gap as the one before.
                if gap > 2 * (gap_before - gap) * math.log2(most / review):
                    break
                review, gap_before = 2 * review, gap
            node = heapq.heappop(waiting)[-1]
            halves = self._halves(node)
            self._closed += [node] * (not halves)
            for half in halves:
                heapq.heappush(waiting, self._entry(half, node.sizes))
            if branchings % _BATCH == 0:
                yield True

    def leaves(self) -> list[Leaf]:
        """They cover all designs, and the weakest comes first."""
        nodes = self._closed + [entry[-1] for entry in self._waiting]
        nodes.sort(key=lambda node: node.bound)
        return [Leaf(node.ranges[0], node.ranges[1], node.sizes, node.bound) for node in nodes]

    def _entry(self, ranges: Floats, near: Floats) -> tuple[float, int, _Node]:
        for _ in range(_REFITS):
            node = self._solved(ranges, np.clip(near, ranges[0], ranges[1]))
            near, before = node.sizes, near
            if np.all((np.abs(near - before) <= 1e-3 * near) | (near <= ranges[2])):
                break
        if (value := self._it.value(near, self._g)) < self.best_value:
            self.best, self.best_value = near, value
        return node.bound, next(self._serial), node

    def _solved(self, ranges: Floats, near: Floats) -> _Node:
        it, (low, high, knee, base, chord) = self._it, ranges
        slope, curvature = self._parabolas(knee, np.maximum(near, knee + 1e-3 * it.knees))
        force = it.slope + it.hessian @ low
        linear = np.concatenate([force + it.weights * chord, force + it.weights * slope])
        diagonal = np.concatenate([0 * low, it.weights * curvature])
        start = np.concatenate([np.minimum(near, knee) - low, np.maximum(near - knee, 0)])
        caps = np.concatenate([knee - low, high - knee])
        parts = _least_in_box(self._hessian, diagonal, linear, caps, start)
        bound = low @ (it.slope + force) / 2 + it.weights @ base
        bound += parts @ (linear + (self._hessian @ parts + diagonal * parts) / 2)
        return _Node(ranges, parts, float(bound))

    def _parabolas(self, knee: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Slopes at the knee and curvatures, such that they touch g at x."""
        g, width = self._g, x - knee
        mean, last = (g(x) - g(knee)) / width, (g(1.0001 * x) - g(0.9999 * x)) / (2e-4 * x)
        curvature = np.maximum(2 * (last - mean) / width, 0.0)
        return last - curvature * width, curvature

    def _halves(self, node: _Node) -> list[Floats]:
        """Two, or none if the bound is that of a design already."""
        it, (low, high, knee, base, chord), x = self._it, node.ranges, node.sizes
        inside = np.flatnonzero((x > low + 1e-9 * knee) & (x < (1 - 1e-9) * knee))
        errors = (it.weights * (self._g(x) - base - chord * (x - low)))[inside]
        # A node that is all but off has a large error, and yet switching it off changes little.
        shares = (x - low)[inside] / (knee - low)[inside]
        if not len(inside) or errors.max() <= 0:
            return []
        i = inside[np.argmax(errors * shares)]
        just_on, margin = np.array([_JUST_ON * it.knees[i]]), 0.1 * (knee[i] - low[i])
        if low[i] == 0 and self._g(just_on)[0] > 0.01 * chord[i] * knee[i]:
            ends = (0.0, 0.0), (just_on[0], high[i])
        else:
            cut = np.clip(x[i], low[i] + margin, knee[i] - margin)
            ends = (low[i], cut), (cut, high[i])
        halves = [node.ranges.copy(), node.ranges.copy()]
        for half, (first, last) in zip(halves, ends, strict=True):
            half[:, i] = self._range(i, first, last)
        return halves

    def _range(self, i: int, low: float, high: float) -> tuple[float, ...]:
        """Found from samples: it only guides the search, whose leaves the caller bounds."""
        if high == low:
            return low, high, high, 0.0, 0.0
        base, reach = (
            self._g(np.array([low]))[0] if low else 0.0,
            min(high, self._it.knees[i]) - low,
        )
        steps = reach * _SAMPLES
        for _ in range(2):
            chords = (self._g(low + steps) - base) / steps
            best = len(steps) - 1 - int(np.argmin(chords[::-1]))
            knee, chord, spacing = low + steps[best], chords[best], steps[1] - steps[0]
            steps = np.minimum(steps[best] + spacing * (2 * _SAMPLES - 1), reach)
        return low, high, min(knee, high), base, chord


def _least_in_box(
    hessian: Floats, diagonal: Floats, linear: Floats, caps: Floats, x: Floats
) -> Floats:
    """Minimise a convex quadratic for 0 ≤ x ≤ caps, by active sets, from a start in that box."""
    scale = hessian.diagonal() + diagonal + 1e-300
    is_free, ridge = (x > 0) & (x < caps), 1e-11 * scale
    for _ in range(4 * len(x)):
        free = np.flatnonzero(is_free)
        gradient = linear + hessian @ x + diagonal * x
        if len(free):
            block = hessian[free[:, None], free] + np.diag((diagonal + ridge)[free])
            step = -np.linalg.solve(block, gradient[free])
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                room = np.where(step > 0, caps[free] - x[free], x[free]) / np.abs(step)
            first = int(np.argmin(np.where(step == 0, np.inf, room)))
            x = x.copy()
            if room[first] < 1:
                x[free] = np.clip(x[free] + room[first] * step, 0, caps[free])
                x[free[first]] = caps[free[first]] if step[first] > 0 else 0.0
                is_free[free[first]] = False
                continue
            x[free] += step
            gradient = linear + hessian @ x + diagonal * x
        pulls = np.where(is_free | (caps == 0), 0.0, np.where(x > 0, gradient, -gradient))
        pulls -= 1e-10 * np.abs(linear)
        if pulls.max() <= 0:
            break
        is_free[np.argmax(pulls / np.sqrt(scale))] = True
    return x
