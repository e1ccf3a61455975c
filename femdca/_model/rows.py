"""Requirements on quantities, and the objective, as convex rows.

The entries q = Cz + Du are linear in the state and the control. A row is a convex function r of
them: a signed entry, the length of a vector, or a `Curve`. It is limited, r ≤ 0, or lies under a
*peak*, r ≤ tₖ. A *term* adds up one peak or, for a spread, two. It is limited in turn, or belongs
to a group of the objective, which is

    F(u, z) = Σ weight of a group × the largest of its terms.

Arrays of rows are distributed, and those of peaks, terms and labels are the same on all ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices, Mask, Nodal, extended
from femdca._linalg.matrix import Matrix
from femdca._model.curves import Curve, Misfit
from femdca._model.seams import ControlLayout
from femdca._parallel import count, largest, reduced, total


@dataclass(frozen=True)
class Affine:
    """constant + load·z + ∫ pull·u."""

    load: Floats
    pull: Nodal
    constant: float

    def at(self, nodes: ControlLayout, u: Floats, z: Floats) -> float:
        return self.constant + total(nodes.comm, self.load @ z) + nodes.integral(self.pull * u)


class Sparse(NamedTuple):
    """An `Affine` without its zeros."""

    entries: Indices
    load: Floats
    pulled: Indices
    pull: Floats
    constant: float

    @classmethod
    def of(cls, whole: Affine) -> "Sparse":
        entries, pull = np.flatnonzero(whole.load != 0), np.asarray(whole.pull)
        pulled = np.flatnonzero(pull != 0)
        return cls(entries, whole.load[entries], pulled, pull[pulled], whole.constant)


@dataclass(frozen=True)
class RowMultipliers:
    minorant: Affine  # below F − F(0) wherever the limits hold
    by_label: Floats  # their sums, which are the shadow prices
    each: Floats | None = None  # of this rank's rows


@dataclass(frozen=True)
class Terms:
    of_peak: Indices
    limit: Floats  # 0 in the objective
    group: Indices  # −1 for one that is limited
    label: Indices
    weights: Floats  # of the groups

    def summed(self, peaks: Floats) -> Floats:
        return np.bincount(self.of_peak, peaks, len(self.limit)) + 0.0

    def largest_of_groups(self, values: Floats) -> Floats:
        tops, is_aimed = np.full(len(self.weights), -np.inf), self.group >= 0
        np.maximum.at(tops, self.group[is_aimed], values[is_aimed])
        return tops

    def balanced(self, sums: Floats, *, with_aim: bool) -> tuple[Floats, Floats] | None:
        """From the sums of the multipliers under each peak: their factors, and those of the terms.

        To give a bound, the peaks of a term must have one sum, and the terms of a group its weight.
        None where a group has nothing to scale.
        """
        prices = np.full(len(self.limit), np.inf)
        np.minimum.at(prices, self.of_peak, sums)
        groups = self.sums_of_groups(prices)
        if with_aim and not groups.all():
            return None
        prices *= np.append(self.weights / groups if with_aim else 0 * groups, 1.0)[self.group]
        return prices[self.of_peak] / np.where(sums, sums, np.inf), prices

    def sums_of_groups(self, values: Floats) -> Floats:
        return np.bincount(self.group + 1, values, len(self.weights) + 1)[1:] + 0.0


@dataclass(frozen=True)
class Rows:
    """The signed entries come first, then the lengths, and on rank 0 the curves."""

    nodes: ControlLayout
    on_state: Matrix  # C
    on_control: Matrix  # D
    entry: Indices
    side: Floats
    vectors: Indices  # for each length, a row of entries
    origins: Floats  # and what they add to
    curves: Sequence[Curve]
    limit: Floats  # which each row has taken off
    peak: Indices  # −1 for a row that is limited
    label: Indices  # the requirement that it stands for
    terms: Terms
    units: Floats  # of each label: about how far its rows have to move, or may
    strength: float  # a typical size of the control
    is_signed: bool = False  # whether F may be negative
    offset: Floats | None = None  # which adds to the state
    on: Mask | None = None  # the places that the control has, if not all

    @property
    def has_aim(self) -> bool:
        return len(self.terms.weights) > 0

    @cached_property
    def is_linear(self) -> bool:
        return not self.curves and largest(self.nodes.comm, len(self.vectors)) == 0

    @cached_property
    def has_control(self) -> bool:
        return largest(self.nodes.comm, len(self.on_control.mat.getValuesCSR()[1])) > 0

    @property
    def watched(self) -> Mask:
        """The entries of the state that they depend on."""
        # With random factors, no column's entries cancel.
        probe = 1 + np.random.default_rng(self.nodes.comm.rank).random(
            self.on_state.left.local_size
        )
        is_all = any(isinstance(curve, Misfit) for curve in self.curves)
        return (self.on_state.transposed_times(probe) != 0) | is_all

    @cached_property
    def is_aimed(self) -> Mask:
        """Which rows belong to the objective."""
        return np.append(self.terms.group[self.terms.of_peak] >= 0, False)[self.peak]

    @property
    def aim_unit(self) -> float:
        """About how far the objective varies."""
        terms = self.terms
        return float(terms.weights @ terms.largest_of_groups(self.units[terms.label]))

    @cached_property
    def aim_at_zero(self) -> float:
        return self.at_zero().aim

    def at_zero(self) -> "Reading":
        return self.at(self.nodes.zeros(), np.zeros(self.on_state.right.local_size))

    def at(self, u: Floats, z: Floats, blur: Floats | None = None) -> "Reading":
        """With a `blur` for each row, the tips of the curved ones are rounded off."""
        return Reading(self, u.ravel(), z, np.zeros(len(self.limit)) if blur is None else blur)

    def split(self, each: Floats) -> tuple[Floats, Floats, Floats]:
        """Those of the signed entries and of the lengths, and on all ranks those of the curves."""
        signed, lengths, curves = np.split(each, np.cumsum([len(self.entry), len(self.vectors)]))
        return signed, lengths, self.nodes.comm.bcast(curves) if self.curves else curves

    def entries(self, u: Floats, z: Floats) -> Floats:
        if not self.has_control:
            return self.on_state @ z
        whole = u if self.on is None else extended(u, self.on)
        return self.on_state @ z + self.on_control @ whole

    def pull(self, by_entry: Floats) -> Floats:
        """Dᵀ/m."""
        if not self.has_control:
            return self.nodes.zeros()
        pulled = self.on_control.transposed_times(by_entry)
        pulled = pulled if self.on is None else pulled[self.on]
        return (pulled.reshape(self.nodes.shape) / self.nodes.weights).ravel()

    def shifted(self, offset: Floats) -> "Rows":
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def by_label(self, values: Floats, operation: MPI.Op = MPI.SUM) -> Floats:
        return _grouped(self.nodes.comm, self.label, values, len(self.units), operation)

    def by_peak(self, values: Floats, operation: MPI.Op = MPI.SUM) -> Floats:
        size = len(self.terms.of_peak) + 1
        return _grouped(self.nodes.comm, self.peak + 1, values, size, operation)[1:]

    def of_peaks(self, values: Floats, otherwise: float = 0.0) -> Floats:
        """For each row, the value of its peak."""
        return np.append(values, otherwise)[self.peak]


class Reading:
    """The rows at a control and its state. All methods are collective."""

    def __init__(self, rows: Rows, u: Floats, z: Floats, blur: Floats) -> None:
        self.rows, self._u, self._z = rows, u, z
        self.state = z if rows.offset is None else z + rows.offset
        self.entries = q = rows.entries(u, self.state)
        self._vectors, (_, blur, self.blurs) = rows.origins + q[rows.vectors], rows.split(blur)
        self.radii = np.sqrt(np.sum(self._vectors**2, axis=1) + blur**2)
        curves = [
            it.value(q, self.state, own) for it, own in zip(rows.curves, self.blurs, strict=True)
        ]
        parts = rows.side * q[rows.entry], self.radii, curves * (rows.nodes.comm.rank == 0)
        self.values: Floats = np.concatenate(parts)
        self.values -= rows.limit
        has_peaks = len(rows.terms.of_peak) > 0
        self.peaks = rows.by_peak(self.values, MPI.MAX) if has_peaks else np.empty(0)
        self.terms = rows.terms.summed(self.peaks) - rows.terms.limit
        self.aim = float(rows.terms.weights @ rows.terms.largest_of_groups(self.terms))

    @cached_property
    def excess(self) -> Floats:
        """Of each label beyond its limit; −inf where it has none."""
        rows, terms = self.rows, self.rows.terms
        excess = rows.by_label(np.where(rows.peak < 0, self.values, -np.inf), MPI.MAX)
        np.maximum.at(excess, terms.label, np.where(terms.group < 0, self.terms, -np.inf))
        return excess

    @property
    def violation(self) -> float:
        """In the labels' units."""
        return float((self.excess / self.rows.units).max(initial=0.0))

    @property
    def directions(self) -> Floats:
        """The slopes of the lengths."""
        return self._vectors / np.where(self.radii, self.radii, np.inf)[:, None]

    def tangent(self, each: Floats) -> Affine:
        """Of the sum of the rows with these nonnegative factors, which it lies below."""
        rows, q, (signed, lengths, curved) = self.rows, self.entries, self.rows.split(each)
        on, by_q, by_z = np.flatnonzero(signed != 0), np.zeros(len(q)), np.zeros(len(self._z))
        np.add.at(by_q, rows.entry[on], rows.side[on] * signed[on])
        pulls = lengths[:, None] * self.directions
        height = total(
            rows.nodes.comm, by_q @ q + np.sum(pulls * self._vectors) - each @ rows.limit
        )
        np.add.at(by_q, rows.vectors, pulls)
        for curve, factor, blur in zip(rows.curves, curved, self.blurs, strict=True):
            height += factor and factor * curve.add_slope(q, self.state, blur, factor, by_q, by_z)
        load = rows.on_state.transposed_times(by_q)
        slopes = Affine(load + by_z if rows.curves else load, rows.pull(by_q), 0.0)
        return replace(slopes, constant=height - slopes.at(rows.nodes, self._u, self._z))

    def tangent_of(self, index: Indices) -> Sparse:
        """Of one row, whose owner alone gives its index."""
        rows, comm = self.rows, self.rows.nodes.comm
        if rows.has_control or count(comm, index >= len(rows.entry)):
            each = np.zeros(len(rows.limit))
            each[index] = 1.0
            return Sparse.of(self.tangent(each))
        entries, load = rows.on_state.row(rows.entry[index])
        load = load * total(comm, rows.side[index])
        constant = total(comm, self.values[index].sum() - load @ self._z[entries])
        return Sparse(entries, load, entries[:0], load[:0], constant)

    def multipliers(self, each: Floats, *, with_aim: bool = True) -> RowMultipliers:
        """Any nonnegative ones, scaled so that they give a bound."""
        rows, terms = self.rows, self.rows.terms
        if (balanced := terms.balanced(rows.by_peak(each), with_aim=with_aim)) is None:
            return self.multipliers(each + self._at_the_top())
        each, prices = each * rows.of_peaks(balanced[0], 1.0), balanced[1]
        tangent = self.tangent(each)
        paid = float(prices @ terms.limit) + rows.aim_at_zero * with_aim
        by_label = rows.by_label(each * (rows.peak < 0))
        np.add.at(by_label, terms.label, prices * (terms.group < 0))
        return RowMultipliers(replace(tangent, constant=tangent.constant - paid), by_label, each)

    def steepest(self) -> RowMultipliers:
        """A subgradient of the objective."""
        return self.multipliers(self._at_the_top())

    def worst(self, label: int) -> Affine:
        """The tangent of a limit where it is broken most."""
        rows, terms = self.rows, self.rows.terms
        own = np.where((terms.label == label) & (terms.group < 0), self.terms, -np.inf)
        if own.max(initial=-np.inf) == -np.inf:
            each = 1.0 * ((rows.label == label) & (self.values >= self.excess[label]))
            return self.tangent(each / total(rows.nodes.comm, each))
        each = self.is_at_peak() * rows.of_peaks(1.0 * (terms.of_peak == own.argmax()))
        tangent = self.tangent(each / rows.of_peaks(np.maximum(rows.by_peak(each), 1.0), 1.0))
        return replace(tangent, constant=tangent.constant - terms.limit[own.argmax()])

    def is_at_peak(self) -> Mask:
        return self.values >= self.rows.of_peaks(self.peaks, np.inf)

    def _at_the_top(self) -> Floats:
        terms = self.rows.terms
        is_top = self.terms >= np.append(terms.largest_of_groups(self.terms), np.inf)[terms.group]
        return self.is_at_peak() * self.rows.of_peaks(is_top[terms.of_peak].astype(float))


def _grouped(
    comm: MPI.Comm, index: Indices, values: Floats, size: int, operation: MPI.Op
) -> Floats:
    if operation == MPI.SUM:
        return reduced(comm, np.bincount(index, values, size) + 0.0)
    tops = np.full(size, -np.inf)
    # The rows of a group mostly follow each other.
    firsts = np.flatnonzero(np.append(True, index[1:] != index[:-1]))[: len(index)]
    np.maximum.at(tops, index[firsts], np.maximum.reduceat(values, firsts))
    return reduced(comm, tops, MPI.MAX)
