"""Finds the rows that a design breaks, and what the control does to them. All is collective."""

import hashlib
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.constraints import Constraints, Multipliers
from femdca._model.rows import Affine, Reading, RowMultipliers, Sparse
from femdca._model.seams import Model
from femdca._parallel import count, largest, total
from femdca._placement.cut_table import CutTable, Estimate

_ALL_UP_TO = 64  # rows, which are then taken in from the start
# The excess, in a row's unit, that is worth a cut: if all rows are linear, and if not.
_NEWS = 2e-8, 1e-6
_NODES, _TOTAL = -1, -2  # labels


class _Cut(NamedTuple):
    function: Sparse
    unit: float
    label: int
    peak: int


class Cutter:
    """Each rank's `table` has the effects of its own values of the control.

    Without `nodes`, their limits and the total are left out.
    """

    at_once = 6  # cuts from one design

    def __init__(self, model: Model, constraints: Constraints, *, nodes: bool = True) -> None:
        self._model, self._limits, self._has_nodes = model, constraints, nodes
        self._comm, self._rows = model.comm, constraints.rows
        self._cuts: list[_Cut] = []
        self._slopes: dict[Hashable, Floats] = {}
        self.strength, amount, self._unit = self._sizes()
        self.table, u, z = (
            self._empty_table(),
            self._model.nodes.zeros(),
            np.zeros(len(self._limits.origin)),
        )
        for sign, end in ((1.0, self._limits.most), (-1.0, self._limits.least)) if nodes else ():
            if math.isfinite(end):
                self._add(Sparse.of(Affine(z, sign + u, -sign * end)), abs(end) or amount, _TOTAL)
        self.table.totals = len(self._cuts)
        if self._rows is not None:
            reading, size = self._rows.at(u, z), self._comm.allreduce(len(self._rows.limit))
            # Each peak needs a row to hold it up.
            first = (reading.is_at_peak() | (size <= _ALL_UP_TO)).astype(float)
            self._add_rows(
                reading, self._chosen(first, self._rows.peak, size, each=size > _ALL_UP_TO)
            )

    def learn(self, u: Floats, z: Floats, leeway: float = 0.0) -> bool:
        """Take in the worst rows that the table misses; say if there were any.

        `leeway` is an error in the objective that does not matter.
        """
        known, before, rows = self._known(u), len(self._cuts), self._rows
        if self._has_nodes and self._limits.has_limits:
            excess = self._limits.excess(z)
            sizes = np.abs(excess) / self._unit - known.violation - _NEWS[0]
            for node in self._chosen(sizes, np.sign(excess).astype(int), self.at_once):
                load = np.sign(excess[node])
                constant = -total(self._comm, load @ (z[node] - excess[node]))
                self._add(Sparse(node, load, node[:0], load[:0], constant), self._unit, _NODES)
        if rows is not None:
            reading, terms, news = rows.at(u, z), rows.terms, _NEWS[not rows.is_linear]
            if rows.has_aim:
                known.groups[:] += max(leeway / rows.aim_unit, _NEWS[0] / 4) - news
            allowed = np.append(known.groups, known.violation)[terms.group] + news
            is_missed = reading.terms / rows.units[terms.label] > allowed
            peaks = np.where(is_missed[terms.of_peak], known.peaks + _NEWS[0] / 10, np.inf)
            sizes = reading.values / rows.units[rows.label] - rows.of_peaks(
                peaks, known.violation + news
            )
            kinds = rows.label * np.int64(len(peaks) + 1) + rows.peak
            most = max(self.at_once, 2 * is_missed.sum(), min(2 * rows.nodes.slots, 128))
            self._add_rows(reading, self._chosen(sizes, kinds, most))
        return len(self._cuts) > before

    @property
    def solved(self) -> int:
        """How many of the cuts have slopes of their own."""
        return len(self._slopes)

    def violation(self, u: Floats, z: Floats) -> float:
        """In the rows' units."""
        limits = self._limits
        missed = abs(limits.missing(limits.nodes.integral(u)))
        of_total = missed / self._cuts[0].unit if self.table.totals else 0.0
        of_rows = self._rows.at(u, z).violation if self._rows else 0.0
        # The total must be met more closely than a limit.
        return max(100 * of_total * (of_total > 1e-8), limits.violation(z) / self._unit, of_rows)

    def in_state_units(self, violation: float) -> float:
        return violation * (self._unit if self._limits.has_limits else 1.0)

    def multipliers(self, duals: Floats, *, with_aim: bool = True) -> Multipliers:
        """From those of the table's terms and of its first cuts."""
        rows, cuts = self._rows, self._cuts[: len(duals) - len(self.table.groups)]
        prices = duals[len(self.table.groups) :] / [cut.unit for cut in cuts]
        mu, nu, pull = np.zeros(len(self._limits.origin)), 0.0, self._model.nodes.zeros()
        load, constant, by_label = np.zeros(len(mu)), 0.0, np.zeros(len(rows.units) if rows else 0)
        if rows is not None:
            terms, peaks = rows.terms, np.array([cut.peak for cut in cuts], dtype=int)
            sums = np.bincount(peaks + 1, prices, len(terms.of_peak) + 1)[1:] + 0.0
            if (balanced := terms.balanced(sums, with_aim=with_aim)) is None:
                return Multipliers(mu, nu, rows.at_zero().steepest())
            prices *= np.append(balanced[0], 1.0)[peaks]
            np.add.at(by_label, terms.label, balanced[1] * (terms.group < 0))
            constant = -float(balanced[1] @ terms.limit) - rows.aim_at_zero * with_aim
        priced = (pair for pair in zip(cuts, prices.tolist(), strict=True) if pair[1])
        for (cut, _, label, peak), price in priced:
            if label == _TOTAL:
                nu += price * largest(self._comm, cut.pull)
            elif label == _NODES:
                mu[cut.entries] += price * cut.load
            else:
                load[cut.entries] += price * cut.load
                pull[cut.pulled] += price * cut.pull
                constant += price * cut.constant
                by_label[label] += price * (peak < 0)
        found = RowMultipliers(Affine(load, pull, constant), by_label) if rows else None
        return Multipliers(mu, nu, found)

    def _chosen(
        self, sizes: Floats, kinds: Indices, most: int, *, each: bool = False
    ) -> list[Indices]:
        """Of the positive sizes, the largest in each stretch of each kind; or just one of `each`.

        Every rank gets as many: its own index, or nothing where another rank has the row.
        """
        found, on = [], np.flatnonzero(sizes > 0)
        on = on[np.argsort(kinds[on], kind="stable")]
        groups = np.split(on, np.flatnonzero(np.diff(kinds[on])) + 1) if len(on) else []
        parts = 1 if each else max(most // max(len(groups), 1), 1) if most > _ALL_UP_TO else most
        for group in groups:
            for stretch in np.array_split(group, min(parts, len(group))):
                worst = int(stretch[sizes[stretch].argmax()])
                found.append((-sizes[worst], int(kinds[worst]), self._comm.rank, worst))
        ranked, taken = [], dict[int, int]()
        for row in sorted(row for part in self._comm.allgather(found) for row in part):
            # The worst of each kind comes first.
            taken[row[1]] = turn = taken.get(row[1], 0) + 1
            ranked += [(turn, *row)] * (turn == 1 or not each)
        mine = self._comm.rank
        return [
            np.array([index] * (rank == mine), dtype=int)
            for *_, rank, index in sorted(ranked)[:most]
        ]

    def _add_rows(self, reading: Reading, chosen: list[Indices]) -> None:
        rows = reading.rows
        kinds = [
            self._comm.allreduce([*zip(rows.label[i], rows.peak[i], strict=True)])[0]
            for i in chosen
        ]
        # Those of one case follow each other, since they need its factors.
        for (label, peak), index in sorted(
            zip(kinds, chosen, strict=True), key=lambda pair: pair[0]
        ):
            self._add(reading.tangent_of(index), float(rows.units[label]), int(label), int(peak))

    def _add(self, cut: Sparse, unit: float, label: int, peak: int = -1) -> None:
        self._cuts.append(_Cut(cut, unit, label, peak))
        # Cases that differ only in their loads have the same slopes at the same place.
        mine = b"|".join(part.tobytes() for part in cut[:4])
        key = unit, *self._comm.allgather(hashlib.sha256(mine).digest())
        if key not in self._slopes:
            self._slopes[key] = self._row(cut) / unit
        self.table.add(self._slopes[key], -cut.constant / unit, peak)

    def _row(self, cut: Sparse) -> Floats:
        equation, nodes = self._model.equation, self._model.nodes
        load, phi = np.zeros(len(self._limits.origin)), nodes.zeros()
        load[cut.entries], phi[cut.pulled] = cut.load, cut.pull
        if count(self._comm, cut.load):
            phi += equation.gradient(equation.adjoint(load))
        return (phi.reshape(nodes.shape) * nodes.weights).ravel()

    def _known(self, u: Floats) -> Estimate:
        return self.table.estimate(
            self._comm.allreduce(np.array([row @ u for row in self.table.rows]))
        )

    def _even(self) -> Floats:
        """A control of unit strength."""
        return self._model.nodes.zeros() + 1

    def _sizes(self) -> tuple[float, float, float]:
        """A typical strength, its total in one slot, and the unit of the nodes' limits."""
        limits, nodes, strength, reach = self._limits, self._model.nodes, 0.0, 1.0
        if limits.has_limits:
            even = self._model.equation.state(self._even(), None, 1e-3)
            reach = max(largest(self._comm, np.abs(even)), 0.0) or 1.0
            strength = limits.violation(0 * even) / reach
        amount = nodes.integral(self._even())
        needed = abs(limits.missing(0.0)) / amount
        strength = max(strength, needed, self._rows.strength if self._rows else 0.0) or 1.0
        return strength, strength * amount / nodes.slots, limits.unit or reach * strength

    def _empty_table(self) -> CutTable:
        none = np.empty(0, dtype=np.intp)
        if (rows := self._rows) is None:
            return CutTable(none, np.empty(0), none, np.empty(0), 0.0)
        terms, units = rows.terms, rows.units[rows.terms.label]
        weights = terms.weights * terms.largest_of_groups(units)
        return CutTable(terms.of_peak, terms.limit / units, terms.group, weights, rows.aim_at_zero)
