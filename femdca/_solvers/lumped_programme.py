"""A linear programme in a field, where few rows bind: HiGHS solves it on lumps of the control.

Rows enter as they are found to be broken. A lump is a set of values that are all the same share of
their bounds; it is split where the multipliers price its values differently. So the programme
stays small, and no rank sees another's values.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from femdca._arrays import Floats, Indices
from femdca._model.constraints import Constraints
from femdca._model.seams import Model
from femdca._parallel import on_root, total
from femdca._penalties.convex import PiecewiseCost
from femdca._placement.count import Count
from femdca._placement.programme import Master, Programme, Solution
from femdca._solvers.cuts import Cutter
from femdca._solvers.iterate import Iterate

# Tuned on the minimax problems of `make bench`.
_FIRST_LUMPS = 64
_MOST_LUMPS = 500
_BINS = 8  # that the settled lumps on each side are merged into


def lumped_steps(
    model: Model, cost: PiecewiseCost, constraints: Constraints, most_cuts: int
) -> Iterator[Iterate]:
    """Each has multipliers that give a bound. They end where the limits cannot be met."""
    comm, weights, cutter = model.comm, model.nodes.weights, Cutter(model, constraints)
    sides = np.concatenate([cost.upper + 0 * weights, 0 * weights - cost.lower])
    parts, size = np.flatnonzero(sides > 0), max(len(weights), 1)
    node, sign = parts % size, 1.0 - 2 * (parts >= size)
    slopes = np.concatenate([cost.derivatives(way, 1 + 0 * weights)[0] for way in (1.0, -1.0)])
    slopes = slopes[parts]
    amounts = weights[node] * sides[parts]
    runs = np.arange(len(parts)) * _FIRST_LUMPS // max(len(parts), 1) // comm.size
    lumps = _renumbered(np.asarray(2 * runs + (sign < 0), dtype=np.int64))
    while cutter.solved <= most_cuts:
        controls = csc_array(
            (sign * sides[parts], (node, lumps)), (len(weights), lumps.max(initial=-1) + 1)
        )
        prices = np.bincount(lumps, amounts * slopes) + 0.0
        if (found := _solved(cutter, controls, prices, model)) is None:
            return
        shares = found.strengths
        multipliers = cutter.multipliers(found.duals, with_aim=not found.yields)
        z = model.equation.state(u := np.clip(controls @ shares, cost.lower, cost.upper) + 0.0)
        adjoint = model.equation.adjoint(multipliers.load)
        phi = model.equation.gradient(adjoint) + multipliers.pull
        reduced = amounts * (slopes * (not found.yields) + sign * phi[node])
        gap = total(comm, shares[lumps] * reduced - np.minimum(reduced, 0.0))
        if found.yields and gap < found.bound / 2:
            return
        if not found.yields:
            yield Iterate(u, z, z, adjoint, phi, multipliers)
        cutter.learn(u, z, 0.1 * gap * (not found.yields))
        is_crowded = comm.allreduce(len(shares)) > _MOST_LUMPS
        lumps = _split(lumps, shares, reduced / amounts, sign, merges=is_crowded)


def _solved(cutter: Cutter, controls: csc_array, prices: Floats, model: Model) -> Solution | None:
    """With the shares of this rank's lumps as its strengths."""
    comm, table, sums = model.comm, cutter.table, controls.T.tocsr()
    parts = comm.allgather(np.array([*(sums @ row for row in table.rows), prices]))
    *rows, prices = np.hstack(parts)
    caps, size = np.zeros((2, len(prices), 1)), len(prices)
    caps[0] = 1.0
    scale = max(table.weights.sum(), np.abs(prices).max(initial=0.0)) or 1.0
    whole = Programme(
        replace(table, rows=rows),
        caps,
        caps * prices[:, None],
        np.zeros(size),
        np.empty((size, 3)),
        Count(size, 0.0),
        1.0,
        scale,
    )
    if (found := on_root(comm, lambda: Master(whole, np.arange(size)).solved())) is None:
        return None
    shares, ends = np.zeros(size), np.cumsum([part.shape[1] for part in parts])
    shares[found.places] = np.where(found.strengths[:, 0] > 1 - 1e-9, 1.0, found.strengths[:, 0])
    return found._replace(strengths=np.split(shares, ends)[comm.rank])


def _split(
    lumps: Indices, shares: Floats, reduced: Floats, sign: Floats, *, merges: bool
) -> Indices:
    """The present control stays within reach, also where lumps at their bounds are merged."""
    share, wants_more = shares[lumps], reduced < 0
    # Halving what wants to move lets the next programme go part of the way.
    is_moving = np.where(wants_more, share < 1, share > 0)
    kinds = 2 * lumps + wants_more
    means = np.bincount(kinds, np.abs(reduced)) / np.maximum(np.bincount(kinds), 1)
    labels = 2 * kinds + (is_moving & (np.abs(reduced) > means[kinds]))
    if merges and len(lumps):
        nearness = np.full(len(shares), np.inf)
        np.minimum.at(nearness, lumps, np.where(is_moving, 0.0, np.abs(reduced)))
        is_settled = (nearness > np.median(nearness))[lumps]
        ranks = np.argsort(np.argsort(nearness))[lumps] * 2 * _BINS // len(shares)
        labels = np.where(is_settled, -1 - 4 * ranks - 2 * wants_more - (sign < 0), labels)
    return _renumbered(labels)


def _renumbered(labels: Indices) -> Indices:
    return np.unique(labels, return_inverse=True)[1]
