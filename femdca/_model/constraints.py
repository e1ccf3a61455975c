"""Limits on the state at its nodes and on the control's total, with their multipliers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import ControlNodes
from femdca._parallel import largest, smallest, total

ALLOWED = 1e-4  # the violation that a result may have, as a share of the state's range
_TOTAL_ALLOWED = 1e-6  # as a share of ∫|u|


@dataclass(frozen=True)
class Prices:
    """Multipliers: positive on an upper limit and negative on a lower one."""

    state: Floats  # μ, which adds to the adjoint's load
    total: float  # ν, which adds to φ


@dataclass(frozen=True)
class Constraints:
    """lower ≤ z ≤ upper and least ≤ ∫u ≤ most. Infinite values set no limit."""

    nodes: ControlNodes
    lower: Floats
    upper: Floats
    least: float
    most: float
    origin: Floats  # y₀
    fixed: Floats  # the state at the Dirichlet nodes

    @cached_property
    def has_limits(self) -> bool:
        return largest(self.nodes.comm, np.isfinite(self.lower) | np.isfinite(self.upper)) > 0

    @cached_property
    def admit_zero(self) -> bool:
        return self.least <= 0 <= self.most and not self.violation(np.zeros_like(self.origin))

    def excess(self, z: Floats) -> Floats:
        """How far each node is beyond its limits: positive above, and negative below."""
        return z - np.clip(z, self.lower, self.upper)

    def violation(self, z: Floats) -> float:
        return max(largest(self.nodes.comm, np.abs(self.excess(z))), 0.0)

    def span(self, z: Floats) -> float:
        """The range of the state y₀ + z, and a little for one that is constant."""
        comm, y = self.nodes.comm, np.concatenate([self.origin + z, self.fixed])
        return max(largest(comm, y) - smallest(comm, y), 1e-6 * largest(comm, np.abs(y)))

    def size_of(self, z: Floats) -> float:
        return max(largest(self.nodes.comm, np.abs(z)), 0.0)

    def limit_breach(self, z: Floats) -> float:
        """The worst violation of a limit, as a multiple of what is allowed."""
        violation = self.violation(z)
        return violation and violation / (ALLOWED * max(self.span(z), violation))

    def breach(self, u: Floats, z: Floats) -> float:
        """The same, with the total too."""
        amount = self.nodes.integral(u)
        missed = abs(amount - min(max(amount, self.least), self.most))
        allowed = _TOTAL_ALLOWED * max(self.nodes.integral(np.abs(u)), missed)
        return max(self.limit_breach(z), missed and missed / allowed)

    def slack(self, prices: Prices, u: Floats, z: Floats) -> float:
        """The multipliers times the room that is left: their part of the duality gap."""
        mu, nu = prices.state, prices.total
        room = np.where(mu > 0, self.upper, np.where(mu < 0, self.lower, z)) - z
        paid = nu and nu * ((self.most if nu > 0 else self.least) - self.nodes.integral(u))
        return total(self.nodes.comm, mu @ room) + paid
