"""The limits and the objective as far as they are known: linear rows in all candidates' strengths.

Leaving rows out can only lower the least cost, so every bound from them holds. A vector of
strengths lists one place's slots after the other, and each row is in the unit of its requirement.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices

UNBOUNDED = (
    "the objective has no bound: ever stronger ones go on improving it. Give them `lower` and "
    "`upper`, a total, or a limit that they would break.",
    "actuators",
)


class Inequalities(NamedTuple):
    """rows·c − lifts·t ≤ limits. The unknowns t are the peaks, and then the objective's groups."""

    rows: Floats
    lifts: Floats
    limits: Floats
    yields: Floats  # 1 for a limit, and 0 for what only holds t up


@dataclass
class CutTable:
    """A cut is limited, or lies under a peak. The terms add up peaks, as those of `Rows` do."""

    term_of_peak: Indices
    term_limits: Floats
    groups: Indices  # of the terms; −1 for one that is limited
    weights: Floats  # of the groups
    aim_at_zero: float
    totals: int = 0  # the first cuts, which are on the total
    rows: list[Floats] = field(default_factory=list)
    limits: list[float] = field(default_factory=list)
    peaks: list[int] = field(default_factory=list)  # −1 for a cut that is limited

    def __len__(self) -> int:
        return len(self.limits)

    def add(self, row: Floats, limit: float, peak: int) -> None:
        self.rows.append(row)
        self.limits.append(limit)
        self.peaks.append(peak)

    @property
    def prices(self) -> Floats:
        """Of the unknowns t."""
        return np.append(np.zeros(len(self.term_of_peak)), self.weights)

    def cuts(self, columns: Indices, first: int = 0) -> Inequalities:
        peaks = np.array(self.peaks[first:], dtype=int)
        rows = np.reshape([row[columns] for row in self.rows[first:]], (len(peaks), len(columns)))
        lifts = 1.0 * (peaks[:, None] == np.arange(len(self.prices)))
        return Inequalities(rows, lifts, np.array(self.limits[first:]), (peaks < 0).astype(float))

    def terms(self, columns: Indices) -> Inequalities:
        terms = np.arange(len(self.groups))[:, None]
        of_groups = self.groups[:, None] == np.arange(len(self.weights))
        lifts = np.hstack([-1.0 * (terms == self.term_of_peak), of_groups])
        rows = np.zeros((len(terms), len(columns)))
        return Inequalities(rows, lifts, self.term_limits, (self.groups < 0).astype(float))

    def at(self, columns: Indices, strengths: Floats) -> "Estimate":
        columns, strengths = columns[strengths != 0], strengths[strengths != 0]
        return self.estimate(np.array([row[columns] @ strengths for row in self.rows]))

    def estimate(self, products: Floats) -> "Estimate":
        """From those of the cuts with some strengths."""
        values, peaks = products - self.limits, np.array(self.peaks, dtype=int)
        tops, groups = (
            np.full(len(each) + 1, -np.inf) for each in (self.term_of_peak, self.weights)
        )
        np.maximum.at(tops, peaks, values)
        terms = np.bincount(self.term_of_peak, tops[:-1], len(self.groups)) - self.term_limits
        np.maximum.at(groups, self.groups, terms)
        aim = float(self.weights @ groups[:-1]) - self.aim_at_zero
        return Estimate(tops[:-1], groups[:-1], aim, float(max(tops[-1], groups[-1], 0.0)))

    def estimates(self, values: Floats) -> tuple[Floats, Floats]:
        """The objectives and violations of many designs, from a column of the cuts' values each."""
        peaks = np.array(self.peaks, dtype=int)

        def tops(rows: Floats, kinds: Indices, size: int) -> Floats:
            return np.array(
                [rows[kinds == k].max(axis=0, initial=-np.inf) for k in range(-1, size)]
            )

        heights = tops(values, peaks, len(self.term_of_peak))
        terms = (np.arange(len(self.groups))[:, None] == self.term_of_peak) @ heights[1:]
        groups = tops(terms - self.term_limits[:, None], self.groups, len(self.weights))
        violations = np.maximum(np.maximum(heights[0], groups[0]), 0.0)
        return self.weights @ groups[1:] - self.aim_at_zero, violations


class Estimate(NamedTuple):
    """What the known cuts say of some strengths. The truth is no lower."""

    peaks: Floats
    groups: Floats
    aim: float  # less its value at zero
    violation: float
