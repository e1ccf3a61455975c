"""The best design so far, which only a better one replaces."""

import math
from dataclasses import dataclass

from femdca._model.constraints import Multipliers
from femdca._solvers.bound import beats
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Monitor
from femdca._solvers.objective import Objective


@dataclass(frozen=True)
class Rated[T]:
    """A design, in whatever form its solver keeps it, with what it truly does."""

    design: T
    value: float  # J(u) − J(0)
    breach: float  # above 1 where it breaks the constraints
    converged: bool = True
    residual: float | None = None  # where the solver has measured it
    tolerance: float = math.inf  # that it was descended to
    multipliers: Multipliers | None = None  # for a design that does not hold its own

    @staticmethod
    def of(objective: Objective, iterate: Iterate) -> "Rated[Iterate]":
        return Rated(iterate, objective.value(iterate), objective.breach(iterate))

    @property
    def is_admissible(self) -> bool:
        return self.breach <= 1

    def beats(self, other: "Rated[T]") -> bool:
        """Keeping the constraints comes first, or else coming nearer to them; then the cost."""
        if not (self.is_admissible and other.is_admissible):
            return self.breach < other.breach
        is_finer = self.tolerance < other.tolerance and not beats(other.value, self.value)
        return is_finer or beats(self.value, other.value)


class Incumbent[T]:
    def __init__(self, monitor: Monitor, first: Rated[T]) -> None:
        self._monitor, self.best = monitor, first
        self.offer(first)

    def offer(self, other: Rated[T]) -> bool:
        """Say whether it is the best now."""
        if other.is_admissible:
            self._monitor.saw(other.value)
        if is_best := other.beats(self.best):
            self.best = other
        return is_best
