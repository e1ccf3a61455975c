"""What the driver asks of a solver. It keeps designs in a form `T` of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._solvers.bound import Bound
from femdca._solvers.certificate import Witness
from femdca._solvers.fields.descent import descended, rising_gammas
from femdca._solvers.incumbent import Rated
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.stages import Certified, Relaxed, Stages

NEGLIGIBLE = 0.03  # a share of the whole gap, which a relaxation may leave of its own


class Outline(NamedTuple):
    """Of a relaxed solution."""

    on: Floats  # the share of each place that rounding switches on, at some time
    fit: float  # less T(y₀)


class Relaxation[T](ABC):
    """A solution of  min fit(Su) + Σ mᵢ g**(uᵢ)  under the constraints, with its dual point."""

    least_violation: float | None = None  # where it is proved that no control keeps the limits

    @property
    def multipliers(self) -> Multipliers | None:
        return None

    @abstractmethod
    def designs(self, best: Callable[[], Rated[T]]) -> Iterator[Rated[T]]:
        """Roundings that DCA has descended from, the likeliest first.

        The driver asks for the next one while the `best` so far is not within the gap.
        """

    def polished(self, best: Rated[T]) -> Rated[T] | None:
        """With the digits that were asked for, if it lacks them."""
        return None

    @abstractmethod
    def is_within_gap(self, design: Rated[T]) -> bool: ...

    @abstractmethod
    def certified(self, iterate: Iterate) -> Certified:
        """The bound for any control that keeps the constraints."""

    @abstractmethod
    def is_solved(self, bound: Bound | None) -> bool:
        """Whether more work on the relaxation would hardly narrow that gap."""

    @abstractmethod
    def summary(self) -> Relaxed: ...

    def snapshot(self) -> Snapshot | None:
        """To resume from, where the monitor holds none."""
        return None


@dataclass(frozen=True)
class FieldSolver[T](ABC):
    stages: Stages

    @abstractmethod
    def relax(self, start: Floats | None, *, recorded: bool) -> Relaxation[T]:
        """If `recorded`, it has rows in the history and goes on from the monitor's snapshot."""

    @abstractmethod
    def descend(self, start: Floats | None, gammas: tuple[float, ...] | None) -> Rated[T]:
        """DCA or PDA alone; by default from the solution for β = 0, and with rising γ."""

    @abstractmethod
    def outline(self, gap: float) -> Outline: ...

    @abstractmethod
    def rated(self, u: Floats | None) -> Rated[T]:
        """A control as it is; None is zero."""

    @abstractmethod
    def control_of(self, design: T) -> Floats: ...

    @abstractmethod
    def finished(self, design: Rated[T]) -> Rated[Iterate]: ...

    def certify(self, iterate: Iterate) -> Certified:
        return self.relax(None, recorded=False).certified(iterate)


class SteadySolver(FieldSolver[Iterate]):
    """One that can afford to keep the state and the adjoint of each design."""

    @abstractmethod
    def relaxed_exactly(self, goal: float, start: Floats | None = None) -> tuple[float, Iterate]:
        """The relaxation's bound less J(0), and its control with an exact state."""

    def rated(self, u: Floats | None) -> Rated[Iterate]:
        objective = self.stages.objective
        if u is not None and (iterate := objective.evaluate(u)) is not None:
            return Rated.of(objective, iterate)
        return Rated(objective.zero, 0.0, 0.0 if objective.admits_zero else math.inf)

    def control_of(self, design: Iterate) -> Floats:
        return design.control

    def finished(self, design: Rated[Iterate]) -> Rated[Iterate]:
        return design


class LinearSolver(SteadySolver):
    @abstractmethod
    def witnessed(self, goal: float, start: Floats | None = None) -> tuple[Witness, Iterate]:
        """The relaxation's dual point, and its control with an exact state."""

    def relaxed_exactly(self, goal: float, start: Floats | None = None) -> tuple[float, Iterate]:
        witness, iterate = self.witnessed(goal, start)
        return witness.bound(iterate).floor, iterate

    def unpenalised(self) -> Iterate:
        """The solution for β = 0."""
        objective, memory = self.stages.objective, self.stages.memory
        if memory.unpenalised is None:
            plain = objective.penalty.unpenalised()
            # With no curvature at all the problem is ill-posed, and a start need not be exact.
            tolerance = 1e-8 if plain.convexity or objective.gradient_term else 1e-4
            solved = objective.minimise(plain, objective.zero, tolerance, cold=True)
            self.stages.monitor.newton_iterations += solved.newton_steps
            memory.unpenalised = solved.iterate
        return memory.unpenalised

    def descend_with(
        self, start: Floats | None, gammas: tuple[float, ...] | None, resumable: Snapshot
    ) -> Rated[Iterate]:
        stages, objective = self.stages, self.stages.objective
        first = (
            self.unpenalised()
            if start is None
            else evaluate(objective.model, start, objective.zero)
        )
        gammas = gammas or rising_gammas(stages, first.control)
        return descended(stages, first, gammas, resumable=resumable)
