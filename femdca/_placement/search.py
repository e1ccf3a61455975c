"""Finds good designs: one actuator at a time, then by moving each to its best place."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from femdca._arrays import Floats, Indices, at
from femdca._placement.clusters import Bounder, Cluster, Relaxed
from femdca._placement.placement import Design

_SPREAD = 1_500  # candidates that every move looks at
_TRIED = 2  # of the places that look best, how many are solved for
_TRIED_WITH_LIMITS = 5
_TANGENTS = 30


class Search:
    """Its values are cautious: they include the estimate of what the effects lack."""

    def __init__(self, bounder: Bounder, halts: Callable[[], bool]) -> None:
        self._bounder, self._halts, self._random = bounder, halts, np.random.default_rng(0)
        size = len(bounder.placement.points)
        self._stride = -(-size // _SPREAD)
        self._spread = np.arange(self._stride // 2, size, self._stride)
        self._tree = KDTree(bounder.placement.points)

    def best_on(self, places: Indices) -> Design:
        """The best strengths for these places; a local optimum where the cost is concave."""
        return self._solved(places)[0]

    def resized(self, design: Design) -> Design:
        """The same, going on from the design's strengths."""
        places = np.array(design.places, dtype=np.intp)
        return self._solved(places, sizes=np.abs(design.strengths))[0]

    def improved(self, design: Design, *, finely: bool = True) -> Design:
        """Add, move and drop single actuators while that helps."""
        count = self._bounder.placement.count
        design, idle, turn = self.resized(design), 0, 0
        while idle < min(len(design.places) + 1, count) and not self._halts():
            places = np.array(design.places, dtype=np.intp)
            if len(places) < count and not idle:
                other = self._completed(places, None)
            else:
                turn = (turn + 1) % len(places)
                other = self._completed(np.delete(places, turn), places[turn] if finely else None)
            if other.value < design.value - 1e-11 * self._bounder.placement.scale:
                design, idle = other, 0
            else:
                idle += 1
        return design

    def shaken(self, design: Design) -> Design:
        """A start with some of the design's places, and others drawn at random."""
        it = self._bounder.placement
        places = self._random.permutation(np.array(design.places, dtype=np.intp))
        dropped = self._random.integers(1, it.count + 1)
        places = places[dropped:]
        for drawn in self._random.choice(self._spread, (dropped + 1) // 2):
            if drawn not in places and it.is_spaced(np.append(places, drawn)):
                places = np.append(places, drawn)
        return self.best_on(places)

    def _completed(self, others: Indices, near: int | None) -> Design:
        """The best of `others` alone and with one more; all candidates `near` one count too."""
        it = self._bounder.placement
        best, relaxed = self._solved(others)
        pool, beside = self._spread, np.empty(0, dtype=np.intp)
        if near is not None:
            reach = min(max(8 * self._stride, 9), len(it.points))
            beside = np.atleast_1d(self._tree.query(it.points[near], reach)[1])
            pool = np.union1d(pool, beside)
        pool = pool[~np.isin(pool, others)]
        if it.spacing and len(others):
            distances = np.linalg.norm(it.points[pool, None] - it.points[others], axis=2)
            pool = pool[distances.min(axis=1) >= it.spacing]
        gains = self._gains(relaxed, pool)
        tried = np.argsort(-gains, kind="stable")[
            : _TRIED_WITH_LIMITS if len(it.limits) else _TRIED
        ]
        tried = pool[tried[gains[tried] > 0]]
        if len(it.limits):
            # The gains know only the limits that are tight without the new actuator.
            tried = np.union1d(tried, np.intersect1d(beside[1:9], pool))
        for place in tried:
            other = self._solved(np.append(others, place), relaxed.tight)[0]
            best = other if other.value < best.value - 1e-12 * it.scale else best
        return best

    def _gains(self, relaxed: Relaxed, pool: Indices) -> Floats:
        """What each would save if the strengths that are not at a bound adapted freely."""
        it, cost = self._bounder.placement, self._bounder.placement.cost

        def overlaps(first: Indices, second: Indices) -> Floats:
            limits = [
                it.stiffness * it.rows[each[:, None], relaxed.tight] for each in (first, second)
            ]
            return it.misfit.overlaps(first, second) + limits[0] @ limits[1].T

        inside = (relaxed.strengths > cost.lower * (1 - 1e-6)) & (
            relaxed.strengths < cost.upper * (1 - 1e-6)
        )
        free, unseen = relaxed.places[inside], it.misfit.unseen
        gram, overlap = (
            overlaps(free, free) + np.diag(it.ridge + unseen[free]),
            overlaps(pool, free),
        )
        whole = it.misfit.squares(pool)
        whole = whole + it.stiffness**2 * np.sum(it.rows[pool[:, None], relaxed.tight] ** 2, axis=1)
        curvature = whole - np.sum(overlap @ np.linalg.pinv(gram, 1e-14) * overlap, axis=1)
        curvature = np.maximum(curvature, 1e-13 * whole) + it.ridge + unseen[pool]
        slope = self._bounder.slopes(relaxed, pool)
        if cost.q == 1:
            beta = cost.beta * at(it.prices, pool)
            slope -= np.clip(slope, -beta, beta)
        step = np.clip(-slope / np.where(curvature > 0, curvature, np.inf), cost.lower, cost.upper)
        self._bounder.work += 150 + 2e-3 * len(pool) * (it.misfit.rank + len(relaxed.tight))
        return -step * (slope + curvature * step / 2)

    def _solved(
        self, places: Indices, tight: Indices | None = None, sizes: Floats | None = None
    ) -> tuple[Design, Relaxed]:
        it, places = self._bounder.placement, np.sort(places)
        clusters = _single(places.tolist(), sizes)
        tight = np.empty(0, dtype=np.intp) if tight is None else tight
        best: tuple[Design, Relaxed] | None = None
        for _ in range(_TANGENTS if it.cost.beta and 0 < it.cost.q < 1 else 1):
            relaxed = self._bounder.solve(clusters, it.scale, places, tight, cautious=True)
            design = it.design(relaxed.places, relaxed.strengths, cautious=True)
            if best is not None and design.value > best[0].value - 1e-10 * it.scale:
                break
            best, tight = (design, relaxed), relaxed.tight
            clusters = _single(design.places, np.abs(design.strengths))
        assert best is not None and not math.isnan(best[0].value)
        return best


def _single(places: Sequence[int], sizes: Floats | None) -> list[Cluster]:
    """A cluster for each place. With `sizes`, a concave cost is replaced by its tangents there."""
    if sizes is None:
        return [Cluster(j, j + 1, 1) for j in places]
    return [Cluster(j, j + 1, 1, s, s) for j, s in zip(places, sizes.tolist(), strict=True)]
