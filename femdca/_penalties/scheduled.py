"""The `Penalty` α/2 r² + βr^q of a place whose schedule has r² = Σ τ uₖ².

The nodes' weights include the duration τ of a slot. So here r² = Σ uₖ², and β is scaled to match.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats, Indices, Nodal, at
from femdca._penalties.convex import Prox, WeightedL1
from femdca._penalties.power import PowerCost
from femdca._penalties.power_law import PowerLaw
from femdca._penalties.regularised import Huber
from femdca._penalties.saturation import Path

_BISECTIONS = 34
_STIFF = 1e7  # times the cost's curvature: a proximal step with that weight all but stays


@dataclass(frozen=True)
class ScheduledCost(PowerLaw):
    span: float = 1.0  # the duration of all slots

    def sizes(self, u: Floats) -> Floats:
        """r of each place."""
        return np.sqrt(self.span / len(u) * _dot(u, u))

    def density(self, u: Floats) -> Floats:
        return super().density(self.sizes(u))[None] * (len(u) / self.span)

    def envelope(self) -> "_Grouped":
        return _Grouped(self.alpha, self.beta, self.q, self.lower, self.upper, self.span)

    def knee(self, u: Floats) -> Floats:
        """The whole schedule, of which u is a share."""
        if self.is_convex or not u.any():
            return np.zeros(u.shape)
        envelope, shares = self.envelope(), np.full(u.shape[1], 1 / _STIFF)
        stiff = envelope.stiffness(u)
        on, *_, share = envelope.solved(-stiff * u, stiff)
        shares[on] = np.where(share > 1 - 1e-5, 1.0, np.maximum(share, 1 / _STIFF))
        return np.abs(u) / shares

    def regularised(self, gamma: float, epsilon: float | None = None) -> "_HuberOfSize":
        return _HuberOfSize(self, Huber(self, gamma))

    def beta_max(self, phi: Floats, curvature: float = 0.0, known: float = 0.0) -> float:
        size, cap = _sizes(phi, self.lower, self.upper)
        radial = PowerCost(self.alpha + curvature, 0.0, self.p, 0.0, _reach(size, cap))
        with np.errstate(invalid="ignore"):
            ceilings = radial.critical_beta(-np.sqrt(_dot(size, size)))
        ceilings /= _scaling(self.span / len(phi), self.q)
        if np.isinf(cap[size > 0]).all() or np.isinf(ceilings).any():
            return float(ceilings.max(initial=known))
        low, high = known, ceilings.max(initial=known)
        places: Indices = np.flatnonzero(ceilings > known)

        def paying(beta: float) -> Indices:
            cost = replace(self.mapped(lambda v: v[..., places]), alpha=radial.alpha, beta=beta)
            return places[cost.envelope().conjugate(-phi[:, places])[0] > 0]

        if not len(places) or (known and not len(places := paying(known))):
            return known
        while high - low > 0.5**_BISECTIONS * high:
            found = paying(middle := (low + high) / 2)
            low, high, places = (middle, high, found) if len(found) else (low, middle, places)
        return float(high)


@dataclass(frozen=True)
class _HuberOfSize:
    cost: ScheduledCost
    huber: Huber

    def density(self, u: Floats) -> Floats:
        return self.huber.density(self.cost.sizes(u))[None] * (len(u) / self.cost.span)

    def majorant(self, u: Floats) -> "_Grouped":
        """The tangent in r."""
        cost = self.cost
        if cost.is_convex:
            return cost.envelope()
        return replace(cost.envelope(), beta=cost.beta * self.huber.slope(cost.sizes(u)), q=1.0)

    def multipliers(self, u: Floats, slope: Floats, largest: Callable[[Floats], float]) -> None:
        return None


@dataclass(frozen=True)
class _Grouped:
    """The convex envelope: a share θ of a place is on with the schedule v, so that u = θv."""

    alpha: float
    beta: Nodal  # may differ between the places where q = 1
    q: float
    lower: Nodal
    upper: Nodal
    span: float
    convexity = 0.0

    def density(self, u: Floats) -> Floats:
        if not u.any():
            return np.zeros((1, u.shape[1]))
        stiff = self.stiffness(u)
        near = self.prox(-stiff * u, stiff)
        assert near.density is not None
        return near.density + stiff * _dot(u - near.control, u - near.control)

    def stiffness(self, u: Floats) -> float:
        beta = np.max(self._beta(u), initial=0.0, where=np.isfinite(self.beta))
        return float(_STIFF * (self.alpha + beta * _dot(u, u).max() ** (self.q / 2 - 1))) or 1.0

    def solved(
        self, phi: Floats, proximal: float
    ) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """The places that may be on, with their |s|, bounds, λ and θ."""
        on, size, cap, length, share = self._unclipped(phi, proximal)
        scale, beta = (
            np.sqrt(_dot(size, size)) / length,
            at(self._beta(phi), on) + np.zeros(len(on)),
        )
        if len(cut := _cut(size, cap, scale)):
            path = Path.of(size[:, cut], cap[:, cut], self.alpha, beta[cut], self.q)
            scale[cut], share[cut] = path.best(proximal)
        return on, size, cap, scale, share

    def prox(self, phi: Floats, proximal: float = 0.0) -> Prox:
        on, size, cap, scale, share = self.solved(phi, proximal)
        is_free = (size > 0) & (size < scale * cap) & (share > 0)
        v = np.copysign(np.minimum(size / scale, cap), -phi[:, on])
        square, free = _dot(v, v), v * is_free
        price, free_square = at(self._beta(phi), on) * square ** (self.q / 2), _dot(free, free)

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
        return Prox(u, derivative, (coupled, couplings), cost[None])

    def conjugate(self, slope: Floats) -> Floats:
        on, size, cap, length, _ = self._unclipped(-slope, 0.0)
        pull, beta = np.sqrt(_dot(size, size)), at(self._beta(slope), on) + np.zeros(len(on))
        is_endless, conjugates = np.isinf(length), np.zeros(slope.shape[1])
        length[is_endless] = 1.0
        found = pull * length - self.alpha / 2 * length**2 - beta * length**self.q
        if len(cut := _cut(size, cap, pull / length * ~is_endless + is_endless * 1e300)):
            path = Path.of(size[:, cut], cap[:, cut], self.alpha, beta[cut], self.q)
            found[cut] = path.greatest_gain()
        conjugates[on] = np.where(is_endless, np.inf, np.maximum(found, 0.0))
        return conjugates[None]

    def _beta(self, like: Floats) -> Nodal:
        return self.beta * _scaling(self.span / len(like), self.q)

    def _unclipped(
        self, phi: Floats, proximal: float
    ) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """Where v may point along the pull: the places that are on, their sizes, caps, r and θ."""
        size, cap = _sizes(phi, self.lower, self.upper)
        pull, reach, beta = np.sqrt(_dot(size, size)), _reach(size, cap), self._beta(phi)
        if self.q == 1:
            cost = WeightedL1(self.alpha, beta, beta, 0.0, reach)
            amount, knee = cost.prox(-pull, proximal).control, np.zeros_like(pull)
        else:
            assert not isinstance(beta, np.ndarray)
            power = PowerCost(self.alpha, beta, 1 / self.q if self.q else np.inf, 0.0, reach)
            amount, knee = power.envelope().prox(-pull, proximal).control, power.knee(pull)
            if not self.alpha:
                amount[np.isinf(reach)] = np.inf
        on = np.flatnonzero(amount > 0)
        length = np.maximum(amount, knee)[on]
        share = np.divide(amount[on], length, out=np.ones(len(on)), where=length < np.inf)
        return on, size[:, on], cap[:, on], length, share


def _scaling(duration: float, q: float) -> float:
    return float(duration ** (q / 2 - 1))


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
