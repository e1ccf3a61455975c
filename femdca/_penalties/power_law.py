"""The function g(u) = α/2 u² + β|u|^q between bounds, with q = 1/p."""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats, Nodal


@dataclass(frozen=True)
class PowerLaw:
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

    @property
    def free_knee(self) -> float:
        """κ where no bound is in the way."""
        if self.is_convex:
            return 0.0
        if self.alpha == 0:
            return np.inf
        return (2 * self.beta * (1 - self.q) / self.alpha) ** (1 / (2 - self.q))

    def density(self, u: Floats) -> Floats:
        """g at each node, with |0|^0 = 0."""
        g = np.zeros_like(u)
        support = np.flatnonzero(u)
        g[support] = self.of_size(np.abs(u[support]))
        return g

    def of_size[T: (float, Floats)](self, size: T) -> T:
        """g at positive values."""
        return self.alpha / 2 * size**2 + self.beta * size**self.q
