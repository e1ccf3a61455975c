"""Search, then prove. The PDE stays outside: designs are handed out to be checked against it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from femdca._callbacks import weakly
from femdca._penalties.power_law import PowerLaw
from femdca._placement.clusters import Bounder, Relaxed
from femdca._placement.misfit import no_misfit
from femdca._placement.placement import KEPT, Answer, Check, Design, Placement, Progress
from femdca._placement.search import Search
from femdca._placement.tree import Node, Tree

# In the unit of `Bounder.work`, and tuned on the counts of `make bench`.
_EFFORT = 3e7
_SEARCH_EFFORT = 2e6
_REPORT_EVERY = 1e5
_DIVE_EVERY = 4e4
_RESTARTS = 30
_DOUBT = 0.02  # the share of the gap below which an estimate of a design's cost will do
_MOVES = 12  # rounds of checking in which a design may still change its places
_MAX_CHECKS = 150
_MOST_OPEN_NODES = 2_000_000  # about 2 GB


class Choice:
    def __init__(
        self,
        placement: Placement,
        ask: Callable[[Check | Progress], Answer],
        allowance: Callable[[float], float],
        *,
        is_timed: bool,
    ) -> None:
        """`allowance` of a cost is how far below it the bound may stay.

        A choice that `is_timed` goes on until it is proved or told to stop.
        """
        self._bounder, self._ask, self._allowance = Bounder(placement), ask, allowance
        self._effort = math.inf if is_timed else _EFFORT
        self._search, self._best = Search(self._bounder, weakly(self._halts)), placement.nothing()
        self._stopped, self._is_searched, self._reported, self._nodes = False, False, 0.0, 0
        self._bound, self._scale, self._limits_only = 0.0, placement.scale, False

    def search(self, start: Sequence[int], placement: Placement, limits_only: bool) -> Progress:
        """By local moves from these places, and then from others that are drawn at random."""
        if self._limits_only:
            # The charge for a broken limit must dwarf what it costs to keep it.
            kept = placement.design(np.array(self._best.places, np.intp), self._best.strengths)
            self._scale = max(self._scale, kept.value - kept.charge)
        self._limits_only, self._bound, self._nodes = limits_only, 0.0, 0
        self._learn(placement)
        search, began, places = self._search, self._bounder.work, np.empty(0, dtype=np.intp)
        for place in start:
            if len(places) < placement.count and placement.is_spaced(np.append(places, place)):
                places = np.append(places, place)
        self._best = self._bounder.placement.nothing()
        given = self._checked(search.best_on(places), moves=0)
        self._best = min(given, self._bounder.placement.nothing(), key=lambda each: each.value)
        found = search.improved(self._best, finely=False)
        self._offer(search.improved(found))
        self._is_searched = not self._stopped
        self._report()
        for restart in range(_RESTARTS if placement.count else 0):
            if restart % 10 == 0:
                if restart:
                    self._offer(search.improved(found))
                found = search.resized(self._best)
            if self._is_done or self._bounder.work - began > _SEARCH_EFFORT:
                break
            other = search.improved(search.shaken(found), finely=False)
            found = min(found, other, key=lambda design: design.value)
        self._offer(search.improved(found))
        return self._progress()

    def prove(self) -> Progress:
        """By branch and bound."""
        tree, began = Tree(self._bounder), self._bounder.work
        # Even a run that was told to stop gets the first bound.
        is_needed = self._cutoff > 0 and not self._has_kept_the_limits
        for root in tree.roots if is_needed else ():
            tree.add(root, self._best.value, self._cutoff)
        tree.close(self._bounder.placement.nothing().value if is_needed else 0.0)
        milestone, gap_before, next_dive = self._effort / 32, math.inf, 0.0
        while len(tree) and tree.least < self._cutoff and not (self._halts() or self._is_done):
            spent = self._bounder.work - began
            if spent >= milestone:
                # Each doubling of the work closes about as much of the gap as the one before.
                gap, doublings = self._cutoff - tree.least, math.log2(self._effort / milestone)
                if gap > 2 * (gap_before - gap) * doublings:
                    break
                milestone, gap_before = 2 * milestone, gap
            if len(tree) > _MOST_OPEN_NODES:
                break
            bound, node, relaxed = tree.pop()
            if spent >= next_dive:
                next_dive = 1.5 * spent + _DIVE_EVERY
                self._offer(self._search.improved(self._rounded(node, relaxed)))
            self._branch(tree, bound, node, relaxed)
            self._bound, self._nodes = tree.bound, tree.nodes
        self._bound, self._nodes = tree.bound, tree.nodes
        return self._progress()

    def _branch(self, tree: Tree, bound: float, node: Node, relaxed: Relaxed) -> None:
        before = self._bounder.placement
        if len(relaxed.places) <= before.count and before.is_spaced(relaxed.places):
            design = before.design(relaxed.places, relaxed.strengths)
            if design.value < self._cutoff:
                # Even if it turns out poor, checking it tightens this node's bound.
                self._asked(design)
                self._offer(self._search.resized(design))
            if self._bounder.placement is not before:
                tree.add(node, self._best.value, self._cutoff, (bound, relaxed))
                return
        children = tree.children(node, relaxed, self._best.value) if bound < self._cutoff else []
        for child in children:
            tree.add(child, self._best.value, self._cutoff, (bound, relaxed))
        if not children:
            tree.close(bound)

    def _offer(self, design: Design) -> None:
        """Keep the design if it is the best."""
        if design.value < self._best.value:
            design = self._checked(design, _MOVES)
            self._best = min(self._best, design, key=lambda each: each.value)

    def _checked(self, design: Design, moves: int) -> Design:
        """The design, or one near it, with its true cost once nothing more is learnt from it."""
        for turn in range(_MAX_CHECKS):
            answer = self._asked(design)
            if answer.placement is None:
                break
            is_free = turn < moves and not self._stopped
            design = self._search.improved(design) if is_free else self._search.resized(design)
        else:
            return replace(design, value=math.inf)
        if answer.cost is None or self._limits_only:
            return design
        return replace(design, value=answer.cost + design.charge)

    def _asked(self, design: Design) -> Answer:
        slack = design.value - design.charge - self._bound
        answer = self._ask(Check(design, math.inf if self._limits_only else _DOUBT * slack))
        self._stopped |= answer.stop
        if answer.placement is not None:
            self._bounder.work += 3_000 + 2 * len(answer.placement.points)
            self._learn(answer.placement)
        return answer

    def _learn(self, it: Placement) -> None:
        self._bounder.placement = (
            _for_least_violation(it) if self._limits_only else replace(it, scale=self._scale)
        )

    def _rounded(self, node: Node, relaxed: Relaxed) -> Design:
        """The strongest candidates of each cluster."""
        it, places = self._bounder.placement, np.empty(0, dtype=np.intp)
        left = {cluster: cluster.count for cluster in node}
        for place in relaxed.places[np.argsort(-np.abs(relaxed.strengths))]:
            cluster = next(each for each in node if each.first <= place < each.end)
            if left[cluster] and it.is_spaced(np.append(places, place)):
                places, left[cluster] = np.append(places, place), left[cluster] - 1
        return self._search.best_on(places)

    def _halts(self) -> bool:
        if not self._stopped and self._bounder.work - self._reported > _REPORT_EVERY:
            self._report()
        return self._stopped

    def _report(self) -> None:
        self._reported = self._bounder.work
        self._stopped |= self._ask(self._progress()).stop

    def _progress(self) -> Progress:
        return Progress(self._best, self._bound, self._nodes, self._limits_only, self._is_searched)

    @property
    def _cutoff(self) -> float:
        """Nodes from this bound up cannot hold a design that is better by enough to matter."""
        value = self._best.value
        return value - (2e-3 * value if self._limits_only else self._allowance(value))

    @property
    def _is_done(self) -> bool:
        return self._stopped or self._has_kept_the_limits or self._cutoff <= 0

    @property
    def _has_kept_the_limits(self) -> bool:
        """Where that is all that is sought."""
        return self._limits_only and self._best.violation <= KEPT


def _for_least_violation(it: Placement) -> Placement:
    return replace(
        it,
        misfit=no_misfit(len(it.points)),
        cost=PowerLaw(0.0, 0.0, 1.0, it.cost.lower, it.cost.upper),
        scale=1e-3,
        yielding=(np.arange(len(it.limits)) >= it.total_rows).astype(float),
    )
