"""Search, then prove. The PDE stays outside: designs are handed out to be checked against it."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from femdca._arrays import Indices
from femdca._penalties.power import PowerCost
from femdca._placement.clusters import Bounder, Relaxed
from femdca._placement.misfit import no_misfit
from femdca._placement.placement import KEPT, Answer, Check, Design, Placement, Progress
from femdca._placement.search import Search
from femdca._placement.tree import Node, Tree

# In the unit of `Bounder.work`.
_EFFORT = 3e7
_SEARCH_EFFORT = 2e6
_REPORT_EVERY = 2e5
_RESTARTS = 30
_DOUBT = 0.02  # the share of the gap below which an estimate of a design's cost will do
_MOVES = 12  # rounds of checking in which a design may still change its places
_MAX_CHECKS = 150
_MOST_OPEN_NODES = 2_000_000  # about 2 GB


type Steps[T] = Generator[Check | Progress, Answer | None, T]


class Choice:
    def __init__(
        self, placement: Placement, allowance: Callable[[float], float], *, is_timed: bool
    ) -> None:
        """`allowance` of a cost is how far below it the bound may stay.

        A choice that `is_timed` goes on until it is proved or told to stop.
        """
        self._bounder, self._allowance = Bounder(placement), allowance
        self._effort = math.inf if is_timed else _EFFORT
        self._search, self._best = Search(self._bounder), placement.nothing()
        self._stopped, self._reported, self._nodes = False, 0.0, 0
        self._bound, self._scale, self._misfit = 0.0, placement.scale, placement.misfit

    def steps(self, start: Indices) -> Steps[Progress]:
        """Yield questions, and return the best design with its bound."""
        it, places = self._bounder.placement, start[:0]
        for place in start:
            if len(places) < it.count and it.is_spaced(np.append(places, place)):
                places = np.append(places, place)
        yield from self._searched(places)
        if self._best.violation > KEPT:
            costed = self._bounder.placement
            self._bounder.placement = self._for_least_violation(costed)
            yield from self._searched(np.array(self._best.places, dtype=np.intp), afresh=True)
            yield from self._proved()
            if self._best.violation > KEPT:
                return self._progress()
            learnt = self._bounder.placement
            costed = replace(costed, misfit=self._misfit, rows=learnt.rows, limits=learnt.limits)
            kept = costed.design(np.array(self._best.places, dtype=np.intp), self._best.strengths)
            # The charge for a broken limit must dwarf what it costs to keep it.
            self._scale = max(self._scale, kept.value - kept.charge)
            self._bounder.placement = replace(costed, scale=self._scale)
            self._bound = 0.0
            yield from self._searched(np.array(self._best.places, dtype=np.intp), afresh=True)
        yield from self._proved()
        return self._progress()

    def _searched(self, start: Indices, *, afresh: bool = False) -> Steps[None]:
        search, began = self._search, self._bounder.work
        self._best = yield from self._checked(search.best_on(start), moves=0)
        if not afresh:
            yield from self._offered(self._bounder.placement.nothing(), moves=0)
        found = search.improved(self._best, finely=False)
        for restart in range(_RESTARTS if self._bounder.placement.count else 0):
            if restart % 10 == 0:
                yield from self._offered(search.improved(found))
                yield from self._report()
                found = search.resized(self._best)
            if self._is_done or self._bounder.work - began > _SEARCH_EFFORT:
                break
            other = search.improved(search.shaken(found), finely=False)
            found = min(found, other, key=lambda design: design.value)
        yield from self._offered(search.improved(found))

    def _proved(self) -> Steps[None]:
        tree, began = Tree(self._bounder), self._bounder.work
        # Even a run that was told to stop gets the first bound.
        is_needed = self._cutoff > 0 and not self._has_kept_the_limits
        for root in tree.roots if is_needed else ():
            tree.add(root, self._best.value, self._cutoff)
        tree.close(self._bounder.placement.nothing().value if is_needed else 0.0)
        milestone, gap_before, next_dive = self._effort / 32, math.inf, 0.0
        while len(tree) and tree.least < self._cutoff and not self._is_done:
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
                next_dive = 1.5 * spent + _REPORT_EVERY / 5
                yield from self._offered(self._search.improved(self._rounded(node, relaxed)))
            yield from self._branched(tree, bound, node, relaxed)
            self._bound, self._nodes = tree.bound, tree.nodes
            if self._bounder.work - self._reported > _REPORT_EVERY:
                yield from self._report()
        self._bound, self._nodes = tree.bound, tree.nodes

    def _branched(self, tree: Tree, bound: float, node: Node, relaxed: Relaxed) -> Steps[None]:
        before = self._bounder.placement
        if len(relaxed.places) <= before.count and before.is_spaced(relaxed.places):
            design = before.design(relaxed.places, relaxed.strengths)
            if design.value < self._cutoff:
                # Even if it turns out poor, checking it tightens this node's bound.
                yield from self._asked(design)
                yield from self._offered(self._search.resized(design))
            if self._bounder.placement is not before:
                tree.add(node, self._best.value, self._cutoff, (bound, relaxed))
                return
        children = tree.children(node, relaxed, self._best.value) if bound < self._cutoff else []
        for child in children:
            tree.add(child, self._best.value, self._cutoff, (bound, relaxed))
        if not children:
            tree.close(bound)

    def _offered(self, design: Design, moves: int = _MOVES) -> Steps[None]:
        """Keep the design if it is the best."""
        if design.value < self._best.value:
            design = yield from self._checked(design, moves)
            self._best = min(self._best, design, key=lambda each: each.value)

    def _checked(self, design: Design, moves: int) -> Steps[Design]:
        """The design, or one near it, with its true cost once nothing more is learnt from it."""
        for turn in range(_MAX_CHECKS):
            answer = yield from self._asked(design)
            if answer.placement is None:
                break
            is_free = turn < moves and not self._stopped
            design = self._search.improved(design) if is_free else self._search.resized(design)
        else:
            return replace(design, value=math.inf)
        if answer.cost is None or self._bounder.placement.yielding is not None:
            return design
        return replace(design, value=answer.cost + design.charge)

    def _asked(self, design: Design) -> Steps[Answer]:
        is_costed = self._bounder.placement.yielding is None
        doubt = _DOUBT * (design.value - design.charge - self._bound) if is_costed else math.inf
        answer = yield Check(design, doubt)
        assert answer is not None
        if (learnt := answer.placement) is not None:
            self._bounder.work += 3_000 + 2 * len(learnt.points)
            learnt, self._misfit = replace(learnt, scale=self._scale), learnt.misfit
            self._bounder.placement = learnt if is_costed else self._for_least_violation(learnt)
        return answer

    def _rounded(self, node: Node, relaxed: Relaxed) -> Design:
        """The strongest candidates of each cluster."""
        it, places = self._bounder.placement, np.empty(0, dtype=np.intp)
        room = {cluster: cluster.count for cluster in node}
        for place in relaxed.places[np.argsort(-np.abs(relaxed.strengths))]:
            cluster = next(each for each in node if each.first <= place < each.end)
            if room[cluster] and it.is_spaced(np.append(places, place)):
                places, room[cluster] = np.append(places, place), room[cluster] - 1
        return self._search.best_on(places)

    def _report(self) -> Steps[None]:
        self._reported = self._bounder.work
        answer = yield self._progress()
        self._stopped = self._stopped or bool(answer and answer.stop)

    def _progress(self) -> Progress:
        bound = min(self._bound, self._best.value)
        return Progress(self._best, bound, self._nodes, self._bounder.placement.yielding is None)

    @property
    def _cutoff(self) -> float:
        """Nodes from this bound up cannot hold a design that is better by enough to matter."""
        value = self._best.value
        is_costed = self._bounder.placement.yielding is None
        return value - (self._allowance(value) if is_costed else 2e-3 * value)

    @property
    def _is_done(self) -> bool:
        return self._stopped or self._has_kept_the_limits or self._cutoff <= 0

    @property
    def _has_kept_the_limits(self) -> bool:
        """Where that is all that is sought."""
        return self._bounder.placement.yielding is not None and self._best.violation <= KEPT

    @staticmethod
    def _for_least_violation(it: Placement) -> Placement:
        return replace(
            it,
            misfit=no_misfit(len(it.points)),
            cost=PowerCost(0.0, 0.0, 1.0, it.cost.lower, it.cost.upper),
            scale=1e-3,
            yielding=(np.arange(len(it.limits)) >= it.total_rows).astype(float),
        )
