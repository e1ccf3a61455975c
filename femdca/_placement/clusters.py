"""The convex bound for designs that take a given number of actuators from each of some clusters.

It is a nonnegative least-squares problem in the sizes of the strengths. For a cluster that gives
n actuators of total size s, the squares add up to at least s²/n, the sizes fill at most n bounds,
and the powers add up to at least s^q, which a secant bounds from below.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from femdca._arrays import Floats, Indices, at
from femdca._placement.placement import Placement

_ALL_COLUMNS_UP_TO = 160
_NEW_COLUMNS = 12  # for each cluster in a round of pricing
_NEW_ROWS = 8
_MAX_ROUNDS = 200
_BEND = 1e-9  # what the linear term is bent by, as a share of the ceiling
_NONE: Indices = np.empty(0, dtype=np.intp)

# Of the control's cost by a size: for each sign and cluster, and for each cluster times the price.
type _Slopes = tuple[Floats, Floats]


class Cluster(NamedTuple):
    """`count` actuators among the candidates from `first` to before `end`."""

    first: int
    end: int
    count: int  # type: ignore[assignment]
    # The range of their total size.
    least: float = 0.0
    most: float = math.inf


class Relaxed(NamedTuple):
    value: float
    places: Indices  # those that are on, in rising order
    strengths: Floats
    tight: Indices  # the limits that matter
    excess: Floats  # of the tight limits


class Bounder:
    """Counts its `work`, in a unit that is about a microsecond but is the same on any machine."""

    def __init__(self, placement: Placement) -> None:
        self.placement, self.work = placement, 0.0

    def solve(
        self,
        clusters: Sequence[Cluster],
        ceiling: float,
        near: Indices = _NONE,
        tight: Indices = _NONE,
        *,
        cautious: bool = False,
    ) -> Relaxed:
        """The bound on designs that cost less than `ceiling`. `near` and `tight` are guesses.

        Large clusters and many limits enter by turns, as they are found to matter.
        """
        firsts = np.array([cluster.first for cluster in clusters], dtype=np.intp)
        whole = sum(c.end - c.first for c in clusters) * len(self.placement.signs)
        is_whole = whole <= _ALL_COLUMNS_UP_TO
        if is_whole:
            places = np.array([j for c in clusters for j in range(c.first, c.end)], dtype=np.intp)
        else:
            ends = np.array([cluster.end for cluster in clusters])
            owner = np.searchsorted(firsts, near, "right") - 1
            places = np.union1d(near[(owner >= 0) & (near < ends[owner])], (firsts + ends) // 2)
        before = math.inf
        for _ in range(_MAX_ROUNDS):
            owner = np.searchsorted(firsts, places, "right") - 1
            found, own = self._restricted(clusters, ceiling, places, owner, tight, cautious)
            broken = self._broken(found)
            if len(broken):
                tight, before = np.concatenate([tight, broken]), math.inf
                continue
            # Where new columns gained nothing, their slopes were rounding errors.
            if is_whole or found.value > before - 1e-13 * self.placement.scale:
                break
            entering = self._entering(clusters, found, own)
            if not len(entering):
                break
            kept = places if len(places) < _ALL_COLUMNS_UP_TO / 2 else found.places
            places, before = np.union1d(kept, entering), found.value
        else:
            found = found._replace(value=-math.inf)
        on = found.excess > 0
        return found._replace(tight=found.tight[on], excess=found.excess[on])

    def _restricted(
        self,
        clusters: Sequence[Cluster],
        ceiling: float,
        places: Indices,
        owner: Indices,
        tight: Indices,
        cautious: bool,
    ) -> tuple[Relaxed, _Slopes]:
        """The minimum over some columns and rows."""
        it, signs = self.placement, self.placement.signs
        effects, fitted, floor = it.misfit.as_squares(places)
        rank, size, groups = len(fitted), len(places), len(clusters)
        own, own_wanted, constant = self._own_rows(clusters, ceiling, cautious)
        # The linear term's row is the one with a negative right side, whose square is left out.
        linear = rank + np.flatnonzero(own_wanted < 0)
        first_limit = rank + len(own_wanted)
        filling = (
            groups
            if math.isfinite(min(it.cost.upper or math.inf, -it.cost.lower or math.inf))
            else 0
        )
        slacks, used = len(tight) + filling, size * len(signs)
        # Stored by columns, which is how both the candidates and the solver want it.
        matrix = np.zeros((used + slacks + (it.yielding is not None), first_limit + len(tight) + 1))
        wanted = np.concatenate([fitted, own_wanted, it.stiffness * it.limits[tight], [0.0]])
        for side, sign in enumerate(signs):
            block = matrix[side * size : (side + 1) * size]
            block[:, :rank] = effects if sign > 0 else -effects
            block[:, rank:first_limit] = own[side, owner]
            for row in linear:
                block[:, row] *= at(it.prices, places)
            if len(tight):
                block[:, first_limit:-1] = sign * it.stiffness * it.rows[places[:, None], tight]
        if slacks:
            index = np.arange(slacks)
            matrix[used + index, first_limit - filling + index] = it.stiffness
        if it.yielding is not None:
            matrix[-1, first_limit:-1], matrix[-1, -1] = -it.stiffness * it.yielding[tight], 1.0
        x = _nonnegative(matrix.T, wanted)
        self.work += 45 + 2e-3 * matrix.size * np.count_nonzero(x) + 4 * groups + 40 * bool(slacks)
        reached = x @ matrix
        residual = reached - wanted
        squares = residual**2
        squares[linear] = reached[linear] * (reached[linear] - 2 * wanted[linear])
        value = floor + constant + squares.sum() / 2
        c = signs[0] * x[:size] + (signs[1] * x[size:used] if len(signs) > 1 else 0.0)
        on = np.flatnonzero(c)
        excess = np.where(x[used + filling : used + slacks] > 0, 0.0, residual[first_limit:-1])
        found = Relaxed(float(value), places[on], c[on], tight, excess)
        by_price = own[0][:, linear - rank] @ residual[linear]
        return found, (own @ residual[rank:first_limit] - by_price, by_price)

    def _own_rows(
        self, clusters: Sequence[Cluster], ceiling: float, cautious: bool
    ) -> tuple[Floats, Floats, float]:
        """The rows for the control's cost and bounds, by sign and cluster; their right sides; and
        a constant. The rows for the bounds come last."""
        it, cost = self.placement, self.placement.cost
        counts = np.array([cluster.count for cluster in clusters], dtype=float)
        blocks, wanted, constant = [np.empty((len(clusters), 0))], [], 0.0
        if it.ridge or cautious:
            unseen = it.misfit.unseen[[cluster.first for cluster in clusters]] if cautious else 0.0
            blocks.append(np.diag(np.sqrt((it.ridge + unseen) / counts)))
            wanted += [0.0] * len(clusters)
        if cost.beta and not cost.q:
            constant = cost.beta * sum(c.count * it.least_price(c.first, c.end) for c in clusters)
        elif cost.beta:
            slopes, offsets = np.array([self.secant(c, ceiling) for c in clusters]).reshape(-1, 2).T
            # A linear term ℓ is ½(aℓ + 1/a)² − ½/a², but for ½a²ℓ², which a small a makes nothing.
            a = (2 * _BEND / ceiling) ** 0.5
            blocks.append(a * slopes[:, None])
            wanted.append(-1 / a)
            constant = (
                offsets @ [it.least_price(c.first, c.end) for c in clusters]
                if offsets.any()
                else 0.0
            )
            constant -= _BEND * ceiling
        shared, sides = np.hstack(blocks), []
        bounds = [abs(float(cost.upper if sign > 0 else cost.lower)) for sign in it.signs]
        if math.isinf(min(bounds)):
            return np.array([shared] * len(bounds)), np.array(wanted), constant
        for bound in bounds:
            sides.append(np.hstack([shared, np.eye(len(clusters)) * (it.stiffness / bound)]))
        return np.array(sides), np.concatenate([wanted, it.stiffness * counts]), constant

    def secant(self, cluster: Cluster, ceiling: float) -> tuple[float, float]:
        """The slope and the offset of a line below βs^q, for the sizes s that the cluster has."""
        cost = self.placement.cost
        if cost.q == 1:
            return cost.beta, 0.0
        largest = self.largest_size(ceiling / self.placement.least_price(*cluster[:2]))
        least, most = cluster.least, min(cluster.most, largest)
        if most <= least * (1 + 1e-9):
            slope = cost.beta * cost.q * least ** (cost.q - 1)
        else:
            slope = cost.beta * (most**cost.q - least**cost.q) / (most - least)
        return slope, cost.beta * least**cost.q - slope * least

    def largest_size(self, ceiling: float) -> float:
        """Of one actuator with w = 1 that costs less than `ceiling`, for β > 0 and q > 0."""
        cost = self.placement.cost
        affordable = math.exp(min(math.log(ceiling / cost.beta) / cost.q, 300))
        return min(
            max(affordable, 1e-9 * self.placement.strength),
            max(float(cost.upper), -float(cost.lower)),
        )

    def _broken(self, found: Relaxed) -> Indices:
        it = self.placement
        if not len(it.limits):
            return _NONE
        excess = found.strengths @ it.rows[found.places] - it.limits
        if it.yielding is not None:
            excess -= it.yielding * (2 * max(found.value, 0.0)) ** 0.5
        excess[found.tight] = 0.0
        worst = np.argsort(-excess)[:_NEW_ROWS]
        self.work += 15
        return worst[excess[worst] > 1e-10]

    def _entering(self, clusters: Sequence[Cluster], found: Relaxed, own: _Slopes) -> Indices:
        """Candidates that would lower the value: the best of each stretch of each cluster."""
        it, entering = self.placement, []
        for index, (first, end, *_) in enumerate(clusters):
            slope = self.slopes(found, slice(first, end))
            cheapest = np.min([s * slope + own[0][i, index] for i, s in enumerate(it.signs)], 0)
            cheapest += own[1][index] * it.prices_of(first, end)
            cheapest[found.places[(found.places >= first) & (found.places < end)] - first] = 0.0
            stretch = -((first - end) // _NEW_COLUMNS)
            padded = np.append(cheapest, np.zeros(-len(cheapest) % stretch)).reshape(-1, stretch)
            best = padded.argmin(axis=1) + stretch * np.arange(len(padded))
            entering.append(first + best[padded.ravel()[best] < 0])
            self.work += 30
        return np.concatenate(entering)

    def slopes(self, found: Relaxed, places: slice | Indices) -> Floats:
        """The derivative of the fit and of the limits' charge by each strength."""
        it = self.placement
        slope = it.misfit.slopes(found.places, found.strengths, places)
        if len(found.tight):
            slope += it.rows[places][:, found.tight] @ (it.stiffness * found.excess)
        self.work += 7e-4 * len(slope) * (it.misfit.rank + 5 * len(found.tight))
        return slope


def _nonnegative(matrix: Floats, wanted: Floats) -> Floats:
    if not matrix.shape[1]:
        return np.empty(0)
    return nnls(matrix, wanted, maxiter=100 * matrix.shape[1])[0]
