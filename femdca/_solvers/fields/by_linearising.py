"""A steady nonlinear equation: Gauss-Newton steps, each a linear problem for another solver."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED, Multipliers
from femdca._penalties.penalty import ConvexPenalty, Regularised
from femdca._solvers.bound import Bound
from femdca._solvers.certificate import Floor, Witness
from femdca._solvers.dca import Step
from femdca._solvers.fields.descent import descended, rising_gammas
from femdca._solvers.fields.solver import (
    FieldSolver,
    LinearSolver,
    Outline,
    Relaxation,
    SteadySolver,
)
from femdca._solvers.incumbent import Rated
from femdca._solvers.iterate import Iterate
from femdca._solvers.linearisation import KEPT, Linearisation
from femdca._solvers.monitor import Snapshot, Stall
from femdca._solvers.relaxation import Start
from femdca._solvers.stages import Certified, Memory, Outcome, Relaxed, Stages

_PATIENCE = 25  # steps without a clear new low
_MAX_PLAIN_STEPS = 500
_SHARES = 0.5, 0.95  # of the fit's square that may cover the remainder; a larger one costs bound


@dataclass(frozen=True)
class LinearisingSolver(SteadySolver):
    solver_for: Callable[[Stages], FieldSolver]
    minimise: Callable[[Stages], Outcome]

    def relax(self, start: Floats | None, *, recorded: bool) -> "_Relaxation":
        stages, resumed = self.stages, self.stages.monitor.snapshot if recorded else None
        start = resumed.relaxed if resumed else start
        if start is None and stages.memory.nonlinear is not None:
            at = Linearisation(stages.objective, *stages.memory.nonlinear)
        else:
            at = self._at(start)
        found = self._relaxed(at, recorded=recorded)
        stages.memory.nonlinear = found.at.u, found.at.z
        return found

    def relaxed_exactly(self, goal: float, start: Floats | None = None) -> tuple[float, Iterate]:
        solver = replace(self, stages=self.stages.with_settings(relaxation_gap=goal))
        found = solver.relax(start, recorded=False)
        u, z = found.at.u, found.at.z
        return found.floor, replace(found.witness.accurate, control=u, state=z, dual=z)

    def descend(self, start: Floats | None, gammas: tuple[float, ...] | None) -> Rated[Iterate]:
        stages, walk = self.stages, _Walk(self._at(start))
        if start is None:
            plain = ConvexPenalty(stages.objective.penalty.unpenalised())
            steps = walk.steps(plain, walk.at.true_iterate, 1e-4)
            for _ in itertools.islice(steps, _MAX_PLAIN_STEPS):
                if stages.monitor.cancelled():
                    break
        gammas = gammas or rising_gammas(stages, walk.at.u)
        return descended(
            stages, walk.at.true_iterate, gammas, resumable=Snapshot(), steps=walk.steps
        )

    def outline(self, gap: float) -> Outline:
        """Of the linearisation at zero, which is close enough for a guess."""
        linear = replace(self.stages.objective, nonlinear_map=None)
        return self.solver_for(replace(self.stages, objective=linear)).outline(gap)

    def _at(self, u: Floats | None) -> Linearisation:
        zero = Linearisation.at_zero(self.stages.objective)
        return zero if u is None else zero.jumped(u) or zero

    def _relaxed(self, at: Linearisation, *, recorded: bool) -> "_Relaxation":
        stages, objective, monitor = self.stages, self.stages.objective, self.stages.monitor
        density, goal = objective.penalty.envelope().density, stages.settings.relaxation_gap
        gap, memory, stall, number = 0.1, Memory(), Stall(0.9), 0
        while True:
            inner, accuracy = at.stages(stages, memory), max(goal / 2, gap / 300)
            linear = self.solver_for(inner)
            assert isinstance(linear, LinearSolver)
            witness, solution = linear.witnessed(accuracy)
            floor, value = at.shift + witness.bound(at.iterate).floor, at.value(density)
            gap = objective.shortfall(objective.bound(value, value - floor))
            if goal < gap < 5 * accuracy and accuracy > goal / 2 and not monitor.cancelled():
                continue  # the linear problem's own gap hides the step
            steps, inner.monitor.newton_iterations = inner.monitor.newton_iterations, 0
            if recorded:
                monitor.record(
                    "relaxation",
                    at.u,
                    value=at.value(),
                    regularised_value=value,
                    residual=ALLOWED * at.breach,
                    gap=objective.bound(value, value - floor).gap if at.breach <= 1 else None,
                    newton_steps=steps,
                    snapshot=Snapshot(relaxed=at.u),
                )
            measures = (at.breach, np.inf) if at.breach > KEPT else (np.inf, gap)
            is_last = (gap <= goal and at.breach <= KEPT) or stall.idle(
                number, *measures
            ) >= _PATIENCE
            is_last |= monitor.exhausted() if recorded else monitor.cancelled()
            if is_last or (there := at.towards(solution, density)) is None:
                is_solved = at.breach <= 1 and gap <= stages.settings.gap
                return _Relaxation(self, at, inner, witness, floor, is_solved)
            at, gap, known, number = there, min(gap, 0.1), memory.relaxed, number + 1
            if known is not None:
                proximal = known.proximal and max(known.proximal, 1e-3 * objective.gain)
                known = Start(at.iterate, proximal or 1e-9 * objective.gain, beta=known.beta)
            memory = Memory(relaxed=known)


@dataclass
class _Relaxation(Relaxation[Iterate]):
    solver: LinearisingSolver
    at: Linearisation
    linear: Stages  # of the linearisation there
    witness: Witness
    floor: float  # of the linearisation
    has_converged: bool

    def designs(self, best: Callable[[], Rated[Iterate]]) -> Iterator[Rated[Iterate]]:
        """The linearisation's best design, descended from on the true equation."""
        stages, at = self.solver.stages, self.at
        unrounded = Rated.of(stages.objective, at.true_iterate)
        if unrounded.is_admissible and not stages.monitor.exhausted():
            rounded = self.solver.minimise(self.linear).iterate
            stages.monitor.newton_iterations += self.linear.monitor.newton_iterations
            if (there := at.jumped(rounded.control, rounded.state)) is not None:
                walk = _Walk(
                    replace(
                        there, multipliers=rounded.multipliers, guess=rounded.adjoint, length=1.0
                    )
                )

                def is_enough(*_: object) -> bool:
                    is_kept = stages.settings.acceptable > 0 and walk.at.breach <= KEPT
                    return is_kept and self._is_within(walk.at.value(), 0.8)

                found = descended(
                    stages,
                    walk.at.true_iterate,
                    is_rounding=True,
                    is_enough=is_enough,
                    steps=walk.steps,
                )
                if not unrounded.beats(found):
                    yield replace(found, converged=True)
        yield unrounded

    @property
    def multipliers(self) -> Multipliers | None:
        return self.witness.relaxed.multipliers

    def is_within_gap(self, design: Rated[Iterate]) -> bool:
        return self._is_within(design.value, 1.0)

    def certified(self, iterate: Iterate) -> Certified:
        at, dual, objective = self.at, self.witness.accurate, self.at.whole
        for share in _SHARES:
            validity = objective.validity(at.z, dual.adjoint, share)
            if validity is not None and validity.is_global:
                break
        # The dual point lies beside the state that was linearised about.
        square = at.objective.model.norm(dual.dual - at.iterate.state) ** 2
        lost = (
            at.nonlinear_map.state_error(at.u, at.z, dual.adjoint)
            + share / (1 - share) * square / 2
        )
        return Floor(self.floor and self.floor - lost, validity).under(objective, iterate)

    def is_solved(self, bound: Bound | None) -> bool:
        return self.has_converged and not self.solver.stages.monitor.exhausted()

    def summary(self) -> Relaxed:
        return Relaxed.of(self.at.whole, self.witness.relaxed)

    def _is_within(self, value: float, share: float) -> bool:
        objective, gap = self.at.whole, self.solver.stages.settings.gap
        return objective.is_within(objective.bound(value, value - self.floor), share * gap)


@dataclass
class _Walk:
    """DCA, which linearises the equation anew with each majorant."""

    at: Linearisation

    def steps(self, penalty: Regularised, start: Iterate, tolerance: float) -> Iterator[Step]:
        objective, stall = self.at.whole, Stall(0.9)
        residual = objective.residual_of(start, penalty)
        for number in itertools.count():
            if residual <= tolerance or stall.idle(number, residual) >= 2 * _PATIENCE:
                return
            at, majorant = self.at, penalty.majorant(self.at.u)
            solved = at.objective.minimise(
                majorant, at.iterate, max(tolerance / 10, residual / 300)
            )
            if (there := at.towards(solved.iterate, majorant.density)) is None:
                return
            self.at, residual = there, objective.residual_of(there.true_iterate, penalty)
            yield Step(
                there.true_iterate, there.value(penalty.density), residual, solved.newton_steps
            )
