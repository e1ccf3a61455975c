"""What the solvers need of a convex control cost h, and the weighted L¹ cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from femdca._arrays import Floats, Indices, Nodal, Remap, remapped


class Prox(NamedTuple):
    """The best control for some φ, and the generalised derivative D = −∂u/∂φ."""

    control: Floats
    derivative: Floats | Callable[[Floats], Floats]  # a diagonal, or a map
    couplings: tuple[Indices, Floats] | None = None  # places, and a column w each: D gains wwᵀ
    density: Floats | None = None  # h(control), where it comes as a by-product


class Proximable(Protocol):
    @property
    def convexity(self) -> float:
        """A lower bound on the curvature, the same on every rank."""

    def density(self, u: Floats) -> Floats:
        """h of each unit; the weighted sum is the total."""

    def prox(self, phi: Floats, proximal: float = 0.0) -> Prox:
        """argmin φv + h(v) + proximal/2 v², which is prox_{h/proximal}(−φ/proximal)."""


class ConvexCost(Proximable, Protocol):
    @property
    def lower(self) -> Nodal: ...

    @property
    def upper(self) -> Nodal: ...

    def conjugate(self, slope: Floats) -> Floats:
        """h*(slope) = max slope·v − h(v) of each unit, or no less."""


@runtime_checkable
class PiecewiseCost(ConvexCost, Protocol):
    """A convex cost at each node that is smooth on each side of zero, up to its bounds."""

    def derivatives(self, sign: float, size: Floats) -> tuple[Floats, Floats]:
        """The first and the second, by the size, at u = sign × size."""


def conjugate_by_prox(cost: Proximable, slope: Floats) -> Floats:
    """For a cost whose units are single values."""
    best = cost.prox(-slope).control
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(best), np.inf, np.maximum(slope * best - cost.density(best), 0.0))


def fenchel_gap(cost: Proximable, phi: Floats, u: Floats, density: Floats) -> Floats:
    """φu + `density` + h*(−φ) at each node, taken from differences so that little cancels."""
    best = cost.prox(phi).control
    return phi * (u - best) + (density - cost.density(best))


@dataclass(frozen=True)
class WeightedL1:
    """(α + extra)/2 u² + up·max(u, 0) + down·max(−u, 0) between bounds."""

    alpha: float
    up: Nodal
    down: Nodal
    lower: Nodal
    upper: Nodal
    extra: Nodal = 0.0

    @property
    def convexity(self) -> float:
        return self.alpha

    def density(self, u: Floats) -> Floats:
        return u * ((self.alpha + self.extra) / 2 * u + self.slope(u))

    def slope(self, u: Floats) -> Floats:
        """The derivative of the L¹ part away from zero."""
        return np.where(u > 0, self.up, np.negative(self.down))

    def derivatives(self, sign: float, size: Floats) -> tuple[Floats, Floats]:
        curvature = self.alpha + self.extra + np.zeros_like(size)
        return curvature * size + (self.up if sign > 0 else self.down), curvature

    def prox(self, phi: Floats, proximal: Nodal = 0.0) -> Prox:
        pull = np.clip(phi, np.negative(self.up), self.down) - phi
        curvature = self.alpha + self.extra + proximal
        with np.errstate(divide="ignore", invalid="ignore"):
            unbounded = np.where(pull == 0, 0.0, pull / curvature)
            free = (pull != 0) & (unbounded > self.lower) & (unbounded < self.upper)
            derivative = np.where(free, np.divide(1.0, curvature), 0.0)
        # Adding 0 turns the −0 of a clipped value into 0.
        return Prox(np.clip(unbounded, self.lower, self.upper) + 0.0, derivative)

    def conjugate(self, slope: Floats) -> Floats:
        return conjugate_by_prox(self, slope)

    def mapped(self, remap: Remap) -> Self:
        return remapped(self, remap)

    def residual(self, phi: Floats, u: Floats) -> Floats:
        """The distance from −φ to the subdifferential at u, bounds included."""
        force = -phi - (self.alpha + self.extra) * u
        most = np.where(u >= 0, self.up, np.negative(self.down))
        least = self.slope(u)
        above = np.where(u < self.upper, np.maximum(force - most, 0.0), 0.0)
        below = np.where(u > self.lower, np.maximum(least - force, 0.0), 0.0)
        return above + below
