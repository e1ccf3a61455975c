"""The best design so far, which only a better one replaces."""

from dataclasses import dataclass

from femdca._solvers.bound import beats
from femdca._solvers.monitor import Monitor


@dataclass(frozen=True)
class Rated[T]:
    """A design, in whatever form its solver keeps it, with what it truly does."""

    design: T
    value: float  # J(u) − J(0)
    breach: float  # above 1 where it breaks the constraints
    converged: bool = True
    residual: float | None = None  # where the solver has measured it

    @property
    def is_admissible(self) -> bool:
        return self.breach <= 1

    def beats(self, other: "Rated[T]") -> bool:
        """Keeping the constraints comes first, or else coming nearer to them; then the cost."""
        if self.is_admissible and other.is_admissible:
            return beats(self.value, other.value)
        return self.breach < other.breach


class Incumbent[T]:
    def __init__(self, monitor: Monitor, first: Rated[T]) -> None:
        self._monitor, self.best = monitor, first
        self.offer(first)

    def offer(self, other: Rated[T], *, wins_ties: bool = False) -> bool:
        """Say whether it is the best now."""
        if other.is_admissible:
            self._monitor.least_seen = min(self._monitor.least_seen, other.value)
        if is_best := not self.best.beats(other) if wins_ties else other.beats(self.best):
            self.best = other
        return is_best
