"""The choice of a few actuators, once the PDE is out of the way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from femdca._arrays import Floats, Indices
from femdca._penalties.power import PowerCost

# A broken limit is charged this many times the problem's cost, times the square of its violation.
# A charge in place of a constraint only lowers the minimum, so every bound stays valid.
_STIFFNESS = 1e9
KEPT = 1e-6  # the violation, in the scale of the rows, up to which a limit counts as kept


@dataclass(frozen=True)
class Design:
    places: tuple[int, ...]
    strengths: Floats
    value: float  # the cost, with the charge for broken limits
    violation: float


@dataclass(frozen=True)
class Placement:
    """Minimise floor + ½‖c·effects − wanted‖² + Σ (ridge/2 cⱼ² + β|cⱼ|^q), with c·rows ≤ limits.

    At most `count` of the cⱼ are not zero, and those lie `spacing` apart. This is never above the
    true cost, and equals it where `unseen` is zero for all that are on.
    """

    effects: Floats  # a row for each candidate, in the order of `kd_order`
    wanted: Floats
    floor: float
    ridge: float
    cost: PowerCost  # for β, q and the bounds
    rows: Floats  # a column for each limit
    limits: Floats
    total_rows: int  # the first limits, which are on the total
    points: Floats
    count: int
    spacing: float
    scale: float  # a typical cost
    unseen: Floats  # an estimate of the squared norm that each row of `effects` lacks
    # With it, the cost is ½t² alone, and the limits that it flags may be broken by t.
    yielding: Floats | None = None

    @property
    def stiffness(self) -> float:
        return (_STIFFNESS * self.scale) ** 0.5

    @cached_property
    def signs(self) -> tuple[float, ...]:
        return tuple(s for s, b in ((1.0, self.cost.upper), (-1.0, self.cost.lower)) if b)

    def design(self, places: Indices, strengths: Floats, *, cautious: bool = False) -> Design:
        """A `cautious` value includes the estimate of what `effects` lack."""
        c = np.clip(strengths, self.cost.lower, self.cost.upper)
        order = np.argsort(places)
        places, c = places[order][c[order] != 0], c[order][c[order] != 0]
        misfit = c @ self.effects[places] - self.wanted
        ridge = self.ridge + self.unseen[places] * cautious
        value = self.floor + (misfit @ misfit + (ridge * c) @ c) / 2
        value += self.cost.beta * np.sum(np.abs(c) ** self.cost.q)
        excess = np.maximum(c @ self.rows[places] - self.limits, 0.0)
        violation = excess.max(initial=0.0)
        if self.yielding is not None:
            given = (excess * self.yielding).max(initial=0.0)
            value, excess = given**2 / 2, np.maximum(excess - given * self.yielding, 0.0)
        value += self.stiffness**2 * (excess @ excess) / 2
        return Design(tuple(places.tolist()), c, float(value), float(violation))

    def nothing(self) -> Design:
        return self.design(np.empty(0, dtype=np.intp), np.empty(0))

    def is_spaced(self, places: Indices) -> bool:
        if not self.spacing:
            return True
        x = self.points[places]
        distances = np.linalg.norm(x[:, None] - x, axis=2)[np.triu_indices(len(x), 1)]
        return bool((distances >= self.spacing).all())


def unseen(effects: Floats, first_rank: int, squares: dict[int, float], points: Floats) -> Floats:
    """What the effects lack of each state, going by the nearest candidate whose `squares` is known.

    The first columns treat all candidates alike, so neighbours lack about as much in those.
    """
    if not squares:
        return np.zeros(len(points))
    known, first = np.array(list(squares)), effects[:, :first_rank]
    lacking = np.array(list(squares.values())) - np.sum(first[known] ** 2, axis=1)
    later = effects[:, first_rank:]
    estimate = lacking[KDTree(points[known]).query(points)[1]] - np.einsum("ij,ij->i", later, later)
    estimate[known] = 0.0
    return np.maximum(estimate, 0.0)
