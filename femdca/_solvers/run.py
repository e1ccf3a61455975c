"""A run's settings and outcome, and the two stages that every method is made of."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import largest
from femdca._penalties.convex import WeightedL1
from femdca._penalties.regularised import Huber, ItoKunisch
from femdca._solvers.certificate import Bound
from femdca._solvers.dca import dca
from femdca._solvers.journal import Journal, Snapshot
from femdca._solvers.model import Iterate, evaluate, norm
from femdca._solvers.multipliers import multipliers
from femdca._solvers.objective import Objective
from femdca._solvers.relaxation import RelaxedStep, Start, cold_start, relax

_STAGE_TOLERANCE = 1e-3  # for each γ but the last


@dataclass(frozen=True)
class Settings:
    method: str
    gap: float
    gamma: float
    epsilon: float
    tolerance: float
    acceptable: float  # the residual that still counts where rounding errors stop the descent
    relaxation_gap: float


@dataclass
class Memory:
    """What one solve leaves for the next one on the same discretisation."""

    relaxed: Start | None = None
    unpenalised: Iterate | None = None


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate
    penalty: Huber | ItoKunisch
    converged: bool
    bound: Bound | None = None
    relaxed: Iterate | None = None


@dataclass(frozen=True)
class Run:
    objective: Objective
    settings: Settings
    journal: Journal
    memory: Memory

    def relaxation_start(self, control: Floats | None = None) -> Start:
        objective, previous = self.objective, self.memory.relaxed
        if control is not None:
            return Start(evaluate(objective.model, control, objective.zero), objective.gain / 16)
        if previous is None or objective.model.coarser is not None:
            return cold_start(objective, self.settings.gap)
        return Start(previous.iterate, min(16 * previous.proximal or math.inf, objective.gain))

    def relax(self, start: Start, goal: float, *, resumable: bool) -> tuple[Start, bool]:
        """The best relaxed iterate, and whether it is as good as it has to be."""
        best: RelaxedStep | None = None
        counted, halted = 0, False
        for step in relax(self.objective, start, goal, settle=True):
            newton = step.newton
            best = step if best is None or step.gap <= max(best.gap, goal) else best
            snapshot = Snapshot(None, (), newton.centre, newton.iterate.dual, newton.proximal)
            self.journal.record(
                "relaxation",
                newton.iterate.control,
                value=self.objective.value(newton.iterate),
                regularised_value=step.value,
                residual=newton.residual / self.objective.scale,
                gap=step.gap,
                newton_steps=newton.newton_steps - counted,
                snapshot=snapshot if resumable else None,
            )
            counted, halted = newton.newton_steps, self.journal.exhausted()
            if halted:
                break
        assert best is not None
        self.memory.relaxed = Start(best.newton.iterate, best.newton.proximal)
        return self.memory.relaxed, best.gap <= (goal if halted else max(goal, self.settings.gap))

    def unpenalised(self) -> Iterate:
        """The solution for β = 0."""
        if self.memory.unpenalised is not None:
            return self.memory.unpenalised
        objective, cost = self.objective, self.objective.cost
        plain = WeightedL1(cost.alpha, 0.0, 0.0, cost.lower, cost.upper)
        # With no curvature at all the problem is ill-posed, and a start need not be exact.
        tolerance = 1e-8 if cost.alpha or objective.stiffness else 1e-4
        solved = objective.minimise(plain, objective.zero, tolerance, cold=True)
        self.journal.newton_iterations += solved.newton_steps
        self.memory.unpenalised = solved.iterate
        return solved.iterate

    def rising_gammas(self, u: Floats) -> tuple[float, ...]:
        """With no envelope to guide it, DCA does best when the penalty sharpens by stages."""
        size = largest(self.objective.model.comm, np.abs(u)) or 1.0
        return 3 / size, 10 / size, 100 / size, math.inf

    def descend(
        self,
        iterate: Iterate,
        gammas: tuple[float, ...],
        known: Snapshot | None,
        *,
        rounded: bool = False,
    ) -> Outcome:
        """DCA for each γ in turn, or PDA. With `known`, each step can be resumed from."""
        objective, settings, journal = self.objective, self.settings, self.journal
        stage = "pda" if settings.method == "pda" else "dca"
        for index, gamma in enumerate(gammas):
            huber = Huber(objective.cost, gamma)
            penalty = ItoKunisch(objective.cost, settings.epsilon) if stage == "pda" else huber
            tolerance = settings.tolerance if index == len(gammas) - 1 else _STAGE_TOLERANCE
            residual = objective.residual(iterate, penalty.majorant(iterate.control))
            if rounded and index == 0 and not journal.exhausted():
                u, value = iterate.control, objective.value(iterate)
                journal.record(
                    "rounding",
                    u,
                    value=value,
                    regularised_value=value,
                    residual=residual,
                    newton_steps=0,
                    snapshot=known and replace(known, control=u, gammas=gammas),
                )
            if residual <= tolerance or journal.exhausted():
                continue
            zeta = multipliers(objective, huber, iterate).zeta
            for step in dca(objective, penalty, iterate, tolerance):
                iterate, residual, u = step.iterate, step.residual, step.iterate.control
                before, zeta = zeta, multipliers(objective, huber, iterate).zeta
                journal.record(
                    stage,
                    u,
                    value=objective.value(iterate),
                    regularised_value=step.regularised_value,
                    residual=residual,
                    zeta_change=norm(objective.model, zeta - before) if stage == "dca" else None,
                    newton_steps=step.newton_steps,
                    snapshot=known and replace(known, control=u, gammas=gammas[index:]),
                )
                if journal.exhausted():
                    break
            else:
                tolerance = max(tolerance, settings.acceptable)
        return Outcome(iterate, penalty, residual <= tolerance)
