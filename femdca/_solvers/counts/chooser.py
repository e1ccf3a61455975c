"""What the driver asks of a way to choose places, and the books that it keeps for all of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._model.seams import ControlLayout
from femdca._parallel import preceding
from femdca._solvers.monitor import Snapshot
from femdca._solvers.stages import Stages

_AIM = 0.9  # of the gap; the rest is left for what the linear solves may hide
_NEWS = 0.8  # a row of the history needs a better design, or this share of the last slack


@dataclass(frozen=True)
class Standing:
    """A chooser's best design, and what it has proved."""

    control: Floats
    keeps_limits: bool
    is_searched: bool  # whether the search came to rest, so that no single move helps
    floor: float = -math.inf  # below J(u) − J(0) of every design that keeps the limits
    least_violation: float | None = None  # where it is proved that none keeps them
    is_exhaustive: bool = False  # whether every choice of places was bounded
    multipliers: Multipliers | None = None  # of its strengths, where the chooser has them


class Chooser(Protocol):
    """Minimises over the places and, for each choice of them, over the strengths. Collective."""

    def search(self, start: Sequence[int], *, limits_only: bool = False) -> Standing:
        """By local moves from these places. With `limits_only`, the violation is the cost."""

    def prove(self) -> Standing:
        """Bound the cost of the last search, which may turn up a better design."""


def places_of(nodes: ControlLayout, u: Floats) -> list[int]:
    """Those that are on at any time, by their numbers among all ranks' places."""
    size = len(nodes.weights)
    mine = np.unique(np.flatnonzero(u) % max(size, 1)) + preceding(nodes.comm, size)
    return np.concatenate(nodes.comm.allgather(mine)).tolist()


@dataclass
class Ledger:
    """Values are less J(0), and are the chooser's own, which may be estimates."""

    stages: Stages
    least: float = math.inf  # of a design that keeps the limits
    best: Floats | None = None  # its control
    _slack: float = math.inf  # in the last row of the history

    def allowance(self, value: float) -> float:
        """How far below a value the bound may stay. Rank-local."""
        objective, settings = self.stages.objective, self.stages.settings
        exact = objective.bound(value, 0.0)
        usual = _AIM * settings.gap * min(exact.possible, objective.leeway * exact.cost)
        return max(usual, objective.cost_at_zero + value - settings.enough)

    def note(
        self,
        stage: str,
        control: Callable[[], Floats],
        value: float,
        floor: float | None,
        *,
        is_last: bool = False,
    ) -> None:
        """Of a design that keeps the limits: hold the best, and tell of what is news."""
        objective, monitor = self.stages.objective, self.stages.monitor
        assert objective.count is not None
        slack = math.inf if floor is None else value - floor
        if not (value < self.least or slack < (1 if is_last else _NEWS) * self._slack):
            return
        u, self._slack = control(), slack
        if value < self.least:
            self.least, self.best = value, u
            monitor.keep(Snapshot(control=u))
        if len(monitor.history) < monitor.max_iterations:
            monitor.record(
                stage,
                u,
                value=value * objective.count.is_priced,
                regularised_value=value,
                residual=0.0,
                gap=None if floor is None else objective.bound(value, slack).gap,
                newton_steps=0,
            )
