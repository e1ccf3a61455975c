"""The `Penalty` with g(u) = α/2 u² + β|u|^q at each node."""

from dataclasses import replace

import numpy as np

from femdca._arrays import Floats, Indices, Nodal
from femdca._penalties.convex import PiecewiseCost, WeightedL1
from femdca._penalties.envelope import envelope
from femdca._penalties.penalty import Regularised
from femdca._penalties.power_law import PowerLaw
from femdca._penalties.regularised import Huber, ItoKunisch


class PowerCost(PowerLaw):
    def envelope(self) -> PiecewiseCost:
        return envelope(self)

    def knee(self, u: Floats) -> Floats:
        return np.minimum(np.where(u > 0, self.upper, np.negative(self.lower)), self.free_knee)

    def unpenalised(self) -> WeightedL1:
        return WeightedL1(self.alpha, 0.0, 0.0, self.lower, self.upper)

    def regularised(self, gamma: float, epsilon: float | None = None) -> Regularised:
        return Huber(self, gamma) if epsilon is None else ItoKunisch(self, epsilon)

    def critical_beta(self, phi: Floats, curvature: float = 0.0) -> Floats:
        pull, q, alpha = np.abs(phi), self.q, self.alpha + curvature
        size = np.where(phi < 0, self.upper, np.negative(self.lower))
        movable = (pull > 0) & (size > 0)
        if q == 1:
            return np.where(movable, pull, 0.0)
        if alpha == 0:
            return np.where(movable, pull, 0.0) * np.where(movable, size, 1.0) ** (1 - q)
        size = np.minimum(size, 2 * (1 - q) / (2 - q) * pull / alpha)
        return np.where(movable, (pull - alpha / 2 * size) * size ** (1 - q), 0.0)

    def merged(self, group: Indices, weights: Floats) -> "PowerCost":
        """Each group gets the mean of its nodes' bounds."""

        def mean(bound: Nodal) -> Nodal:
            if np.ndim(bound) == 0:
                return bound
            return np.bincount(group, weights * bound) / np.bincount(group, weights)

        return replace(self, lower=mean(self.lower), upper=mean(self.upper))
