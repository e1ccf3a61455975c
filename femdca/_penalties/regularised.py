"""Two regularisations of |u|^q, each with the convex cost that majorises it at a point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._penalties.convex import WeightedL1
from femdca._penalties.penalty import DcaMultipliers
from femdca._penalties.power_law import PowerLaw


@dataclass(frozen=True)
class Huber:
    """The paper's regularisation: δ|u| up to 1/γ, then (|u| − (1 − q)/γ)^q. γ may be inf."""

    cost: PowerLaw
    gamma: float

    @property
    def delta(self) -> float:
        q = self.cost.q
        return self.gamma ** (1 - q) * q**q

    def density(self, u: Floats) -> Floats:
        g, support = np.zeros(u.shape), np.flatnonzero(u)
        size = np.abs(u.ravel()[support])
        outer = np.maximum(self._shifted(size), 0.0) ** self.cost.q
        penalty = np.where(size > 1 / self.gamma, outer, self.delta * size)
        g.ravel()[support] = self.cost.alpha / 2 * size**2 + self.cost.beta * penalty
        return g

    def slope(self, u: Floats) -> Floats:
        """δ − |w|, computed directly because the difference cancels for large γ."""
        q, slope = self.cost.q, np.full(u.shape, self.delta)
        outer = np.flatnonzero(np.abs(u) > 1 / self.gamma)
        slope.ravel()[outer] = q * self._shifted(np.abs(u.ravel()[outer])) ** (q - 1)
        return slope

    def majorant(self, u: Floats) -> WeightedL1:
        """α/2 v² + βδ|v| − βwv, with w taken at u."""
        cost = self.cost
        if cost.is_convex:
            return WeightedL1(cost.alpha, cost.beta, cost.beta, cost.lower, cost.upper)
        if np.isinf(self.delta):
            # An infinite slope is a bound at zero.
            near = cost.beta * np.where(u == 0, 0.0, self.slope(u))
            lower, upper = np.where(u < 0, cost.lower, 0.0), np.where(u > 0, cost.upper, 0.0)
            return WeightedL1(cost.alpha, near, near, lower, upper)
        near = cost.beta * self.slope(u)
        far = 2 * cost.beta * self.delta - near
        up, down = np.where(u > 0, near, far), np.where(u > 0, far, near)
        return WeightedL1(cost.alpha, up, down, cost.lower, cost.upper)

    def multipliers(
        self, u: Floats, slope: Floats, largest: Callable[[Floats], float]
    ) -> DcaMultipliers:
        cost, sign, delta = self.cost, np.sign(u), self.delta
        force, own = -slope - cost.alpha * u, np.where(u == 0, 0.0, self.slope(u))
        if np.isinf(delta):
            # For γ = ∞ the system holds with every δ from this one up.
            needed = np.where(u == 0, np.abs(force) / cost.beta, own) if cost.beta else own
            delta = largest(needed) or 1.0
        threshold = cost.beta * delta
        zeta = np.where(u == 0, np.clip(force / threshold, -1, 1), sign) if threshold else sign
        rest = force - np.where(u == 0, threshold * zeta, cost.beta * own * sign)
        return DcaMultipliers(
            delta,
            zeta,
            w=(delta - own) * sign,
            lambda_a=np.where(u <= cost.lower, np.maximum(-rest, 0.0), 0.0),
            lambda_b=np.where(u >= cost.upper, np.maximum(rest, 0.0), 0.0),
        )

    def _shifted(self, size: Floats) -> Floats:
        return size - (1 - self.cost.q) / self.gamma


@dataclass(frozen=True)
class ItoKunisch:
    """The primal-dual algorithm's regularisation: a parabola up to ε, then |u|^q."""

    cost: PowerLaw
    epsilon: float

    def density(self, u: Floats) -> Floats:
        q, size = self.cost.q, np.maximum(np.abs(u), self.epsilon)
        penalty = size**q * (1 - q / 2 + q / 2 * (u / size) ** 2)
        return self.cost.alpha / 2 * u**2 + self.cost.beta * penalty

    def majorant(self, u: Floats) -> WeightedL1:
        """The parabola that touches the regularised cost at u, less its value at zero."""
        cost = self.cost
        extra = cost.beta * cost.q * np.maximum(np.abs(u), self.epsilon) ** (cost.q - 2)
        return WeightedL1(cost.alpha, 0.0, 0.0, cost.lower, cost.upper, extra)

    def multipliers(self, u: Floats, slope: Floats, largest: Callable[[Floats], float]) -> None:
        return None
