"""The choice of a few actuators, once the PDE is out of the way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices, Nodal, at
from femdca._penalties.power_law import PowerLaw
from femdca._placement.misfit import Misfit

# A broken limit is charged this many times the problem's cost, times the square of its violation.
# A charge in place of a constraint only lowers the minimum, so every bound stays valid.
_STIFFNESS = 1e9
_TRACE = 1e-7
KEPT = 1e-6  # the violation, in the scale of the rows, up to which a limit counts as kept


@dataclass(frozen=True)
class Design:
    places: tuple[int, ...]
    strengths: Floats
    value: float  # the cost, with the charge for broken limits
    charge: float
    violation: float


@dataclass(frozen=True)
class Placement:
    """Minimise the misfit + Σ (ridge/2 cⱼ² + wⱼβ|cⱼ|^q) between bounds, with c·rows ≤ limits.

    At most `count` of the cⱼ are not zero, and those lie `spacing` apart. The candidates are in
    an order in which each half of a run is a compact cluster.
    """

    misfit: Misfit
    cost: PowerLaw
    prices: Nodal  # w
    rows: Floats  # a column for each limit
    limits: Floats
    total_rows: int  # the first limits, which are on the total
    points: Floats
    count: int
    spacing: float
    scale: float  # a typical cost
    strength: float  # and a typical strength
    # With it, the cost is ½t² alone, and the limits that it flags may be broken by t.
    yielding: Floats | None = None

    @property
    def ridge(self) -> float:
        return self.cost.alpha + self.misfit.ridge

    @property
    def stiffness(self) -> float:
        return (_STIFFNESS * self.scale) ** 0.5

    @cached_property
    def signs(self) -> tuple[float, ...]:
        return tuple(s for s, b in ((1.0, self.cost.upper), (-1.0, self.cost.lower)) if b)

    def prices_of(self, first: int, end: int) -> Nodal:
        """Of a run of candidates."""
        return self.prices[first:end] if isinstance(self.prices, np.ndarray) else self.prices

    def least_price(self, first: int, end: int) -> float:
        prices = self.prices_of(first, end)
        return prices.min() if isinstance(prices, np.ndarray) else prices

    def design(self, places: Indices, strengths: Floats, *, cautious: bool = False) -> Design:
        """A `cautious` value includes the estimate of what the misfit lacks."""
        c = np.clip(strengths, self.cost.lower, self.cost.upper)
        # A stiff charge leaves a trace where a constraint would leave nothing.
        c[np.abs(c) < _TRACE * self.strength * (len(self.limits) > 0)] = 0.0
        order = np.argsort(places)
        places, c = places[order][c[order] != 0], c[order][c[order] != 0]
        effects, wanted, floor = self.misfit.as_squares(places)
        error, ridge = c @ effects - wanted, self.ridge + self.misfit.unseen[places] * cautious
        value = floor + (error @ error + (ridge * c) @ c) / 2
        value += self.cost.beta * np.sum(at(self.prices, places) * np.abs(c) ** self.cost.q)
        excess = np.maximum(c @ self.rows[places] - self.limits, 0.0)
        violation = excess.max(initial=0.0)
        if self.yielding is not None:
            given = (excess * self.yielding).max(initial=0.0)
            value, excess = given**2 / 2, np.maximum(excess - given * self.yielding, 0.0)
        charge = float(self.stiffness**2 * (excess @ excess) / 2)
        return Design(tuple(places.tolist()), c, float(value) + charge, charge, float(violation))

    def nothing(self) -> Design:
        return self.design(np.empty(0, dtype=np.intp), np.empty(0))

    def is_spaced(self, places: Indices) -> bool:
        if not self.spacing:
            return True
        x = self.points[places]
        distances = np.linalg.norm(x[:, None] - x, axis=2)[np.triu_indices(len(x), 1)]
        return bool((distances >= self.spacing).all())


@dataclass(frozen=True)
class Check:
    """A design to compare with the PDE. An error of `tolerance` in its cost does not matter."""

    design: Design
    tolerance: float


@dataclass(frozen=True)
class Progress:
    design: Design
    bound: float  # on the cost or, with `limits_only`, on ½ violation²
    nodes: int
    limits_only: bool
    is_searched: bool


@dataclass(frozen=True)
class Answer:
    placement: Placement | None = None  # a better one, if the design showed the present one wrong
    cost: float | None = None  # the design's true cost, where it may differ
    stop: bool = False
