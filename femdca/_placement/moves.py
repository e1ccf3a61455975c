"""Where one actuator of a layout would do better, as far as the known cuts tell."""

from collections.abc import Callable

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._placement.programme import Programme

_REACH = 4.0  # times its present strengths, that it may have at its new place
_VIOLATION_PRICE = 1e3  # typical costs for each unit
_SECTIONS = 30
_GOLDEN = (5**0.5 - 1) / 2


def merits_of_moves(
    it: Programme, places: Indices, strengths: Floats, moved: int, pool: Indices, *, yields: bool
) -> Floats:
    """For each place of the pool: the cost and a charge for broken limits, or their violation.

    The others keep their strengths, and those of the `moved` one are scaled as is best.
    """
    table, own, others = it.table, strengths[moved], np.arange(len(places)) != moved
    staying = table.cuts(it.columns(places[others]))
    base = staying.rows @ strengths[others].ravel() - staying.limits
    effects = table.cuts(it.columns(pool)).rows.reshape(len(base), len(pool), len(own)) @ own
    sizes = np.maximum([own, -own], 0.0)
    paid = it.price_of(places[others], strengths[others]) + it.fixed[pool]
    prices = [np.einsum("spk,sk->p", it.prices[:, pool], each) for each in (sizes, sizes[::-1])]

    def merits(factors: Floats) -> Floats:
        aims, violations = table.estimates(base[:, None] + effects * factors)
        if yields:
            return violations
        costs = aims + paid + np.abs(factors) * np.where(factors > 0, *prices)
        return costs + _VIOLATION_PRICE * it.scale * violations

    def reach(each: Floats) -> Floats:
        ratios = it.caps[:, pool].transpose(1, 0, 2)[:, each > 0] / each[each > 0]
        return ratios.min(axis=1, initial=_REACH)

    return _least(merits, -reach(sizes[::-1]), reach(sizes))


def _least(convex: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """By golden sections, for all places at once."""
    inner = low + _GOLDEN * (high - low)
    value = convex(inner)
    for _ in range(_SECTIONS):
        other = inner + (_GOLDEN - 1) * (inner - low)
        is_lower = (tried := convex(other)) < value
        # The longer part always lies between `low` and `inner`, whichever way round they are.
        low, high = np.where(is_lower, low, high), np.where(is_lower, inner, other)
        inner, value = np.where(is_lower, other, inner), np.minimum(tried, value)
    return value
