"""The three methods, from a start to a certified outcome."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import count, largest
from femdca._penalties.convex import WeightedL1
from femdca._penalties.envelope import mixed_nodes
from femdca._penalties.regularised import Huber, ItoKunisch
from femdca._solvers.certificate import Bound, bound_at, zero_is_optimal
from femdca._solvers.dca import dca
from femdca._solvers.exchange import round_by_exchange
from femdca._solvers.journal import Journal, Snapshot
from femdca._solvers.model import Iterate, evaluate, norm, with_dual
from femdca._solvers.multipliers import multipliers
from femdca._solvers.objective import Objective
from femdca._solvers.relaxation import RelaxedStep, Start, cold_start, relax
from femdca._solvers.rounding import sum_up_rounding

_RELAXATION_SHARE = 0.1  # of the gap; rounding may take the rest
_FEW_MIXED_NODES = 300
_CURVES = 4


@dataclass(frozen=True)
class Settings:
    method: str
    gap: float
    gamma: float
    epsilon: float
    tolerance: float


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

    def outcome(self, start: Floats | None) -> Outcome:
        """Run the method from `start`, or from the journal's snapshot if it has one."""
        certifiable = self.objective.stiffness is None
        if self.settings.method == "auto" and certifiable:
            return self._globally(start)
        outcome = self._locally(start)
        if certifiable:
            return replace(outcome, bound=self.certify(outcome.iterate))
        if self.settings.method == "auto" and self.objective.value(outcome.iterate) > 0:
            return replace(outcome, iterate=self.objective.zero)
        return outcome

    def certify(self, iterate: Iterate) -> Bound:
        """The bound at the iterate's own state or, if that is too weak, at the relaxation's."""
        objective, goal = self.objective, _RELAXATION_SHARE * self.settings.gap
        bound = bound_at(objective, iterate, iterate)
        if bound.gap <= self.settings.gap or self.journal.cancelled():
            return bound
        if zero_is_optimal(objective):
            return Bound(objective.value(iterate), 0.0)
        best = None
        for step in relax(objective, self._relaxation_start(None, goal), goal):
            best = step if best is None or step.gap <= best.gap else best
            if self.journal.cancelled():
                break
        assert best is not None
        self.memory.relaxed = Start(best.newton.iterate, best.newton.proximal)
        self.journal.newton_iterations += step.newton.newton_steps
        return self._tightened(bound, iterate, best.newton.iterate)

    def _tightened(self, bound: Bound, iterate: Iterate, relaxed: Iterate) -> Bound:
        model = self.objective.model
        adjoint = model.adjoint(relaxed.dual, relaxed.adjoint)
        witness = replace(relaxed, adjoint=adjoint, phi=model.gradient(adjoint))
        return min(bound, bound_at(self.objective, iterate, witness), key=lambda b: b.slack)

    def _globally(self, start: Floats | None) -> Outcome:
        """Relax, round, and finish with DCA."""
        objective, model, resumed = self.objective, self.objective.model, self.journal.snapshot
        nothing = Outcome(objective.zero, Huber(objective.cost, math.inf), True)
        if zero_is_optimal(objective):
            return replace(nothing, bound=Bound(0.0, 0.0), relaxed=objective.zero)
        goal = _RELAXATION_SHARE * self.settings.gap
        if resumed and resumed.relaxed is not None and resumed.dual is not None:
            found = Start(with_dual(model, resumed.relaxed, resumed.dual), resumed.proximal)
        else:
            found = self._relaxation_start(start, goal)
        if resumed and resumed.control is not None:
            u, solved = resumed.control, True
        else:
            found, solved = self._relax(found, goal, resumable=True)
            u = sum_up_rounding(model, objective.cost, found.iterate.control)
        best = self._finish(u, found, resumable=solved)
        assert best.bound is not None
        if best.bound.gap > self.settings.gap:
            best = self._round_again(best, found, goal)
        if objective.value(best.iterate) > 0:
            best = replace(self._bounded(nothing, found.iterate), converged=best.converged)
        return replace(best, converged=best.converged and solved)

    def _round_again(self, best: Outcome, found: Start, goal: float) -> Outcome:
        """On a coarse mesh single nodes count, so try other roundings."""
        objective, model, cost = self.objective, self.objective.model, self.objective.cost
        few = count(model.comm, mixed_nodes(cost, found.iterate.control)) <= _FEW_MIXED_NODES
        if few and not self.journal.exhausted():
            found, _ = self._relax(found, goal / 100, resumable=False)
            best = self._bounded(best, found.iterate)
        for curve in range(1, 2 if few else _CURVES):
            if best.bound is not None and best.bound.gap <= self.settings.gap:
                break
            if self.journal.exhausted():
                return replace(best, converged=False)
            if few:
                u = round_by_exchange(objective, found.iterate)
            else:
                u = sum_up_rounding(model, cost, found.iterate.control, curve)
            other, value = self._finish(u, found, resumable=False), objective.value(best.iterate)
            # It must win by more than rounding, or the choice would vary with the number of ranks.
            if objective.value(other.iterate) < value - 1e-10 * abs(value):
                best = other
        return best

    def _finish(self, u: Floats, found: Start, *, resumable: bool) -> Outcome:
        relaxed = found.iterate
        known = Snapshot(None, (), relaxed.control, relaxed.dual, found.proximal)
        iterate = evaluate(self.objective.model, u, relaxed)
        return self._bounded(
            self._descend(iterate, (math.inf,), known if resumable else None), relaxed
        )

    def _bounded(self, outcome: Outcome, relaxed: Iterate) -> Outcome:
        bound = bound_at(self.objective, outcome.iterate, outcome.iterate)
        if bound.gap > self.settings.gap:
            bound = self._tightened(bound, outcome.iterate, relaxed)
        return replace(outcome, bound=bound, relaxed=relaxed)

    def _relaxation_start(self, control: Floats | None, goal: float) -> Start:
        objective, previous = self.objective, self.memory.relaxed
        if control is not None:
            return Start(evaluate(objective.model, control, objective.zero), objective.gain / 16)
        if previous is None or objective.model.coarser is not None:
            return cold_start(objective, goal)
        return Start(previous.iterate, min(16 * previous.proximal or math.inf, objective.gain))

    def _relax(self, start: Start, goal: float, *, resumable: bool) -> tuple[Start, bool]:
        """The best relaxed iterate, and whether it is as good as it can be made."""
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

    def _locally(self, start: Floats | None) -> Outcome:
        objective, settings, resumed = self.objective, self.settings, self.journal.snapshot
        u = resumed.control if resumed else start
        iterate = self._unpenalised() if u is None else evaluate(objective.model, u, objective.zero)
        gammas: tuple[float, ...] = (settings.gamma,)
        if resumed:
            gammas = resumed.gammas
        elif settings.method == "auto":
            # With no envelope to guide it, DCA does best when the penalty sharpens by stages.
            size = largest(objective.model.comm, np.abs(iterate.control)) or 1.0
            gammas = (3 / size, 10 / size, 100 / size, math.inf)
        return self._descend(iterate, gammas, Snapshot())

    def _unpenalised(self) -> Iterate:
        """The solution for β = 0."""
        if self.memory.unpenalised is None:
            objective, cost = self.objective, self.objective.cost
            plain = WeightedL1(cost.alpha, 0.0, 0.0, cost.lower, cost.upper)
            # With no curvature at all the problem is ill-posed, and a start need not be exact.
            tolerance = 1e-8 if cost.alpha or objective.stiffness else 1e-4
            solved = objective.minimise(plain, objective.zero, tolerance, cold=True)
            self.journal.newton_iterations += solved.newton_steps
            self.memory.unpenalised = solved.iterate
        return self.memory.unpenalised

    def _descend(
        self, iterate: Iterate, gammas: tuple[float, ...], known: Snapshot | None
    ) -> Outcome:
        """DCA for each γ in turn, or PDA."""
        objective, settings = self.objective, self.settings
        stage = "pda" if settings.method == "pda" else "dca"
        penalty: Huber | ItoKunisch
        for index, gamma in enumerate(gammas):
            penalty = Huber(objective.cost, gamma)
            if stage == "pda":
                penalty = ItoKunisch(objective.cost, settings.epsilon)
            tolerance = settings.tolerance if index == len(gammas) - 1 else 1e-3
            residual = objective.residual(iterate, penalty.majorant(iterate.control))
            if residual <= tolerance or self.journal.exhausted():
                continue
            zeta = self._zeta(penalty, iterate)
            for step in dca(objective, penalty, iterate, tolerance):
                iterate, residual = step.iterate, step.residual
                before, zeta = zeta, self._zeta(penalty, iterate)
                u = iterate.control
                self.journal.record(
                    stage,
                    u,
                    value=objective.value(iterate),
                    regularised_value=step.regularised_value,
                    residual=residual,
                    zeta_change=None if stage == "pda" else norm(objective.model, zeta - before),
                    newton_steps=step.newton_steps,
                    snapshot=known and replace(known, control=u, gammas=gammas[index:]),
                )
                if self.journal.exhausted():
                    break
        return Outcome(iterate, penalty, residual <= tolerance)

    def _zeta(self, penalty: Huber | ItoKunisch, iterate: Iterate) -> Floats:
        if isinstance(penalty, ItoKunisch):
            return np.sign(iterate.control)
        return multipliers(self.objective, penalty, iterate).zeta
