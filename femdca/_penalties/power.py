"""The `Penalty` with g(u) = α/2 u² + β|u|^q at each node."""

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._penalties.convex import PiecewiseCost
from femdca._penalties.envelope import envelope
from femdca._penalties.penalty import Regularised
from femdca._penalties.power_law import PowerLaw
from femdca._penalties.regularised import Huber, ItoKunisch


class PowerCost(PowerLaw):
    def envelope(self) -> PiecewiseCost:
        return envelope(self)

    def knee(self, u: Floats) -> Floats:
        return np.minimum(np.where(u > 0, self.upper, np.negative(self.lower)), self.free_knee)

    def regularised(self, gamma: float, epsilon: float | None = None) -> Regularised:
        return Huber(self, gamma) if epsilon is None else ItoKunisch(self, epsilon)

    def critical_beta(self, phi: Floats, curvature: float = 0.0) -> Floats:
        """At each node, the least β for which 0 minimises φv + curvature/2 v² + g(v)."""
        pull, q, alpha = np.abs(phi), self.q, self.alpha + curvature
        size = np.where(phi < 0, self.upper, np.negative(self.lower))
        movable = (pull > 0) & (size > 0)
        if q == 1:
            return np.where(movable, pull, 0.0)
        if alpha == 0:
            return np.where(movable, pull, 0.0) * np.where(movable, size, 1.0) ** (1 - q)
        size = np.minimum(size, 2 * (1 - q) / (2 - q) * pull / alpha)
        return np.where(movable, (pull - alpha / 2 * size) * size ** (1 - q), 0.0)

    def beta_max(self, phi: Floats, curvature: float = 0.0, known: float = 0.0) -> float:
        return float(self.critical_beta(phi, curvature).max(initial=known))

    def power_law(self) -> tuple[PowerLaw, Nodal]:
        return self, 1.0
