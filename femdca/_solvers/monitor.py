"""Watches a run: its history, its stalls, its time limit, and the point to resume it from."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

from femdca._arrays import Floats
from femdca._parallel import collective, count

ROW_EVERY = 10  # steps for each row of the history, after the first ones
_QUIET_ROWS = 500
_GRACE = 1.1, 0.5  # times the time limit, and seconds more


@dataclass(frozen=True)
class Iteration:
    """One row of a run's history. A value that does not apply to the stage is None."""

    iteration: int
    stage: str  # "relaxation", "rounding", "dca", "pda", "search" or "branching"
    cost: float
    regularised_cost: float  # what the stage minimises
    residual: float
    gap: float | None  # of the relaxed problem
    zeta_change: float | None
    zeros: int
    newton_iterations: int
    seconds: float

    def __str__(self) -> str:
        measure = f"residual {self.residual:.1e}" if self.gap is None else f"gap {self.gap:.1e}"
        return (
            f"{self.iteration:4d}  {self.stage:<10}  cost {self.cost:<15.9g} {measure:<16}  "
            f"zeros {self.zeros:<6d} {self.seconds:.1f} s"
        )


@dataclass(frozen=True)
class Snapshot:
    """Enough to go on from. With no `control`, the relaxation is still running."""

    control: Floats | None = None
    gammas: tuple[float, ...] = ()  # DCA's present value of γ and those to come
    relaxed: Floats | None = None  # the relaxation's proximal centre, or its solution
    dual: Floats | None = None
    proximal: float = 0.0  # its weight or, for interior points, the barrier
    numbers: tuple[float, ...] = ()  # in time: how stiff the constraints are, and the total's price
    states: Callable[[], list[Floats]] = list  # those that the subspace had learnt
    best: Floats | None = None  # the best design so far


@dataclass
class Stall:
    """Counts the steps since some measure last fell below `factor` times its lowest."""

    factor: float
    lowest: tuple[float, ...] = ()
    _since: int = 0

    def idle(self, step: int, *measures: float, is_moving: bool = False) -> int:
        """A measure that means nothing yet is infinite, as the slack is while a limit is broken."""
        pairs = list(zip(measures, self.lowest or [math.inf] * len(measures), strict=True))
        if is_moving or not self.lowest or any(now < self.factor * low for now, low in pairs):
            self.lowest, self._since = tuple(map(min, pairs)), step
        return step - self._since


@dataclass
class Monitor:
    comm: MPI.Comm
    cost_at_zero: float
    max_iterations: int
    progress: Callable[[Iteration], Any] | None = None
    stop: Callable[[], bool] | None = None
    time_limit: float | None = None  # in seconds from `started`
    save: Callable[["Monitor"], None] | None = None
    history: list[Iteration] = field(default_factory=list)
    snapshot: Snapshot | None = None
    standby: Callable[[], Snapshot | None] = lambda: None  # for a solver that cannot spare one
    best: Callable[[], Floats] | None = None  # gives the best design so far
    newton_iterations: int = 0
    started: float = field(default_factory=time.perf_counter)
    earlier: float = 0.0  # the seconds before a resume, which the time limit does not count
    interrupted: bool = False
    is_late: bool = False  # whether the time limit did that
    least_seen: float = math.inf
    _outer: "Monitor | None" = None

    def cancelled(self) -> bool:
        """Whether any rank has been asked to stop, or the time is up."""
        if self.stop is not None and not self.interrupted:
            with collective(self.comm):
                asked = bool(self.stop())
            self.interrupted = count(self.comm, asked) > 0
        if self.time_limit is not None and not self.interrupted:
            self.interrupted = self.is_late = self.seconds - self.earlier >= self.time_limit
        return self.interrupted

    @property
    def was_stopped(self) -> bool:
        """On request, and not by the time limit."""
        return self.interrupted and not self.is_late

    def quiet(self, cost_at_zero: float) -> "Monitor":
        """For a solve on the side, which stops with this one and stays out of its history."""
        return Monitor(self.comm, cost_at_zero, _QUIET_ROWS, stop=self.cancelled, _outer=self)

    def is_overdue(self) -> bool:
        """Whether time is so far past its limit that even work in hand is dropped. Rank-local."""
        if self._outer is not None:
            return self._outer.is_overdue()
        spent = time.perf_counter() - self.started - self.earlier
        return self.time_limit is not None and spent >= _GRACE[0] * self.time_limit + _GRACE[1]

    def exhausted(self) -> bool:
        return len(self.history) >= self.max_iterations or self.cancelled()

    @property
    def seconds(self) -> float:
        return self.comm.bcast(time.perf_counter() - self.started)

    def tally(self, newton_steps: int) -> bool:
        """Of work that has no row in the history. Say whether it is to stop."""
        self.newton_iterations += newton_steps
        return self.cancelled()

    def saw(self, value: float) -> None:
        """J(u) − J(0) of a design that keeps the constraints. No bound may lie above it."""
        self.least_seen = min(self.least_seen, value)

    def resume(self, snapshot: Snapshot) -> None:
        self.snapshot = replace(snapshot, best=None)
        self.best = None if snapshot.best is None else snapshot.best.copy

    def checkpoint(self) -> Snapshot | None:
        snapshot = self.snapshot or self.standby()
        return snapshot and replace(snapshot, best=self.best() if self.best else None)

    def close(self) -> None:
        """Let go of the solver, whose arrays would otherwise wait for the garbage collector."""
        self.snapshot, self.standby, self.best = None, lambda: None, None

    def keep(self, snapshot: Snapshot | None) -> None:
        """The point to resume from, which is saved if a checkpoint is due."""
        self.snapshot = snapshot
        if self.save is not None:
            self.save(self)

    def record(
        self,
        stage: str,
        control: Floats,
        *,
        value: float,
        regularised_value: float,
        residual: float,
        newton_steps: int,
        gap: float | None = None,
        zeta_change: float | None = None,
        snapshot: Snapshot | None = None,
    ) -> None:
        row = Iteration(
            len(self.history) + 1,
            stage,
            self.cost_at_zero + value,
            self.cost_at_zero + regularised_value,
            residual,
            gap,
            zeta_change,
            count(self.comm, control == 0),
            newton_steps,
            self.seconds,
        )
        self.history.append(row)
        self.newton_iterations += newton_steps
        self.keep(snapshot or self.snapshot)
        with collective(self.comm):
            if self.progress is not None and self.comm.rank == 0:
                self.progress(row)
