"""Finds the best schedules on a choice of places. Collective; rank 0 does the dense work.

Limits enter as they are found to be broken. Leaving some out only lowers the cost, so bounds hold.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._model.constraints import Multipliers
from femdca._model.responses import Responses
from femdca._parallel import largest, on_root
from femdca._penalties.scheduled import ScheduledCost
from femdca._placement.cut_table import UNBOUNDED
from femdca._placement.quadratic import work_of_a_step
from femdca._placement.schedules import PRICE, Schedules, Sizing
from femdca._placement.subsets import Sized
from femdca._placement.tree import Node
from femdca._solvers.counts.candidate_cuts import CandidateCutter
from femdca._solvers.counts.tariff import Tariff
from femdca._solvers.monitor import Monitor
from femdca._solvers.objective import Objective

_MAX_ROUNDS = 200
_KEPT = 1e-6  # of the limits' unit
_CLOSE = 5e-7  # of the value: an error in the objective that is not worth a cut
_FAR = 1e5  # typical strengths
_LARGEST_BOUND = 1_500  # unknowns


class ScheduleSizer:
    """With `limits_only`, the value is the violation times `scale`. A `cutter` has the rows."""

    def __init__(
        self,
        objective: Objective,
        tariff: Tariff,
        responses: Responses,
        monitor: Monitor,
        cutter: CandidateCutter | None,
        *,
        limits_only: bool = False,
    ) -> None:
        assert objective.count is not None
        self._objective, self._responses, self._comm = objective, responses, objective.model.comm
        self._limits, self._limits_only = objective.constraints, limits_only
        self._steps, self.cost = objective.model.nodes.slots, tariff.cost
        self._cutter, self.prices = cutter, tariff.prices[: 0 if limits_only else None]
        self._duration = self.cost.span / self._steps
        if limits_only:
            self.cost = replace(self.cost, alpha=0.0, beta=0.0)
        self._strength, self.unit, self.scale = self._sizes(objective.count.most)
        self.watched: Indices = np.empty(0, dtype=np.intp)  # ±(1 + an entry of the state)
        self._known: dict[tuple[int, ...], Sized] = {}
        self._work, self._monitor = 0.0, monitor

    @property
    def work(self) -> float:
        return self._work + self._responses.work

    def sized(self, places: Sequence[int], cutoff: float) -> Sized:
        known = self._known.get(key := tuple(places))
        if known and (known.value < math.inf or known.bound >= cutoff):
            return known
        found = self._solved(places, cutoff, is_design=True)
        bound = self._bound(found, [(1, 1)] * len(places), cutoff)
        on, value = found.strengths.any(axis=0), found.value if found.floor < cutoff else math.inf
        chosen = tuple(np.array(places, dtype=int)[on].tolist())
        sized = Sized(chosen, found.strengths[:, on], value, bound, found.violation)
        if len(self._known) < 20_000:
            self._known[key] = sized
        return sized

    def bound(self, node: Node, cutoff: float) -> float:
        places = [j for cluster in node for j in range(cluster.first, cluster.end)]
        clusters = [(cluster.end - cluster.first, cluster.count) for cluster in node]
        return self._bound(self._solved(places, cutoff, is_design=False), clusters, cutoff)

    def is_worth_bounding(self, places: int, count: int, choices: float) -> bool:
        fits = places * self._steps <= _LARGEST_BOUND and places < self._responses.capacity
        return fits and 2 * self.effort(places) < choices * self.effort(count)

    def effort(self, places: int) -> float:
        """About the least work that so many places take."""
        return 3 * work_of_a_step(places * self._steps, 0)

    def multipliers(self, design: Sized) -> Multipliers:
        """The multipliers that go with a design."""
        assert self._limits is not None
        multipliers = Multipliers(np.zeros(len(self._limits.origin)), 0.0)
        if not design.places:
            return (not self._limits_only and self._limits.at_zero()) or multipliers
        found, totals = (
            self._solved(design.places, math.inf, is_design=True, learns=False).multipliers,
            self._totals(),
        )
        own = len(totals) + self._comm.allreduce(len(self.watched))
        if self._cutter is not None:
            multipliers = self._cutter.multipliers(found[own:], with_aim=not self._limits_only)
        mine = self._mine(found[len(totals) : own]) * np.sign(self.watched) / self.unit
        np.add.at(multipliers.state, np.abs(self.watched) - 1, mine)
        signs = [sign / self._amount for sign, _ in totals]
        return replace(multipliers, total=float(found[: len(totals)] @ signs))

    def affordable(self, value: float) -> ScheduledCost:
        """The cost, with the bounds that every design has whose value is below `value`."""
        cost, most = self.cost, max(value - self._objective.least_value, 0.0)
        if not (cost.beta and cost.q and most < math.inf):
            return cost
        size = (
            math.exp(min(math.log(most / cost.beta + 1e-300) / cost.q, 100)) / self._duration**0.5
        )
        return replace(
            cost, lower=np.maximum(cost.lower, -size), upper=np.minimum(cost.upper, size)
        )

    def _bound(self, found: Schedules, clusters: list[tuple[int, int]], cutoff: float) -> float:
        """For so many of each run of places."""
        cost = self.cost
        if not (clusters and cost.q):
            return found.floor + cost.beta * sum(count for _, count in clusters)
        if found.floor >= cutoff or (not cost.beta and all(a == b for a, b in clusters)):
            return found.floor
        ceiling = cutoff if cutoff < math.inf else found.value
        conjugates = self._duration * self.affordable(ceiling).envelope().conjugate(-found.phi)[0]
        runs = np.split(conjugates, np.cumsum([size for size, _ in clusters])[:-1])
        most = sum(np.sort(run)[-n:].sum() for run, (_, n) in zip(runs, clusters, strict=True))
        return max(found.floor, min(found.dual - most, ceiling))

    def _solved(
        self, places: Sequence[int], cutoff: float, *, is_design: bool, learns: bool = True
    ) -> Schedules:
        if not places:
            return self._nothing()
        hessian, slope = self._responses.quadratic(places)
        hessian, slope = (hessian * 0, slope * 0) if self._limits_only else (hessian, slope)
        columns = (np.array(places)[:, None] * self._steps + np.arange(self._steps)).ravel()
        for _ in range(_MAX_ROUNDS):
            sizing = Sizing(
                hessian,
                slope,
                self.cost,
                self._steps,
                *self._rows(places),
                len(self._totals()),
                self._strength,
                self.scale,
                self._limits_only,
                self._monitor.is_overdue,
                self.prices.ravel()[columns] if self.prices.size else 0.0,
                self._cutter.table if self._cutter else None,
                columns,
            )
            found = on_root(self._comm, partial(sizing.solved, cutoff, with_beta=is_design))
            self._work += found.work
            if found.floor >= cutoff or not (is_design and learns):
                return found
            if not self._learn(places, found):
                self._require_bounded(found, hessian)
                return found
            if self._monitor.cancelled():
                break
        return replace(found, value=math.inf)

    def _require_bounded(self, found: Schedules, hessian: Floats) -> None:
        """Strengths that keep every limit have run away, in a direction that the fit cannot see."""
        c, cost = found.strengths.T.ravel(), self.cost
        if cost.alpha or not found.value < -_FAR * self.scale / 100:
            return
        is_free = np.isinf(np.where(c > 0, np.max(cost.upper), np.min(cost.lower)))
        is_far = (np.abs(c[is_free]) > _FAR * self._strength).any()
        if not is_far:
            return
        if on_root(self._comm, lambda: c @ hessian @ c <= np.trace(hessian) * (c @ c) / _FAR**2):
            raise InputError(*UNBOUNDED)

    def _nothing(self) -> Schedules:
        limits, none = self._limits, np.empty((self._steps, 0))
        violation = max([-sign * end / self._amount for sign, end in self._totals()] + [0.0])
        if limits is not None:
            violation = max(violation, limits.violation(np.zeros(len(limits.origin))) / self.unit)
            violation = max(violation, limits.rows.at_zero().violation if limits.rows else 0.0)
            violation *= not limits.admit_zero
        value = violation * self.scale * (1 if self._limits_only else PRICE)
        return Schedules(none, value, violation, value, value, none, np.empty(0), 0.0)

    def _totals(self) -> list[tuple[int, float]]:
        ends = ((1, self._limits.most), (-1, self._limits.least)) if self._limits else ()
        return [(sign, end) for sign, end in ends if math.isfinite(end)]

    @property
    def _amount(self) -> float:
        """The unit of the total, which must be met more closely than a limit."""
        return 0.1 * self._strength * self.cost.span

    def _rows(self, places: Sequence[int]) -> tuple[Floats, Floats]:
        ones, limits = np.full(len(places) * self._steps, self._duration), self._limits
        parts = [sign * np.append(ones, end) / self._amount for sign, end in self._totals()]
        if limits is not None and limits.has_limits:
            entries, signs = np.abs(self.watched) - 1, np.sign(self.watched)
            ends = np.where(signs > 0, limits.upper[entries], limits.lower[entries])
            mine = np.column_stack([self._responses.rows(places, entries), ends])
            parts += self._comm.gather(mine * signs[:, None] / self.unit) or []
        table = np.vstack([np.empty((0, len(ones) + 1)), *parts])
        return table[:, :-1], table[:, -1]

    def _mine(self, values: Floats) -> Floats:
        ends = np.cumsum(self._comm.allgather(len(self.watched)))
        return np.split(values, ends)[self._comm.rank]

    def _learn(self, places: Sequence[int], found: Schedules) -> bool:
        """Take in what the schedules break and was not known; say if there was any."""
        limits = self._limits
        if limits is None or not (limits.has_limits or self._cutter):
            return False
        z, u = (
            self._responses.state(places, found.strengths),
            self._responses.control(places, found.strengths),
        )
        has_cuts = self._cutter is not None and self._cutter.learn(
            u.ravel(), z, _CLOSE * abs(found.value)
        )
        self._work += has_cuts * 10 * self._responses.work_of_a_pulse
        return self._watch(limits.excess(z) / self.unit, found) or has_cuts

    def _watch(self, excess: Floats, found: Schedules) -> bool:
        """The worst node of each step and case, and a less broken one."""
        bands = self._responses.bands
        excess = np.pad(excess, (0, -len(excess) % bands))
        excess = excess.reshape(bands, len(excess) // bands)
        sizes, new, known = np.abs(excess), [], found.violation + _KEPT
        if largest(self._comm, sizes) <= known:
            return False
        tops = np.max(self._comm.allgather(sizes.max(axis=1, initial=0.0)), axis=0)
        for k in np.flatnonzero(tops > known) if sizes.size else ():
            lesser = sizes[k] * (sizes[k] < (tops[k] + known) / 2)
            nodes = [each.argmax() for each in (sizes[k], lesser) if each.max() > known]
            new += [int(np.sign(excess[k, i])) * (1 + k * sizes.shape[1] + i) for i in nodes]
        multipliers = found.multipliers[len(self._totals()) :][
            : self._comm.allreduce(len(self.watched))
        ]
        if len(multipliers) > 6 * self._steps + len(found.strengths.ravel()):
            least = np.sort(multipliers)[-3 * self._steps - len(found.strengths.ravel())]
            self.watched = self.watched[self._mine(multipliers) >= least]
        self.watched = np.union1d(self.watched, np.array(new, dtype=np.intp))
        return True

    def _sizes(self, count: int) -> tuple[float, float, float]:
        """A typical strength, change of the state and cost."""
        objective, limits, cost = self._objective, self._limits, self.cost
        model, span = objective.model, cost.span
        even = model.equation.state(model.nodes.zeros() + max(count, 1) / self._responses.size)
        square, reach = model.inner(even, even), max(largest(model.comm, np.abs(even)), 0.0) or 1.0
        strength = (2 * abs(objective.cost_at_zero) / square) ** 0.5 if square else 0.0
        strength = min(strength, max(np.max(cost.upper), -np.min(cost.lower)))
        if limits is not None:
            needed = abs(limits.missing(0.0)) / (span * max(count, 1))
            strength = max(strength, limits.violation(0 * even) / reach, needed)
            strength = max(strength, limits.rows.strength if limits.rows else 0.0)
        strength = strength or 1.0
        own = (
            cost.of_size(strength * span**0.5) + self.prices.sum(axis=1).max(initial=0.0) * strength
        )
        aimed = limits.rows.aim_unit if limits and limits.rows and limits.has_aim else None
        scale = max(objective.cost_at_zero if aimed is None else aimed, square * strength**2 / 2)
        scale = scale if scale and objective.admits_zero else max(scale, own)
        return strength, (limits and limits.unit) or reach * strength, scale or 1.0
