"""Branch and bound on places: a node shares the actuators out among clusters of candidates.

Neighbours have nearly the same effect, so ruling out one candidate would prove next to nothing.
Halving a cluster rules out whole ways of spreading the actuators.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from femdca._arrays import Floats
from femdca._callbacks import weakly
from femdca._penalties.power_law import PowerLaw
from femdca._placement.clusters import Bounder, Cluster, Relaxed

type Node = tuple[Cluster, ...]


class Tree:
    """Holds the open nodes, the one with the least bound first."""

    def __init__(self, bounder: Bounder) -> None:
        self._bounder, it = bounder, bounder.placement
        self._open: list[tuple[float, int, Node, Relaxed]] = []
        self._serial, self._closed = itertools.count(), math.inf
        self._box = cache(weakly(self._bounding_box))
        self.nodes = 0
        self.roots = roots(len(it.points), it.count, it.spacing, it.cost)

    def __len__(self) -> int:
        return len(self._open)

    @property
    def bound(self) -> float:
        """No design that was not offered costs less."""
        return min(self._closed, self.least)

    @property
    def least(self) -> float:
        """The least bound of an open node."""
        return self._open[0][0] if self._open else math.inf

    def pop(self) -> tuple[float, Node, Relaxed]:
        bound, _, node, relaxed = heapq.heappop(self._open)
        return bound, node, relaxed

    def close(self, bound: float) -> None:
        self._closed = min(self._closed, bound)

    def add(
        self, node: Node, ceiling: float, cutoff: float, parent: tuple[float, Relaxed] | None = None
    ) -> None:
        """Bound the node, and keep it if that is below `cutoff`."""
        if self._bounder.placement.spacing and not self._has_room(node):
            return
        guess = (parent[1].places, parent[1].tight) if parent else ()
        relaxed = self._bounder.solve(node, ceiling, *guess)
        bound = max(relaxed.value, parent[0] if parent else -math.inf)
        self.nodes += 1
        if bound >= cutoff:
            self.close(bound)
        else:
            heapq.heappush(self._open, (bound, next(self._serial), node, relaxed))

    def children(self, node: Node, relaxed: Relaxed, ceiling: float) -> list[Node]:
        """None if the bound is that of a design already."""
        places, sizes = relaxed.places.tolist(), np.abs(relaxed.strengths).tolist()
        choice, rank = None, (False, 1)
        for index, (first, end, count, *_) in enumerate(node):
            used = sum(first <= j < end for j in places)
            if used and end - first > 1 and (used > count, end - first) > rank:
                choice, rank = index, (used > count, end - first)
        if choice is not None:
            return [(*node[:choice], *parts, *node[choice + 1 :]) for parts in halved(node[choice])]
        return self._by_size(node, dict(zip(places, sizes, strict=True)), ceiling)

    def _by_size(self, node: Node, sizes: dict[int, float], ceiling: float) -> list[Node]:
        """Cut the range of the strength whose concave cost lies furthest above its secant."""
        cost = self._bounder.placement.cost
        if not (cost.beta and 0 < cost.q < 1):
            return []
        errors = []
        for cluster in node:
            size, (slope, offset) = (
                sizes.get(cluster.first, 0.0),
                self._bounder.secant(cluster, ceiling),
            )
            inside = cluster.end - cluster.first == 1 and cluster.least < size < cluster.most
            errors.append(cost.beta * size**cost.q - slope * size - offset if inside else 0.0)
        index = int(np.argmax(errors))
        if errors[index] <= 1e-12 * ceiling:
            return []
        cluster, size = node[index], sizes[node[index].first]
        parts = cluster._replace(most=size), cluster._replace(least=size)
        return [(*node[:index], part, *node[index + 1 :]) for part in parts]

    def _has_room(self, node: Node) -> bool:
        boxes = np.array([self._box(cluster.first, cluster.end) for cluster in node])
        low, high = boxes[:, 0], boxes[:, 1]
        furthest = np.linalg.norm(np.maximum(high[:, None] - low, high - low[:, None]), axis=2)
        furthest[np.diag_indices(len(node))] += [math.inf if c.count == 1 else 0 for c in node]
        self._bounder.work += 25
        return bool(furthest.min() >= self._bounder.placement.spacing)

    def _bounding_box(self, first: int, end: int) -> Floats:
        points = self._bounder.placement.points[first:end]
        return np.array([points.min(axis=0), points.max(axis=0)])


def roots(candidates: int, most: int, spacing: float, cost: PowerLaw) -> list[Node]:
    # An actuator that is off still takes its spacing, and for p = ∞ its price.
    is_exact = spacing or (cost.beta and not cost.q)
    counts = range(1, most + 1) if is_exact else [most] * (most > 0)
    return [settled(Cluster(0, candidates, n)) for n in counts]


def halved(cluster: Cluster) -> Iterator[Node]:
    """Every way of sharing the cluster's count between its halves."""
    first, end, count, *_ = cluster
    middle = (first + end) // 2
    for left in range(max(0, count - (end - middle)), min(count, middle - first) + 1):
        yield settled(Cluster(first, middle, left)) + settled(Cluster(middle, end, count - left))


def settled(cluster: Cluster) -> Node:
    """A cluster with no choice left is its single candidates, or nothing."""
    if cluster.count == cluster.end - cluster.first:
        return tuple(Cluster(j, j + 1, 1) for j in range(cluster.first, cluster.end))
    return (cluster,) if cluster.count else ()
