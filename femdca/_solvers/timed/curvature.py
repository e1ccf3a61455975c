"""What the steps so far have shown of the smooth part's Hessian: ΦᵀΦ, with a few rows Φ.

S smooths, so the rows of a large problem stay on a coarser level, where they take little memory.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.seams import ControlLayout
from femdca._parallel import reduced, total

ENTRIES = 1e7  # in all rows, until a problem proves hard
_ROWS = 4, 160
_ENOUGH_ROWS = 40
_CHUNK = 400_000  # entries that are copied at a time


@dataclass(frozen=True)
class Grouping:
    """For each slot and each place of some nodes, the one that stands for it on another level."""

    nodes: ControlLayout
    slots: Indices
    places: Indices
    shape: tuple[int, int]  # of that level

    @classmethod
    def between(cls, fine: ControlLayout, coarse: ControlLayout, places: Indices) -> "Grouping":
        slots = (2 * np.arange(fine.slots) + 1) * coarse.slots // (2 * fine.slots)
        return cls(fine, slots, places, coarse.shape)

    @classmethod
    def none(cls, nodes: ControlLayout) -> "Grouping":
        return cls.between(nodes, nodes, np.arange(len(nodes.weights)))

    @cached_property
    def size(self) -> int:
        return self.nodes.comm.allreduce(self.shape[0] * self.shape[1])

    @property
    def is_coarse(self) -> bool:
        return self.size < self.nodes.slots * self.nodes.comm.allreduce(len(self.places))

    @cached_property
    def measures(self) -> Floats:
        weights = np.bincount(self.places, self.nodes.weights, self.shape[1])
        return np.outer(np.bincount(self.slots), weights)

    def then(self, further: "Grouping") -> "Grouping":
        slots, places = further.slots[self.slots], further.places[self.places]
        return Grouping(self.nodes, slots, places, further.shape)

    def spread(self, values: Floats, places: slice = slice(None)) -> Floats:
        return values.take(self.places[places], axis=1).take(self.slots, axis=0)

    def in_time(self, values: Floats) -> Floats:
        """The sums over the slots that are merged."""
        if self.shape[0] == len(self.slots):
            return values
        return self._merging @ values

    @cached_property
    def _merging(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((np.ones(len(self.slots)), (self.slots, np.arange(len(self.slots)))))

    def add(self, sums: Floats, values: Floats, places: slice) -> None:
        """Add the integrals of `values` at some places to the other level's `sums`."""
        cells = np.arange(self.shape[0])[:, None] * self.shape[1] + self.places[places]
        weighted = self.in_time(values) * self.nodes.weights[places]
        np.add.at(sums.ravel(), cells.ravel(), weighted.ravel())

    def means(self, values: Floats) -> Floats:
        sums = np.zeros(self.shape)
        self.add(sums, np.broadcast_to(values, self.nodes.shape), slice(None))
        return sums / self.measures


@dataclass
class Derivative:
    """D, summed on the rows' level: a diagonal, and columns w at some places for terms wwᵀ."""

    diagonal: Floats
    couplings: list[tuple[Indices, Floats]] = field(default_factory=list)


class Curvature:
    """All methods are collective, and *coordinates* are the same on every rank."""

    def __init__(self, grouping: Grouping, entries: float = ENTRIES) -> None:
        self.grouping, self.entries, self._comm = grouping, entries, grouping.nodes.comm
        # A row takes memory only once it is written.
        most = int(np.clip(entries / max(grouping.size, 1), *_ROWS))
        self._rows, self.size = np.empty((most, *grouping.shape)), 0
        self._steepest = 0.0  # the most curvature that any step has shown
        self._latest = np.empty((0, 0))  # the last Φ D Φᵀ

    def finer(self, grouping: Grouping) -> "Curvature":
        """For the level above, which `grouping` merges into this one."""
        self.grouping = grouping.then(self.grouping)
        fits = _ENOUGH_ROWS * Grouping.none(grouping.nodes).size <= self.entries
        return self.at_home(self.entries) if fits else self

    def at_home(self, entries: float) -> "Curvature":
        """With its rows on the nodes' own level, and room for so many entries."""
        other = Curvature(Grouping.none(self.grouping.nodes), entries)
        self._keep(min(self.size, len(other._rows) * 3 // 4))
        for row, own in zip(self._rows[: self.size], other._rows, strict=False):
            own[:] = self.grouping.spread(row)
        other.size, other._steepest = self.size, self._steepest
        return other

    def coordinates(self, sums: Floats) -> Floats:
        """Φu, from the integrals of u."""
        return reduced(self._comm, self._flat @ sums.ravel())

    def effect(self, coordinates: Floats) -> Floats:
        return (coordinates @ self._flat).reshape(self.grouping.shape)

    def of_columns(self, places: Indices, columns: Floats) -> Floats:
        """Φw for columns w on the rows' level, which each lie at one place. Rank-local."""
        found = np.empty((self.size, len(places)))
        width = max(_CHUNK // max(self.size * len(columns), 1), 1)
        for first in range(0, len(places), width):
            some = slice(first, first + width)
            rows = self._rows[: self.size].take(places[some], axis=2)
            found[:, some] = np.einsum("kij,ij->kj", rows, columns[:, some])
        return found

    def solve(self, derivative: Derivative, slope: Floats) -> Floats:
        """With I + Φ D Φᵀ."""
        matrix, diagonal = np.zeros((self.size, self.size)), derivative.diagonal.ravel()
        free, width = np.flatnonzero(diagonal), _CHUNK // max(self.size, 1)
        for first in range(0, len(free), width):
            scaled = self._flat.take(some := free[first : first + width], axis=1)
            scaled *= np.sqrt(diagonal[some])
            matrix += scaled @ scaled.T
        for places, columns in derivative.couplings:
            scaled = self.of_columns(places, columns)
            matrix += scaled @ scaled.T
        self._latest = reduced(self._comm, matrix)
        matrix = self._latest + np.diag(1 + 1e-14 * self._latest.diagonal())
        return self._comm.bcast(np.linalg.solve(matrix, slope) if self._comm.rank == 0 else None)

    def learn(self, step: Floats, change: Floats, curvature: float) -> bool:
        """From the integrals of a step and of the change in φ, and the product of the two.

        Say whether the earlier coordinates still mean what they did.
        """
        is_full = self.size == len(self._rows)
        if is_full:
            self._keep(self.size * 2 // 3)
        change, seen = change / self.grouping.measures, self.coordinates(step)
        unseen, lacking = curvature - float(seen @ seen), change - self.effect(seen)
        size, missed = self._square(change), self._square(lacking)
        # A coarser level is blind to a step that is rough.
        blur = abs(total(self._comm, np.vdot(step, change)) - curvature)
        if curvature < 0 or missed <= 1e-16 * size or blur > 0.3 * abs(unseen) + 1e-9 * curvature:
            return not is_full
        self._steepest = max(self._steepest, size / curvature if curvature else 0.0)
        if unseen > 1e-10 * curvature and missed <= 2 * self._steepest * unseen:
            # The symmetric update of rank one, which is exact for a quadratic.
            self._rows[self.size] = lacking / unseen**0.5
            self.size += 1
        elif seen.any():
            # That of BFGS, since the Hessian has changed with the limits that are met.
            unit = seen / np.linalg.norm(seen)
            change = change / (curvature**0.5 or np.inf) - self.effect(unit)
            for row, share in zip(self._rows, unit, strict=False):
                row += share * change
        return not is_full

    def _keep(self, kept: int) -> None:
        """The combinations of rows that mattered most in the last solve."""
        if kept >= self.size:
            return
        matrix, known = np.zeros((self.size, self.size)), min(len(self._latest), self.size)
        matrix[:known, :known] = self._latest[:known, :known]
        matrix[range(known, self.size), range(known, self.size)] = matrix.max(initial=1.0)
        mixing = self._comm.bcast(np.linalg.eigh(matrix)[1][:, self.size - kept :].T)
        rows, width = self._flat, _CHUNK // self.size
        for first in range(0, rows.shape[1], width):
            rows[:kept, first : first + width] = mixing @ rows[:, first : first + width]
        self.size, self._latest = kept, mixing @ matrix @ mixing.T

    @property
    def _flat(self) -> Floats:
        shape = self.grouping.shape
        return self._rows[: self.size].reshape(self.size, shape[0] * shape[1])

    def _square(self, values: Floats) -> float:
        return total(self._comm, np.vdot(values * self.grouping.measures, values))
