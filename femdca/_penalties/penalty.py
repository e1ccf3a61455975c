"""All that the solvers know of the control's cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._penalties.convex import PiecewiseCost, WeightedL1


@dataclass(frozen=True)
class Multipliers:
    """Those in φ + αu + β(δζ − w) + λ_b − λ_a = 0."""

    delta: float
    zeta: Floats
    w: Floats
    lambda_a: Floats
    lambda_b: Floats


class Regularised(Protocol):
    """What DCA or PDA descends on."""

    def density(self, u: Floats) -> Floats: ...

    def majorant(self, u: Floats) -> WeightedL1:
        """A convex cost that lies above this one, up to a constant, and touches it at u."""

    def multipliers(
        self, u: Floats, slope: Floats, largest: Callable[[Floats], float]
    ) -> Multipliers | None:
        """`slope` is the gradient of the rest of the cost, and `largest` looks at all ranks."""


class Penalty(Protocol):
    """A cost g(u) at each node, between bounds, with g(0) = 0 and a price β on being on."""

    @property
    def beta(self) -> float: ...

    def density(self, u: Floats) -> Floats:
        """g at each node; the weighted sum is the total."""

    def envelope(self) -> PiecewiseCost:
        """The greatest convex cost below g, which gives the lower bound."""

    def knee(self, u: Floats) -> Floats:
        """κ on the side of each u: the envelope lies below g between 0 and κ alone."""

    def critical_beta(self, phi: Floats, curvature: float = 0.0) -> Floats:
        """At each node, the least β for which 0 minimises φv + curvature/2 v² + g(v)."""

    def unpenalised(self) -> WeightedL1:
        """The cost for β = 0."""

    def regularised(self, gamma: float, epsilon: float | None = None) -> Regularised:
        """For DCA with γ or, given ε, for PDA."""

    def merged(self, group: Indices, weights: Floats) -> "Penalty":
        """The cost when the nodes of each group act as one."""


@runtime_checkable
class Divisible(Protocol):
    """A penalty that depends on |u| alone, alike at all nodes. Its range can be branched on."""

    def of_size(self, size: Floats) -> Floats:
        """g at positive values."""

    def least_between(self, pull: Floats, low: Floats, high: Floats) -> Floats:
        """The least value of g(v) − pull·v, for low ≤ v ≤ high."""


def mixed_nodes(penalty: Penalty, u: Floats) -> Mask:
    """Where a relaxed control is neither off nor fully on."""
    return (u != 0) & (np.abs(u) < penalty.knee(u))


def is_mixed_region(mixed: int, nodes: int) -> bool:
    """A support's edge always has some mixed nodes; a region has many more."""
    return mixed > max(0.01 * nodes, 2 * nodes**0.5)
