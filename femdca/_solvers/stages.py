"""The stages that every method is made of: relaxing, descending and certifying."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED
from femdca._model.seams import Model, Validity
from femdca._parallel import largest
from femdca._penalties.penalty import Regularised, mixed_nodes
from femdca._solvers.bound import Bound
from femdca._solvers.certificate import Witness
from femdca._solvers.constrained_convex import Reached
from femdca._solvers.dca import dca
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.monitor import Monitor, Snapshot
from femdca._solvers.objective import Objective
from femdca._solvers.relaxation import RelaxedStep, Start, cold_start, relax
from femdca._solvers.subspace import Subspace

NO_PROOF = 0.3  # the gap at which the search for a count is hardly followed by a proof
SHARP = (math.inf,)  # the γ with which DCA keeps zeros
STAGE_TOLERANCE = 1e-3  # for each γ but the last
ROW_EVERY = 10  # steps for each row of the history, after the first ones
_NEAR_BETA = 0.1  # a change in log β, within which the last solution beats a coarser grid's
_COARSE_GAP = 0.1  # times the gap: the next grid's solution may then do for the mesh as it is
_FORCING = 0.03  # `dca` and `pda` solve each subproblem in full, as the paper does
_NEGLIGIBLE = 0.03  # a share of the whole gap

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
    on_curve: tuple[Floats, Floats] | None = None  # a relaxed control, and its nonlinear state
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
    refuted_by: float = 0.0  # how far above a cost a bound lay, which was withdrawn for it

    @property
    def infeasible(self) -> bool:
        return self.least_violation is not None


@dataclass(frozen=True)
class Stages:
    objective: Objective
    settings: Settings
    monitor: Monitor
    memory: Memory

    def needs_no_digits(self, witness: Witness, iterate: Iterate) -> bool:
        """Where they are dear and not asked for, a control that is within the gap."""
        settings, objective = self.settings, self.objective
        if not (settings.acceptable and settings.tolerance == settings.dear_tolerance):
            return False
        return objective.is_within(witness.bound_for(iterate, settings.gap), settings.gap)

    def judged(self, outcome: Outcome, witness: Witness, *, is_solved: bool) -> Outcome:
        """Converged only if more work on this mesh would not narrow the gap.

        `is_solved` tells of the relaxation, which may stall where its own gap no longer matters.
        """
        monitor, bound = self.monitor, outcome.bound
        is_open = not self.objective.is_within(bound, self.settings.gap)
        if monitor.interrupted or (is_open and len(monitor.history) >= monitor.max_iterations):
            return replace(outcome, converged=False)
        is_solved = is_solved or (
            bound is not None and witness.own_slack <= _NEGLIGIBLE * bound.slack
        )
        return replace(outcome, converged=outcome.converged and is_solved)

    def sparing(self) -> "Stages":
        """With no more digits than the gap needs."""
        return self.with_settings(tolerance=self.settings.dear_tolerance)

    def with_settings(self, **changes: Any) -> "Stages":
        return replace(self, settings=replace(self.settings, **changes))

    def relaxation_start(self, control: Floats | None = None) -> Start:
        objective, previous = self.objective, self.memory.relaxed
        if control is not None:
            given = evaluate(objective.model, control, objective.zero)
            if objective.subspace.room:
                objective.subspace.learn(given.state, above=0.0, resolution=0.0)
            return Start(given, objective.gain / 1000)
        if previous is None:
            return cold_start(objective, _COARSE_GAP * self.settings.gap)
        beta = objective.penalty.beta
        change = abs(math.log(beta / previous.beta)) if beta > 0 < previous.beta else math.inf
        if change > _NEAR_BETA and objective.model.levels.coarser is not None:
            return cold_start(objective, _COARSE_GAP * self.settings.gap)
        # The further the solution has to move, the more of S the subspace lacks on the way.
        growth = min(1 + (30 * change) ** 2, 100) if previous.proximal else 1
        return Start(
            previous.iterate, min(growth * previous.proximal or objective.gain, objective.gain)
        )

    def relax(self, start: Start, goal: float, *, is_first: bool) -> tuple[Start, bool]:
        """The best relaxed iterate, and whether it is as good as it has to be.

        The first of a run is to be rounded, and can be resumed.
        """

        def record(step: RelaxedStep, newton_steps: int) -> bool:
            newton = step.newton
            snapshot = Snapshot(None, (), newton.centre, newton.iterate.dual, newton.proximal)
            self.monitor.record(
                "relaxation",
                newton.iterate.control,
                value=self.objective.value(newton.iterate),
                regularised_value=step.value,
                residual=newton.residual / self.objective.scale,
                gap=step.gap,
                newton_steps=newton_steps,
                snapshot=self._with_states(snapshot) if is_first else None,
            )
            return self.monitor.exhausted()

        return self._relaxed(start, goal, record, for_rounding=is_first)

    def relax_from_inside(self, goal: float, *, recorded: bool) -> tuple[Reached, Iterate]:
        """By interior points: the best step, and its control with exact zeros."""
        objective, monitor = self.objective, self.monitor

        def shortfall(value: float, slack: float) -> float:
            # Ten times closer, so that the zeros and the bounds are plain to see.
            return objective.shortfall(objective.bound(value, slack)) / (goal / 10)

        def halts(reached: Reached) -> bool:
            if not recorded:
                monitor.newton_iterations += reached.steps > 0
                return monitor.cancelled()
            monitor.record(
                "relaxation",
                reached.iterate.control,
                value=objective.value(reached.iterate),
                regularised_value=reached.value,
                residual=ALLOWED * reached.breach,
                gap=objective.bound(reached.value, reached.slack).gap,
                newton_steps=int(reached.steps > 0),
                snapshot=None,
            )
            return monitor.exhausted()

        return objective.constrained(objective.penalty.envelope()).solve(shortfall, halts)

    def relax_quietly(self, goal: float, start: Floats | None = None) -> Start:
        """With no rows in the history."""

        def tally(_: RelaxedStep, newton_steps: int) -> bool:
            self.monitor.newton_iterations += newton_steps
            return self.monitor.cancelled()

        return self._relaxed(self.relaxation_start(start), goal, tally, for_rounding=False)[0]

    def _relaxed(
        self,
        start: Start,
        goal: float,
        halts: Callable[[RelaxedStep, int], bool],
        *,
        for_rounding: bool,
    ) -> tuple[Start, bool]:
        """`halts` sees the iterates that mark progress, with the steps since the one before."""
        found, shortfall, counted, halted, is_solved = start, math.inf, 0, False, False
        for step in relax(self.objective, start, goal, for_rounding=for_rounding):
            newton, beta = step.newton, self.objective.penalty.beta
            if step.is_solved or step.shortfall <= shortfall:
                found = Start(newton.iterate, newton.proximal, beta=beta)
                shortfall, is_solved = step.shortfall, step.is_solved
            steps = newton.number + 1 - counted
            is_news = newton.is_centred or step.is_last or newton.number < ROW_EVERY
            if is_news or steps >= ROW_EVERY or self.monitor.cancelled():
                counted, halted = counted + steps, halts(step, steps)
            if halted:
                break
        self.memory.relaxed = found
        return found, is_solved or (shortfall <= self.settings.gap and not halted)

    def _with_states(self, snapshot: Snapshot) -> Snapshot:
        subspace = self.objective.subspace
        return replace(snapshot, states=partial(subspace.states, subspace.size))

    def unpenalised(self) -> Iterate:
        """The solution for β = 0."""
        if self.memory.unpenalised is not None:
            return self.memory.unpenalised
        objective, plain = self.objective, self.objective.penalty.unpenalised()
        # With no curvature at all the problem is ill-posed, and a start need not be exact.
        tolerance = 1e-8 if plain.convexity or objective.gradient_term else 1e-4
        solved = objective.minimise(plain, objective.zero, tolerance, cold=True)
        self.monitor.newton_iterations += solved.newton_steps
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
        is_enough: Callable[[Iterate], bool] = lambda _: False,
    ) -> Outcome:
        """DCA for each γ in turn, or PDA. With `known`, each step can be resumed from.

        A start that `is_enough` stays as it is.
        """
        objective, settings, monitor = self.objective, self.settings, self.monitor
        norm = objective.model.nodes.norm
        stage = "pda" if settings.method == "pda" else "dca"
        forcing = _FORCING if settings.method == "auto" else 0.0
        for index, gamma in enumerate(gammas):
            epsilon = settings.epsilon if stage == "pda" else None
            penalty = objective.penalty.regularised(gamma, epsilon)
            tolerance = settings.tolerance if index == len(gammas) - 1 else STAGE_TOLERANCE
            residual = objective.residual(iterate, penalty.majorant(iterate.control))
            if rounded and index == 0 and not monitor.exhausted():
                u, value = iterate.control, objective.value(iterate)
                monitor.record(
                    "rounding",
                    u,
                    value=value,
                    regularised_value=value,
                    residual=residual,
                    newton_steps=0,
                    snapshot=known and self._with_states(replace(known, control=u, gammas=gammas)),
                )
            if residual <= tolerance or monitor.exhausted():
                continue
            if is_enough(iterate):
                return Outcome(iterate, penalty, converged=True)
            latest = objective.multipliers(iterate, penalty)
            for step in dca(objective, penalty, iterate, tolerance, forcing=forcing):
                iterate, residual, u = step.iterate, step.residual, step.iterate.control
                before, latest = latest, objective.multipliers(iterate, penalty)
                monitor.record(
                    stage,
                    u,
                    value=objective.value(iterate),
                    regularised_value=step.regularised_value,
                    residual=residual,
                    zeta_change=norm(latest.zeta - before.zeta) if latest and before else None,
                    newton_steps=step.newton_steps,
                    snapshot=known
                    and self._with_states(replace(known, control=u, gammas=gammas[index:])),
                )
                if monitor.exhausted() or objective.cancelled():
                    break
            else:
                tolerance = max(tolerance, settings.acceptable)
        return Outcome(iterate, penalty, residual <= tolerance)
