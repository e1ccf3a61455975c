"""Rounds a few mixed nodes by searching among their on-off patterns.

With the other nodes held, the cost is a quadratic in the pattern, which two PDE solves a node give.
"""

import numpy as np

from femdca._arrays import Floats
from femdca._penalties.penalty import mixed_nodes
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective
from femdca._solvers.rounding import curve_keys

_TRY_ALL_UP_TO = 14  # nodes
_RANDOM_STARTS = 30


def round_by_exchange(objective: Objective, relaxed: Iterate) -> Floats:
    model, cost, u = objective.model, objective.penalty, relaxed.control
    comm, nodes = model.comm, np.flatnonzero(mixed_nodes(cost, u))
    switched_on = np.sign(u) * cost.knee(u)
    full, weights = switched_on[nodes], model.nodes.weights[nodes]

    def joined(values: Floats) -> Floats:
        return np.concatenate(comm.allgather(values))

    counts = comm.allgather(len(nodes))
    first, hessian = sum(counts[: comm.rank]), np.zeros((sum(counts), sum(counts)))
    for index in range(len(hessian)):
        if objective.cancelled():
            break
        probe, mine = np.zeros_like(u), index - first
        if 0 <= mine < len(nodes):
            probe[nodes[mine]] = full[mine]
        phi = model.equation.gradient(
            model.adjoint_change(model.equation.state(probe, rtol=1e-6), 1e-6)
        )
        hessian[index] = joined(weights * full * phi[nodes])
    share = joined(u[nodes] / full)
    slope = joined(weights * (relaxed.phi[nodes] * full + cost.density(switched_on)[nodes]))
    # The curve's order makes the search the same on any number of ranks.
    order = np.argsort(np.concatenate(comm.allgather(curve_keys(comm, model.nodes.points[nodes]))))
    hessian = (hessian + hessian.T)[np.ix_(order, order)] / 2
    pattern = np.empty_like(share)
    pattern[order] = _best_pattern(hessian, slope[order] - hessian @ share[order], share[order])
    rounded = u.copy()
    rounded[nodes] = comm.bcast(pattern)[first : first + len(nodes)] * full + 0.0
    return rounded


def _best_pattern(hessian: Floats, slope: Floats, share: Floats) -> Floats:
    """Zeros and ones x with a low slope·x + ½ xᵀHx: the lowest, if they are few."""
    size = len(share)
    noise = 1e-9 * hessian.diagonal().max(initial=0.0)
    if size <= _TRY_ALL_UP_TO:
        patterns = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    else:
        thresholds = np.random.default_rng(0).random((_RANDOM_STARTS, size))
        starts = (share > np.vstack([np.full(size, 0.5), thresholds])).astype(float)
        patterns = np.array([_descend(hessian, slope, start, noise) for start in starts])
    values = patterns @ slope + np.sum(patterns @ hessian * patterns, axis=1) / 2
    return patterns[_first_least(values, noise)]


def _descend(hessian: Floats, slope: Floats, x: Floats, noise: float) -> Floats:
    """Flip the best node or pair of nodes while that helps."""
    while True:
        flips = 1 - 2 * x
        single = flips * (slope + hessian @ x) + hessian.diagonal() / 2
        gains = single[:, None] + single + np.outer(flips, flips) * hessian
        np.fill_diagonal(gains, single)
        pair = list(np.unravel_index(_first_least(gains.ravel(), noise), gains.shape))
        if gains[*pair] >= -noise:
            return x
        x[pair] = 1 - x[pair]


def _first_least(values: Floats, noise: float) -> int:
    """Ties, as symmetric problems have, must not be settled by rounding errors."""
    return int(np.argmax(values <= values.min() + noise))
