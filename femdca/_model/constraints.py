"""Limits on the state at its nodes and on the control's total, with their multipliers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import ControlLayout, Model
from femdca._parallel import largest, smallest, total

ALLOWED = 1e-4  # the violation that a result may have, as a share of the state's range at most
_TOTAL_ALLOWED = 1e-6  # as a share of ∫|u|


@dataclass(frozen=True)
class Multipliers:
    """Multipliers: positive on an upper limit and negative on a lower one."""

    state: Floats  # μ, which adds to the adjoint's load
    total: float  # ν, which adds to φ


@dataclass(frozen=True)
class Constraints:
    """lower ≤ z ≤ upper and least ≤ ∫u ≤ most. Infinite values set no limit."""

    nodes: ControlLayout
    lower: Floats
    upper: Floats
    least: float
    most: float
    origin: Floats  # y₀
    fixed: Floats  # the state at the Dirichlet nodes

    @classmethod
    def none(cls, model: Model) -> "Constraints":
        z = np.zeros_like(model.fit.slope)
        return cls(model.nodes, z - np.inf, z + np.inf, -np.inf, np.inf, z, z[:0])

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

    @cached_property
    def unit(self) -> float:
        """How far the state has to move, or may; 0 if the limits do not tell."""
        sides = [
            largest(self.nodes.comm, np.abs(s[np.isfinite(s)])) for s in (self.lower, self.upper)
        ]
        room = min((side for side in sides if side > 0), default=0.0)
        needed = self.violation(np.zeros_like(self.origin))
        return max(needed, 1e-3 * room) if needed else room

    def limit_breach(self, z: Floats) -> float:
        """The worst violation of a limit, as a multiple of what is allowed.

        A peak far from a limit must not excuse breaking it, so its own distance from y₀ counts
        where that is less than the state's range.
        """
        excess, comm = self.excess(z), self.nodes.comm
        if not (violation := max(largest(comm, np.abs(excess)), 0.0)):
            return 0.0
        y = np.concatenate([self.origin + z, self.fixed])
        span = max(largest(comm, y) - smallest(comm, y), 1e-6 * largest(comm, np.abs(y)), violation)
        scale = np.minimum(np.maximum(np.abs(z - excess), self.unit or 1e-2 * span), span)
        return largest(comm, np.abs(excess) / scale) / ALLOWED

    def missing(self, amount: float) -> float:
        """What must be added to a total to bring it within its range."""
        return min(max(amount, self.least), self.most) - amount

    def total_breach(self, u: Floats) -> float:
        missed = abs(self.missing(self.nodes.integral(u)))
        return missed and missed / (_TOTAL_ALLOWED * max(self.nodes.integral(np.abs(u)), missed))

    def breach(self, u: Floats, z: Floats) -> float:
        return max(self.limit_breach(z), self.total_breach(u))

    def slack(self, multipliers: Multipliers, u: Floats, z: Floats) -> float:
        """The multipliers times the room that is left: their part of the duality gap."""
        mu, nu = multipliers.state, multipliers.total
        room = np.where(mu > 0, self.upper, np.where(mu < 0, self.lower, z)) - z
        paid = nu and nu * ((self.most if nu > 0 else self.least) - self.nodes.integral(u))
        return total(self.nodes.comm, mu @ room) + paid
