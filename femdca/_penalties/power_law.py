"""The function g(u) = α/2 u² + β|u|^q between bounds, with q = 1/p."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from femdca._arrays import Floats, Nodal, Remap, remapped
from femdca._penalties.convex import WeightedL1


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
        g, support = np.zeros(u.shape), np.flatnonzero(u)
        g.ravel()[support] = self.of_size(np.abs(u.ravel()[support]))
        return g

    def mapped(self, remap: Remap) -> Self:
        return remapped(self, remap)

    def unpenalised(self) -> WeightedL1:
        return WeightedL1(self.alpha, 0.0, 0.0, self.lower, self.upper)

    def of_size[T: (float, Floats)](self, size: T) -> T:
        """g at positive values."""
        return self.alpha / 2 * size**2 + self.beta * size**self.q

    def least_between(self, pull: Floats, low: Floats, high: Floats) -> Floats:
        """The least value of g(v) − pull·v, for 0 ≤ low ≤ v ≤ high."""
        alpha, q, size = self.alpha, self.q, high
        if alpha > 0:
            # g is concave up to here. Beyond, g′ is convex, so Newton's steps fall to its root.
            turn = (self.beta * q * (1 - q) / alpha) ** (1 / (2 - q))
            floor = np.minimum(np.maximum(low, turn), high)
            size = np.clip(pull / alpha, floor, high)
            for _ in range(60 if q else 0):
                v = np.maximum(size, 1e-100)
                concave = self.beta * q * v ** (q - 1)
                second = np.maximum(alpha - (1 - q) * concave / v, 1e-9 * alpha)
                before, size = size, np.clip(v - (alpha * v + concave - pull) / second, floor, size)
                if np.all(before - size <= 1e-9 * size):
                    break
        return np.minimum(self.density(low) - pull * low, self.density(size) - pull * size)
