"""The cost α/2 r² + βr^q of a place whose schedule has r² = Σ τ uₖ².

The nodes' weights include τ. So here r² = Σ uₖ², and β is scaled to match.
"""

from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats, Indices, Nodal, at
from femdca._penalties.convex import WeightedL1
from femdca._penalties.power import PowerCost
from femdca._penalties.regularised import Huber
from femdca._penalties.saturation import Path
from femdca._penalties.timed import Convex, Reply, TimedCost

_BISECTIONS = 34


@dataclass(frozen=True)
class ScheduledCost(TimedCost):
    def sizes(self, u: Floats) -> Floats:
        return np.sqrt(self.duration * _dot(u, u))[None]

    def of_places(self, u: Floats, gamma: float | None = None) -> Floats:
        density = self.density if gamma is None else Huber(self, gamma).density
        return density(self.sizes(u)[0]) / self.duration

    def shares(self, u: Floats) -> Floats:
        """A step that all but stays at u shows how the envelope splits it."""
        shares, square = np.zeros((1, u.shape[1])), _dot(u, u)
        if self.is_convex or not square.any():
            return shares + (square > 0)
        cost = self.relaxed()
        stiff = 1e7 * (self.alpha + self.beta * self._scaling * square.max() ** (self.q / 2 - 1))
        on, *_, share = cost.solved(-stiff * u, stiff)
        shares[0, square > 0] = 1e-7
        shares[0, on] = np.where(share > 1 - 1e-5, 1.0, np.maximum(share, 1e-7))
        return shares

    def relaxed(self) -> "_Grouped":
        return _Grouped(self.alpha, self.beta * self._scaling, self.q, self.lower, self.upper)

    def majorant(self, u: Floats, gamma: float) -> Convex:
        """The tangent in r."""
        if self.is_convex:
            return self.relaxed()
        slopes = self.beta * Huber(self, gamma).slope(self.sizes(u)[0]) / self.duration**0.5
        return _Grouped(self.alpha, slopes, 1.0, self.lower, self.upper)

    def largest_beta(self, phi: Floats, known: float) -> float:
        size, cap = _sizes(phi, self.lower, self.upper)
        radial = PowerCost(self.alpha, 0.0, self.p, 0.0, _reach(size, cap))
        with np.errstate(invalid="ignore"):
            ceilings = radial.critical_beta(-np.sqrt(_dot(size, size))) / self._scaling
        if np.isinf(cap[size > 0]).all() or np.isinf(ceilings).any():
            return float(ceilings.max(initial=known))
        low, high = known, ceilings.max(initial=known)
        places: Indices = np.flatnonzero(ceilings > known)

        def earning(beta: float) -> Indices:
            cost = replace(self.on(places), beta=beta).relaxed()
            return places[cost.earnings(phi[:, places]) > 0]

        if not len(places) or (known and not len(places := earning(known))):
            return known
        while high - low > 0.5**_BISECTIONS * high:
            found = earning(middle := (low + high) / 2)
            low, high, places = (middle, high, found) if len(found) else (low, middle, places)
        return float(high)

    @property
    def _scaling(self) -> float:
        return float(self.duration ** (self.q / 2 - 1))


@dataclass(frozen=True)
class _Grouped:
    """The convex envelope: a share θ of a place is on with the schedule v, so that u = θv."""

    alpha: float
    beta: Nodal  # may differ between the places where q = 1
    q: float
    lower: Nodal
    upper: Nodal

    def solved(
        self, phi: Floats, proximal: float
    ) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """The places that may be on, with their |s|, bounds, λ and θ."""
        on, size, cap, length, share = self._unclipped(phi, proximal)
        scale, beta = np.sqrt(_dot(size, size)) / length, at(self.beta, on) + np.zeros(len(on))
        if len(cut := _cut(size, cap, scale)):
            path = Path.of(size[:, cut], cap[:, cut], self.alpha, beta[cut], self.q)
            scale[cut], share[cut] = path.best(proximal)
        return on, size, cap, scale, share

    def respond(self, phi: Floats, proximal: float) -> Reply:
        on, size, cap, scale, share = self.solved(phi, proximal)
        is_free = (size > 0) & (size < scale * cap) & (share > 0)
        v = np.copysign(np.minimum(size / scale, cap), -phi[:, on])
        square, free = _dot(v, v), v * is_free
        price, free_square = at(self.beta, on) * square ** (self.q / 2), _dot(free, free)

        # The inverse of the second derivative in θ and the free part of v, as seen by u.
        bend = self.q * (2 - self.q) * price / square**2
        along = np.maximum(scale - bend * free_square, 1e-3 * proximal * share + 1e-12 * scale)
        first = free * np.sqrt(share * bend / (scale * along))
        mixed = np.flatnonzero((share > 0) & (share < 1))
        held = (share * proximal / along)[mixed]
        rest = np.maximum(square[mixed] - held * free_square[mixed], 1e-6 * square[mixed])
        second = (v[:, mixed] - held * free[:, mixed]) / np.sqrt(proximal * rest)

        u, derivative, cost = np.zeros(phi.shape), np.zeros(phi.shape), np.zeros(phi.shape[1])
        u[:, on], derivative[:, on] = share * v + 0.0, is_free * (share / scale)
        cost[on] = share * (self.alpha / 2 * square + price)
        bent = np.flatnonzero(share * bend * free_square)
        coupled, couplings = np.append(on[bent], on[mixed]), np.hstack([first[:, bent], second])
        return Reply(u, cost, derivative, coupled, couplings)

    def earnings(self, phi: Floats) -> Floats:
        on, size, cap, length, _ = self._unclipped(phi, 0.0)
        pull, beta = np.sqrt(_dot(size, size)), at(self.beta, on) + np.zeros(len(on))
        is_endless, earned = np.isinf(length), np.zeros(phi.shape[1])
        length[is_endless] = 1.0
        found = pull * length - self.alpha / 2 * length**2 - beta * length**self.q
        if len(cut := _cut(size, cap, pull / length * ~is_endless + is_endless * 1e300)):
            path = Path.of(size[:, cut], cap[:, cut], self.alpha, beta[cut], self.q)
            found[cut] = path.most_earned()
        earned[on] = np.where(is_endless, np.inf, np.maximum(found, 0.0))
        return earned

    def _unclipped(
        self, phi: Floats, proximal: float
    ) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """Where v may point along the pull: the places that are on, their sizes, caps, r and θ."""
        size, cap = _sizes(phi, self.lower, self.upper)
        pull, reach = np.sqrt(_dot(size, size)), _reach(size, cap)
        if self.q == 1:
            cost = WeightedL1(self.alpha, self.beta, self.beta, 0.0, reach)
            amount, knee = cost.respond(-pull, proximal).control, np.zeros_like(pull)
        else:
            assert not isinstance(self.beta, np.ndarray)
            power = PowerCost(self.alpha, self.beta, 1 / self.q if self.q else np.inf, 0.0, reach)
            amount, knee = power.envelope().respond(-pull, proximal).control, power.knee(pull)
            if not self.alpha:
                amount[np.isinf(reach)] = np.inf
        on = np.flatnonzero(amount > 0)
        length = np.maximum(amount, knee)[on]
        share = np.divide(amount[on], length, out=np.ones(len(on)), where=length < np.inf)
        return on, size[:, on], cap[:, on], length, share


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)


def _sizes(phi: Floats, lower: Nodal, upper: Nodal) -> tuple[Floats, Floats]:
    """The pull where the bounds let the control follow it, and the bound on that side."""
    cap = np.where(phi < 0, upper, np.negative(lower))
    return np.abs(phi) * (cap > 0), cap


def _reach(size: Floats, cap: Floats) -> Floats:
    """The largest r that the pull can lead to."""
    used = np.where(size > 0, cap, 0.0)
    return np.sqrt(_dot(used, used))


def _cut(size: Floats, cap: Floats, scale: Floats) -> Indices:
    """The places at which size/scale meets a bound."""
    return np.flatnonzero((size > scale * (1 - 1e-12) * cap).any(axis=0))
