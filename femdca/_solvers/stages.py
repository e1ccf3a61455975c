"""What every stage of a solve works with, and what the solve ends with."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._model.seams import Model, Validity
from femdca._penalties.penalty import Regularised, mixed_nodes
from femdca._solvers.bound import Bound
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Monitor
from femdca._solvers.objective import Objective
from femdca._solvers.relaxation import Start
from femdca._solvers.subspace import Subspace

NO_PROOF = 0.3  # the gap at which the search for a count is hardly followed by a proof

type Certified = tuple[Bound | None, Validity | None]


@dataclass(frozen=True)
class Settings:
    method: str
    gap: float
    gamma: float
    epsilon: float
    tolerance: float
    dear_tolerance: float  # in its place, where digits are dear
    acceptable: float  # the residual that still counts where rounding errors stop the descent
    relaxation_gap: float
    is_trial: bool = False  # one of a search's solves, which spares what only the last needs
    proves: bool = True  # for a count: whether its search is followed by a proof
    enough: float = math.inf  # for a count: a bound above this cost settles what was asked


@dataclass
class Memory:
    """What one solve leaves for the next one on the same discretisation."""

    relaxed: Start | None = None
    unpenalised: Iterate | None = None
    design: Floats | None = None
    nonlinear: tuple[Floats, Floats] | None = None  # a relaxed control, and its nonlinear state
    kept: dict[object, Any] = field(default_factory=dict)  # under a key of its owner's choice
    subspaces: dict[Model, Subspace] = field(default_factory=dict)


class Relaxed(NamedTuple):
    """The control before rounding, and how far each place was mixed. In time, their means."""

    control: Floats
    mixed: Floats

    @classmethod
    def of(cls, objective: Objective, relaxed: Iterate) -> "Relaxed":
        return cls(relaxed.control, mixed_nodes(objective.penalty, relaxed.control).astype(float))


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate
    regularised: Regularised
    converged: bool
    bound: Bound | None = None
    relaxed: Relaxed | None = None
    # Set where it is proved that no control keeps the constraints: a violation that all have.
    least_violation: float | None = None
    residual: float | None = None  # where the objective cannot work it out from `regularised`
    is_exhaustive: bool = False  # for a count: whether every choice of places was bounded
    validity: Validity | None = None  # of the bound, for a nonlinear equation
    multipliers: Multipliers | None = None  # of the constraints, with the design's layout held
    is_given: bool = False  # whether it is a user's design, and no solver's
    refuted_by: float = 0.0  # how far above a cost a bound lay, which was withdrawn for it

    @property
    def infeasible(self) -> bool:
        return self.least_violation is not None

    def with_proof(self, proof: Certified) -> "Outcome":
        return replace(self, bound=proof[0], validity=proof[1])


@dataclass(frozen=True)
class Stages:
    objective: Objective
    settings: Settings
    monitor: Monitor
    memory: Memory

    def sparing(self) -> "Stages":
        """With no more digits than the gap needs."""
        return self.with_settings(tolerance=self.settings.dear_tolerance)

    def with_settings(self, **changes: Any) -> "Stages":
        return replace(self, settings=replace(self.settings, **changes))

    def regularised(self, gamma: float) -> Regularised:
        epsilon = self.settings.epsilon if self.settings.method == "pda" else None
        return self.objective.penalty.regularised(gamma, epsilon)
