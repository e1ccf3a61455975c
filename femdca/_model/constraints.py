"""Limits on the state's nodes, on the control's total and on rows, with their multipliers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Mask, Nodal
from femdca._model.rows import RowMultipliers, Rows
from femdca._model.seams import ControlLayout, Model
from femdca._parallel import largest, smallest, total

ALLOWED = 1e-4  # the violation that a result may have, as a share of the state's range at most
_ROUNDING = 1e-10
_TOTAL_ALLOWED = 1e-6  # as a share of ∫|u|


@dataclass(frozen=True)
class Multipliers:
    """Multipliers: positive on an upper limit and negative on a lower one."""

    state: Floats  # μ, which adds to the adjoint's load
    total: float  # ν, which adds to φ
    rows: RowMultipliers | None = None

    @property
    def load(self) -> Floats:
        """All that adds to the adjoint's load."""
        return self.state if self.rows is None else self.state + self.rows.minorant.load

    @property
    def pull(self) -> Nodal:
        """All that adds to φ."""
        return self.total if self.rows is None else self.total + self.rows.minorant.pull


@dataclass(frozen=True)
class Constraints:
    """lower ≤ z ≤ upper, least ≤ ∫u ≤ most, and the `rows`, which may bring an objective too.

    Infinite values set no limit.
    """

    nodes: ControlLayout
    lower: Floats
    upper: Floats
    least: float
    most: float
    origin: Floats  # y₀
    fixed: Floats  # the state at the Dirichlet nodes
    rows: Rows | None = None

    @classmethod
    def none(cls, model: Model) -> "Constraints":
        z = np.zeros(len(model.fit.slope))
        lower, upper = (np.broadcast_to(end, z.shape) for end in (-np.inf, np.inf))
        return cls(model.nodes, lower, upper, -np.inf, np.inf, z, z[:0])

    @cached_property
    def has_limits(self) -> bool:
        return largest(self.nodes.comm, np.isfinite(self.lower) | np.isfinite(self.upper)) > 0

    @property
    def watched(self) -> Mask:
        """The entries of the state that a limit or a row depends on."""
        found = np.isfinite(self.lower) | np.isfinite(self.upper)
        return found | self.rows.watched if self.rows else found

    @cached_property
    def admit_zero(self) -> bool:
        # A quantity that is zero without control is so only up to rounding.
        is_kept = self.rows is None or self.rows.at_zero().violation <= _ROUNDING
        is_kept &= not self.violation(np.zeros_like(self.origin))
        return is_kept and self.least <= 0 <= self.most

    @property
    def has_aim(self) -> bool:
        return self.rows is not None and self.rows.has_aim

    def aim(self, u: Floats, z: Floats) -> float:
        """The objective, less its value at zero."""
        if self.rows is None or not self.rows.has_aim:
            return 0.0
        return self.rows.at(u, z).aim - self.rows.aim_at_zero

    def at_zero(self) -> Multipliers | None:
        """Those that give the objective's slope there."""
        if self.rows is None or not self.rows.has_aim:
            return None
        return Multipliers(np.zeros(len(self.origin)), 0.0, self.rows.at_zero().steepest())

    def shifted(self, offset: Floats) -> "Constraints":
        """For a state that the offset adds to."""
        lower, upper, rows = self.lower - offset, self.upper - offset, self.rows
        rows = rows and rows.shifted(offset)
        return replace(self, lower=lower, upper=upper, origin=self.origin + offset, rows=rows)

    def on(self, nodes: ControlLayout, places: Mask | None = None) -> "Constraints":
        """For the control laid out otherwise, or at some places alone."""
        rows = self.rows and replace(self.rows, nodes=nodes, on=places)
        return replace(self, nodes=nodes, rows=rows)

    def excess(self, z: Floats) -> Floats:
        """How far each node is beyond its limits: positive above, and negative below."""
        return z - np.clip(z, self.lower, self.upper)

    def violation(self, z: Floats) -> float:
        return max(largest(self.nodes.comm, np.abs(self.excess(z))), 0.0)

    def worst_violation(self, u: Floats, z: Floats) -> float:
        """Of nodes and rows, which count in the state's `unit`."""
        of_rows = self.rows.at(u, z).violation * (self.unit or 1.0) if self.rows else 0.0
        return max(self.violation(z), of_rows)

    def price(self, multipliers: Multipliers) -> float:
        """What easing all limits by one unit of `worst_violation` would save."""
        price = total(self.nodes.comm, np.abs(multipliers.state))
        if self.rows and multipliers.rows:
            price += float(multipliers.rows.by_label @ self.rows.units) / (self.unit or 1.0)
        return price

    def of_limits_alone(self, multipliers: Multipliers, u: Floats, z: Floats) -> Multipliers:
        if not (self.rows and multipliers.rows and self.rows.has_aim):
            return multipliers
        assert multipliers.rows.each is not None
        rows = self.rows.at(u, z).multipliers(multipliers.rows.each, with_aim=False)
        return replace(multipliers, rows=rows)

    @cached_property
    def unit(self) -> float:
        """How far the state has to move, or may; 0 if the limits do not tell."""
        sides = [
            largest(self.nodes.comm, np.abs(s[np.isfinite(s)])) for s in (self.lower, self.upper)
        ]
        room = min((side for side in sides if side > 0), default=0.0)
        needed = self.violation(np.zeros_like(self.origin))
        return max(needed, 1e-3 * room) if needed else room

    def limit_breach(self, u: Floats, z: Floats) -> float:
        """The worst violation of a limit, as a multiple of what is allowed."""
        return max(self._node_breach(z), self.rows.at(u, z).violation / ALLOWED if self.rows else 0)

    def _node_breach(self, z: Floats) -> float:
        """A peak far from a limit must not excuse breaking it, so its own distance from y₀ counts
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
        return max(self.limit_breach(u, z), self.total_breach(u))

    def slack(self, multipliers: Multipliers, u: Floats, z: Floats) -> float:
        """The multipliers times the room that is left: their part of the duality gap."""
        mu, nu = multipliers.state, multipliers.total
        room = np.where(mu > 0, self.upper, np.where(mu < 0, self.lower, z)) - z
        paid = nu and nu * ((self.most if nu > 0 else self.least) - self.nodes.integral(u))
        if multipliers.rows is not None:
            paid += self.aim(u, z) - multipliers.rows.minorant.at(self.nodes, u, z)
        elif self.has_aim:
            return np.inf
        return total(self.nodes.comm, mu @ room) + paid

    def bought(self, multipliers: Multipliers, u: Floats, z: Floats) -> float:
        """The most that breaking the constraints this far can have saved."""
        saved = total(self.nodes.comm, np.abs(multipliers.state * self.excess(z)))
        if self.rows and multipliers.rows:
            saved += float(multipliers.rows.by_label @ np.maximum(self.rows.at(u, z).excess, 0.0))
        return float(saved + abs(multipliers.total * self.missing(self.nodes.integral(u))))
