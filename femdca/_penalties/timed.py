"""What the solver for problems in time knows of the control's cost.

Arrays have a row for each slot of time and a column for each place. The solver hands them over a
few places at a time, so that no temporary array is as large as the control.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from femdca._arrays import Floats, Indices, Nodal
from femdca._penalties.convex import PiecewiseCost
from femdca._penalties.power import PowerCost
from femdca._penalties.regularised import Huber


@dataclass(frozen=True)
class Reply:
    """The best control for some φ. D = −∂u/∂φ is a diagonal plus wwᵀ for some columns w."""

    control: Floats
    cost: Floats  # of each place
    derivative: Floats
    coupled: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))  # each w's place
    couplings: Floats | None = None


class Convex(Protocol):
    def respond(self, phi: Floats, proximal: float) -> Reply:
        """Minimise φ·v + cost(v) + proximal/2 |v|² at each place."""

    def earnings(self, phi: Floats) -> Floats:
        """At each place, no less than the most of −φ·v − cost(v)."""


@dataclass(frozen=True)
class TimedCost(PowerCost):
    """g(u) in each slot by itself. A bound is a number, a row, or has a row for each slot."""

    duration: float = 1.0  # of a slot, which the nodes' weights include

    def on(self, places: slice | Indices) -> Self:
        lower, upper = (b[..., places] if isinstance(b, np.ndarray) else b for b in self._bounds)
        return replace(self, lower=lower, upper=upper)

    def of_places(self, u: Floats, gamma: float | None = None) -> Floats:
        """With γ, the Huber regularisation."""
        cost = self._flat(u.shape)
        density = cost.density if gamma is None else Huber(cost, gamma).density
        return density(u.ravel()).reshape(u.shape).sum(axis=0)

    def sizes(self, u: Floats) -> Floats:
        """Of the *units*, which are each on or off: a row for each slot, or one for all slots."""
        return np.abs(u)

    def shares(self, u: Floats) -> Floats:
        """How far a relaxed control has each unit on."""
        knee = self._flat(u.shape).knee(u.ravel()).reshape(u.shape)
        return np.divide(
            np.abs(u), np.maximum(knee, np.abs(u)), out=np.zeros(u.shape), where=u != 0
        )

    def relaxed(self) -> Convex:
        return _Nodal(self._flat, PowerCost.envelope)

    def majorant(self, u: Floats, gamma: float) -> Convex:
        return _Nodal(self._flat, lambda cost: Huber(cost, gamma).majorant(u.ravel()))

    def largest_beta(self, phi: Floats, known: float) -> float:
        """The least β, from `known` up, at which no place earns anything."""
        return float(self._flat(phi.shape).critical_beta(phi.ravel()).max(initial=known))

    @property
    def _bounds(self) -> tuple[Nodal, Nodal]:
        return self.lower, self.upper

    def _flat(self, shape: tuple[int, ...]) -> PowerCost:
        lower, upper = (
            np.broadcast_to(b, shape).ravel() if np.ndim(b) else b for b in self._bounds
        )
        return PowerCost(self.alpha, self.beta, self.p, lower, upper)


@dataclass(frozen=True)
class _Nodal:
    flat: Callable[[tuple[int, ...]], PowerCost]
    convex: Callable[[PowerCost], PiecewiseCost]

    def respond(self, phi: Floats, proximal: float) -> Reply:
        cost = self.convex(self.flat(phi.shape))
        u, derivative = cost.respond(phi.ravel(), proximal)
        assert not callable(derivative)
        costs = cost.density(u).reshape(phi.shape).sum(axis=0)
        return Reply(u.reshape(phi.shape), costs, derivative.reshape(phi.shape))

    def earnings(self, phi: Floats) -> Floats:
        cost = self.convex(self.flat(phi.shape))
        u = cost.respond(phi.ravel()).control
        with np.errstate(invalid="ignore"):
            earned = np.where(np.isinf(u), np.inf, -phi.ravel() * u - cost.density(u))
        return np.maximum(earned, 0.0).reshape(phi.shape).sum(axis=0)
