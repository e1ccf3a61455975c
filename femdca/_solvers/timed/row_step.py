"""The augmented Lagrangian of rows, with the peaks at their best.

Its multipliers λ⁺ are the projection of λ + ρr on those that give a bound: λ⁺ = ρ (λ/ρ + r − t)₊,
where each peak t makes its rows add up to the multiplier of its term.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats
from femdca._model.rows import Reading, RowMultipliers, Terms
from femdca._parallel import count, total

_MAX_ROUNDS = 60


class RowStep(NamedTuple):
    multipliers: RowMultipliers
    value: float  # of the objective and the charge for the limits
    unsettled: float  # what the new multipliers would add to it


def row_step(reading: Reading, before: Floats, stiffness: Floats) -> RowStep:
    """By Michelot's method: solve for the rows that are on, until those stay the same."""
    rows, terms, comm = reading.rows, reading.rows.terms, reading.rows.nodes.comm
    pushed, is_on = before / stiffness + reading.values, rows.peak >= 0
    tops, peaks, prices = rows.by_peak(pushed, MPI.MAX), np.empty(0), np.empty(0)
    for _ in range(_MAX_ROUNDS if len(tops) else 0):
        weights = rows.by_peak(stiffness * is_on)
        means = rows.by_peak(stiffness * pushed * is_on) / weights
        prices = _of_terms(terms, terms.summed(means) - terms.limit, terms.summed(1 / weights))
        peaks = np.minimum(means - prices[terms.of_peak] / weights, tops)
        was_on, is_on = is_on, pushed >= rows.of_peaks(peaks, np.inf)
        if not count(comm, is_on != was_on):
            break
    each = stiffness * np.maximum(pushed - rows.of_peaks(peaks), 0.0)
    unsettled = total(comm, (each - before) ** 2 @ (0.5 / stiffness))
    value = total(comm, each @ reading.values) - float(prices @ terms.limit) - unsettled
    return RowStep(reading.multipliers(each), value, unsettled)


def _of_terms(terms: Terms, heights: Floats, give: Floats) -> Floats:
    """Each term is its height less `give` times its multiplier."""
    is_on = terms.group >= 0
    while True:
        sums = [terms.sums_of_groups(each * is_on) for each in (heights / give, 1 / give)]
        levels = np.minimum((sums[0] - terms.weights) / sums[1], terms.largest_of_groups(heights))
        above = heights - np.append(levels, 0.0)[terms.group]
        if not (is_on & (above < 0)).any():
            return np.maximum(above, 0.0) / give
        is_on = is_on & (above >= 0)
