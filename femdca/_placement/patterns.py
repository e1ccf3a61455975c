"""Searches the on-off patterns of some nodes, whose cost is a quadratic."""

import numpy as np

from femdca._arrays import Floats

_TRY_ALL_UP_TO = 14  # nodes


def best_pattern(
    hessian: Floats, slope: Floats, share: Floats, tries: int, known: Floats | None
) -> Floats:
    """Zeros and ones x with a low slope·x + ½ xᵀHx: the lowest, if they are few.

    It descends from a `known` pattern, and from random ones whose mean is `share`.
    """
    size = len(share)
    noise = 1e-9 * hessian.diagonal().max(initial=0.0)
    if size <= _TRY_ALL_UP_TO:
        patterns = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    else:
        thresholds = np.random.default_rng(0).random((tries, size))
        starts = (share > np.vstack([np.full(size, 0.5), thresholds])).astype(float)
        starts[0] = starts[0] if known is None else known
        patterns = np.array([_descend(hessian, slope, start, noise) for start in starts])
    values = patterns @ slope + np.sum(patterns @ hessian * patterns, axis=1) / 2
    return patterns[_first_least(values, noise)]


def _descend(hessian: Floats, slope: Floats, x: Floats, noise: float) -> Floats:
    """Flip the best node or, failing that, the best pair of nodes, while that helps."""
    gradient = slope + hessian @ x
    while True:
        flips = 1 - 2 * x
        single = flips * gradient + hessian.diagonal() / 2
        chosen = [_first_least(single, noise)]
        if single[chosen[0]] >= -noise:
            gains = single[:, None] + single + np.outer(flips, flips) * hessian
            np.fill_diagonal(gains, 0.0)
            chosen = list(divmod(_first_least(gains.ravel(), noise), len(x)))
            if gains[*chosen] >= -noise:
                return x
        x[chosen] = 1 - x[chosen]
        gradient += flips[chosen] @ hessian[chosen]


def _first_least(values: Floats, noise: float) -> int:
    """Ties, as symmetric problems have, must not be settled by rounding errors."""
    return int(np.argmax(values <= values.min() + noise))
