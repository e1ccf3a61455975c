"""The control cost g(u) = α/2 u² + β|u|^q between bounds, with q = 1/p."""

from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats, Indices, Nodal


@dataclass(frozen=True)
class PowerCost:
    alpha: float
    beta: float
    p: float
    lower: Nodal
    upper: Nodal

    @property
    def q(self) -> float:
        return 1 / self.p

    @property
    def is_convex(self) -> bool:
        return self.p == 1 or self.beta == 0

    def density(self, u: Floats) -> Floats:
        """g at each node, with |0|^0 = 0."""
        g = np.zeros_like(u)
        support = np.flatnonzero(u)
        g[support] = self.of_size(np.abs(u[support]))
        return g

    def of_size[T: (float, Floats)](self, size: T) -> T:
        """g at positive values."""
        return self.alpha / 2 * size**2 + self.beta * size**self.q

    def critical_beta(self, phi: Floats) -> Floats:
        """At each node, the least β for which 0 minimises φv + g(v)."""
        pull, q = np.abs(phi), self.q
        size = np.where(phi < 0, self.upper, np.negative(self.lower))
        movable = (pull > 0) & (size > 0)
        if q == 1:
            return np.where(movable, pull, 0.0)
        if self.alpha > 0:
            size = np.minimum(size, 2 * (1 - q) / (2 - q) * pull / self.alpha)
        return np.where(movable, (pull - self.alpha / 2 * size) * size ** (1 - q), 0.0)

    def merged(self, group: Indices, weights: Floats) -> "PowerCost":
        """The cost when the nodes of each group act as one, between their mean bounds."""

        def mean(bound: Nodal) -> Nodal:
            if np.ndim(bound) == 0:
                return bound
            return np.bincount(group, weights * bound) / np.bincount(group, weights)

        return replace(self, lower=mean(self.lower), upper=mean(self.upper))
