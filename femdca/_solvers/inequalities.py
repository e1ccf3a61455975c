"""The constraints as the interior-point method sees them: side × entry − lifts·t ≤ limit.

The entries are those of the state, those of the rows, and the total. The free unknowns t are the
peaks, the groups of the objective, and the amount by which the limits yield.
"""

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Constraints, Multipliers
from femdca._model.rows import Reading
from femdca._parallel import reduced, total


class Inequalities:
    """Those of the nodes and the total come first, then the rows, and on rank 0 the terms."""

    def __init__(self, constraints: Constraints, *, yields: bool) -> None:
        """Limits that yield leave the objective out."""
        self._constraints, self._comm, self._yields = constraints, constraints.nodes.comm, yields
        rows, self._states = constraints.rows, len(constraints.origin)
        none = np.full(rows.on_state.left.local_size if rows else 0, np.inf)
        # The total is an entry that rank 0 owns.
        has_range = self._comm.rank == 0 and constraints.least != constraints.most
        most, least = (constraints.most, constraints.least) if has_range else (np.inf, -np.inf)
        ends = np.concatenate([constraints.upper, none, [most], -constraints.lower, none, [-least]])
        finite, self.size = np.flatnonzero(np.isfinite(ends)), len(ends) // 2
        self.entry, self.side = finite % self.size, 1.0 - 2 * (finite >= self.size)
        self.limit, self._plain = ends[finite], len(finite)
        # Each has one t, but for the terms.
        self._lifted, self._lift = np.zeros(len(finite), dtype=int), 1.0 * (yields & ~self.of_total)
        self.prices, self._terms = np.zeros(1), np.empty((0, 1))
        if rows is not None:
            self._add_rows()
        self.used = np.flatnonzero(self.pulled(np.ones(len(self.limit)), absolute=True))

    @property
    def of_total(self) -> np.ndarray:
        return (self.entry == self.size - 1) & (self.side != 0)

    def lifts(self, t: Floats) -> Floats:
        return np.append(self._lift * t[self._lifted], self._terms @ t)

    def pulled(self, values: Floats, *, absolute: bool = False) -> Floats:
        """The transpose of `lifts`, over all ranks."""
        own, of_terms = np.split(values, [len(self._lift)])
        sums = np.bincount(self._lifted, self._lift * own, len(self.prices))
        return reduced(
            self._comm, sums + of_terms @ (abs(self._terms) if absolute else self._terms)
        )

    def start(
        self, u: Floats, z: Floats, margin: float, share: float = 1.0
    ) -> tuple[Floats, Floats, float]:
        """A t, the least slack of each inequality, and how far the objective varies.

        `margin` is that of the nodes, and z is the state of u. The peaks get a `share` of theirs.
        """
        limits, rows, t = self._constraints, self._constraints.rows, np.zeros(len(self.prices))
        t[0], margins = 2 * margin * self._yields, np.full(self._plain, margin)
        if rows is None:
            return t, margins, 0.0
        now, terms = rows.at(u, z[: self._states]), rows.terms
        moved = np.abs(now.values - rows.at_zero().values)
        by_label = np.maximum(rows.by_label(moved, MPI.MAX), np.maximum(now.excess, rows.units))
        of_peaks = share * rows.by_peak(by_label[rows.label], MPI.MAX)
        of_terms, peaks = terms.summed(of_peaks), now.peaks + of_peaks
        groups = terms.largest_of_groups(terms.summed(peaks) + of_terms)
        widening = (by_label / rows.units).max() * (limits.unit or 1.0)
        t[0] = 2 * max(widening, margin * limits.has_limits) * self._yields
        t[1:] = np.append(peaks, groups)
        parts = margins, by_label[rows.label[self._rows]], of_terms[self._listed]
        return t, np.concatenate(parts), float(terms.weights @ terms.largest_of_groups(of_terms))

    def multipliers(self, reading: Reading | None, each: Floats, nu: float) -> Multipliers:
        """Of the problem itself, from those of the inequalities and of a fixed total."""
        plain = slice(self._plain)
        load = np.bincount(self.entry[plain], (each * self.side)[plain], self.size) + 0.0
        found = (
            reading.multipliers(self.of_rows(each, 0.0), with_aim=not self._yields)
            if reading
            else None
        )
        return Multipliers(load[: self._states], nu + total(self._comm, load[-1]), found)

    def of_rows(self, each: Floats, left_out: float) -> Floats:
        """From a number for each inequality."""
        assert self._constraints.rows is not None
        values = np.full(len(self._constraints.rows.limit), left_out)
        values[self._rows] = each[self._plain : len(self._lift)]
        return values

    def _add_rows(self) -> None:
        limits, rows = self._constraints, self._constraints.rows
        assert rows is not None and rows.is_linear
        terms, yielding = rows.terms, self._yields * rows.units / (limits.unit or 1.0)
        self._rows = kept = np.flatnonzero(~(rows.is_aimed & self._yields))
        is_listed = (self._comm.rank == 0) & ~((terms.group >= 0) & self._yields)
        self._listed, peaks = np.flatnonzero(is_listed), len(terms.of_peak)
        self.prices = np.concatenate([np.zeros(1 + peaks), terms.weights])
        lifts = np.zeros((len(terms.limit), len(self.prices)))
        lifts[terms.of_peak, 1 + np.arange(peaks)] = -1.0
        is_aimed = terms.group >= 0
        lifts[is_aimed, 1 + peaks + terms.group[is_aimed]] = 1.0
        lifts[~is_aimed, 0] = yielding[terms.label[~is_aimed]]
        self._terms, nothing = lifts[self._listed], np.zeros(len(self._listed), dtype=int)
        self._lifted = np.append(self._lifted, 1 + rows.peak[kept])
        self._lift = np.append(self._lift, np.where(rows.peak < 0, yielding[rows.label], 1.0)[kept])
        self.entry = np.concatenate(
            [self.entry, self._states + rows.entry[kept], nothing - 1 + self.size]
        )
        self.side = np.concatenate([self.side, rows.side[kept], nothing])
        room = -rows.at_zero().values[kept]
        self.limit = np.concatenate([self.limit, room, terms.limit[self._listed]])
