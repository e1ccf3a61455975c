"""All that the solvers know of the control's cost.

Every method takes the values of one rank: a row of places or, in time, a row for each slot. A
parameter is a number, a row, or has that whole shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

import numpy as np

from femdca._arrays import Floats, Mask, Nodal, Remap
from femdca._penalties.convex import ConvexCost, WeightedL1
from femdca._penalties.power_law import PowerLaw


@dataclass(frozen=True)
class DcaMultipliers:
    """Those in φ + αu + β(δζ − w) + λ_b − λ_a = 0."""

    delta: float
    zeta: Floats
    w: Floats
    lambda_a: Floats
    lambda_b: Floats


class Regularised(Protocol):
    """What DCA or PDA descends on."""

    def density(self, u: Floats) -> Floats: ...

    def majorant(self, u: Floats) -> ConvexCost:
        """A convex cost that lies above this one, up to a constant, and touches it at u."""

    def multipliers(
        self, u: Floats, slope: Floats, largest: Callable[[Floats], float]
    ) -> DcaMultipliers | None:
        """`slope` is the gradient of the rest of the cost, and `largest` looks at all ranks."""


class Penalty(Protocol):
    """Σ mᵢ g(uᵢ) between bounds, with g(0) = 0 and a price β on being on.

    The sum is over *units*, which are each on or off: single values, or the schedules of places.
    """

    @property
    def beta(self) -> float: ...

    def density(self, u: Floats) -> Floats:
        """g of each unit: in the shape of u, or as one row for schedules."""

    def envelope(self) -> ConvexCost:
        """g**, the greatest convex cost below g, which gives the lower bound."""

    def knee(self, u: Floats) -> Floats:
        """κ for each value: where |u| < κ, g** mixes being off with being on at κ."""

    def beta_max(self, phi: Floats, curvature: float = 0.0, known: float = 0.0) -> float:
        """The least β from `known` up for which 0 minimises φv + curvature/2 v² + g(v)."""

    def unpenalised(self) -> WeightedL1:
        """The cost for β = 0."""

    def regularised(self, gamma: float, epsilon: float | None = None) -> Regularised:
        """For DCA with γ or, given ε, for PDA."""

    def mapped(self, remap: Remap) -> Self:
        """On other places, such as a few of these or merged ones: `remap` moves each array."""


@runtime_checkable
class Divisible(Protocol):
    """A penalty that depends on |u| alone, alike at all nodes. Its range can be branched on."""

    def of_size(self, size: Floats) -> Floats:
        """g at positive values."""

    def least_between(self, pull: Floats, low: Floats, high: Floats) -> Floats:
        """The least value of g(v) − pull·v, for low ≤ v ≤ high."""


@runtime_checkable
class Countable(Protocol):
    """A penalty α/2 u² + wβ|u|^q with a price w > 0 for each place. Counts can be proved for it."""

    def power_law(self) -> tuple[PowerLaw, Nodal]:
        """The law, whose bounds are the same at all places, and w."""


@dataclass(frozen=True)
class ConvexPenalty:
    """A convex cost as a `Penalty`. It is its own envelope and majorant, and β multiplies it."""

    cost: WeightedL1
    beta: float = 0.0

    def density(self, u: Floats) -> Floats:
        return self.cost.density(u)

    def envelope(self) -> WeightedL1:
        return self.cost

    def majorant(self, u: Floats) -> WeightedL1:
        return self.cost

    def knee(self, u: Floats) -> Floats:
        return np.zeros_like(u)

    def beta_max(self, phi: Floats, curvature: float = 0.0, known: float = 0.0) -> float:
        cost = self.cost
        pull = np.abs(phi) * np.where(phi < 0, np.greater(cost.upper, 0), np.less(cost.lower, 0))
        slopes = cost.slope(-phi)[pull > 0]
        if not slopes.all():
            return np.inf
        return float((self.beta * pull[pull > 0] / np.abs(slopes)).max(initial=known))

    def unpenalised(self) -> WeightedL1:
        return replace(self.cost, up=0.0, down=0.0)

    def regularised(self, gamma: float, epsilon: float | None = None) -> Self:
        return self

    def multipliers(self, u: Floats, slope: Floats, largest: Callable[[Floats], float]) -> None:
        return None

    def mapped(self, remap: Remap) -> Self:
        return replace(self, cost=self.cost.mapped(remap))


class StrengthCost(ConvexPenalty):
    """α/2 u² + β × price × |u|."""

    @classmethod
    def of(cls, alpha: float, prices: Nodal, lower: Nodal, upper: Nodal) -> Self:
        return cls(WeightedL1(alpha, prices, prices, lower, upper), 1.0)

    def power_law(self) -> tuple[PowerLaw, Nodal]:
        cost = self.cost
        return PowerLaw(cost.alpha, self.beta, 1.0, cost.lower, cost.upper), cost.up / self.beta


def shares_on(penalty: Penalty, u: Floats) -> Floats:
    """How far a relaxed control has each value on."""
    size = np.abs(u)
    return np.divide(size, np.maximum(penalty.knee(u), size), out=np.zeros(u.shape), where=u != 0)


def mixed_nodes(penalty: Penalty, u: Floats) -> Mask:
    """Where a relaxed control is neither off nor fully on."""
    return (u != 0) & (np.abs(u) < penalty.knee(u))


def is_mixed_region(mixed: int, nodes: int) -> bool:
    """A support's edge always has some mixed nodes; a region has many more."""
    return mixed > max(0.01 * nodes, 2 * nodes**0.5)
