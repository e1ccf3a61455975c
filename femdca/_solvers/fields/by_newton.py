"""A steady linear problem with no constraints, by semismooth Newton steps in a subspace."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.penalty import mixed_nodes, shares_on
from femdca._solvers.bound import Bound
from femdca._solvers.branching import branch
from femdca._solvers.certificate import Floor, Witness, bound_at
from femdca._solvers.exchange import round_by_exchange
from femdca._solvers.fields import newton_relaxing
from femdca._solvers.fields.descent import SHARP, descended, rising_gammas
from femdca._solvers.fields.solver import NEGLIGIBLE, LinearSolver, Outline, Relaxation
from femdca._solvers.incumbent import Rated
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.relaxation import Start, value_and_slack
from femdca._solvers.rounding import FAR, FEW_MIXED, sum_up_rounding
from femdca._solvers.stages import Certified, Relaxed, Stages

# Tuned on the coarse meshes of benchmarks/stress.py, where the first rounding misses the gap.
_MANY_STEPS = 100  # of the relaxation, after which more digits would be dear too
_OTHER_CURVES = 3
_EFFORT = 2.5e6  # PDE solves for an exact exchange, times the unknowns
_STEPS = 500  # of Newton's method, for all controls that are tried
_ROUGH = 1e-4  # DCA's tolerance, until a control has proved to be the best

type Best = Callable[[], Rated[Iterate]]
type Candidate = tuple[Floats, tuple[float, ...]]  # a control, and the γ to descend from it with


@dataclass(frozen=True)
class NewtonSolver(LinearSolver):
    is_resumable: bool = True

    def relax(self, start: Floats | None, *, recorded: bool) -> "_Relaxation":
        stages, resumed = self.stages, self.stages.monitor.snapshot if recorded else None
        if resumed:
            newton_relaxing.relearn(stages)
        found = resumed and newton_relaxing.resumed_start(stages)
        found, is_solved = found or newton_relaxing.start_for(stages, start), True
        if resumed is None or resumed.control is None:
            found, is_solved = newton_relaxing.relaxed(
                stages,
                found,
                stages.settings.relaxation_gap,
                recorded=recorded,
                for_rounding=recorded,
                is_resumable=self.is_resumable,
            )
        return _Relaxation(self, found, is_solved, start, resumed.control if resumed else None)

    def witnessed(self, goal: float, start: Floats | None = None) -> tuple[Witness, Iterate]:
        witness = Witness(self.stages.objective, self._quietly(goal, start))
        found, equation = witness.accurate, self.stages.objective.model.equation
        return witness, replace(found, state=equation.state(found.control, found.state))

    def descend(self, start: Floats | None, gammas: tuple[float, ...] | None) -> Rated[Iterate]:
        newton_relaxing.relearn(self.stages)
        resumable = newton_relaxing.with_states(self.stages.objective, Snapshot())
        return self.descend_with(start, gammas, resumable)

    def outline(self, gap: float) -> Outline:
        objective, relaxed = self.stages.objective, self._quietly(gap)
        on = shares_on(objective.penalty, relaxed.control)
        return Outline(on, objective.model.fit_change(relaxed.state))

    def certify(self, iterate: Iterate) -> Certified:
        """With no more work than the gap needs."""
        objective, settings = self.stages.objective, self.stages.settings

        def will_do(bound: Bound) -> bool:
            return objective.is_within(bound, settings.gap) or self.stages.monitor.cancelled()

        if will_do(bound := bound_at(objective, iterate, iterate)):
            return bound, None
        witness = Witness(objective, self._quietly(settings.relaxation_gap))
        if will_do(bound := bound.tighter(witness.bound(iterate))):
            return bound, None
        # No proof can succeed for a control that a plain rounding beats.
        u = witness.relaxed.control
        u = sum_up_rounding(objective.model.nodes, u, objective.penalty.knee(u))
        rival = objective.value(evaluate(objective.model, u, witness.relaxed))
        self.stages.monitor.saw(rival)
        is_beaten = objective.value(iterate) - rival > settings.gap * bound.possible
        branched = None if is_beaten else branch(witness, iterate, settings.gap)
        return Floor(branched.floor).tighten(objective, bound, iterate) if branched else bound, None

    def _quietly(self, goal: float, start: Floats | None = None) -> Iterate:
        first = newton_relaxing.start_for(self.stages, start)
        return newton_relaxing.relaxed(self.stages, first, goal, recorded=False)[0].iterate


class _Relaxation(Relaxation[Iterate]):
    def __init__(
        self,
        solver: NewtonSolver,
        found: Start,
        is_solved: bool,
        start: Floats | None,
        resumed: Floats | None,
    ) -> None:
        """`start` is the user's control, and `resumed` is where the first descent had got to."""
        stages = solver.stages
        self._stages = (
            stages.sparing() if stages.monitor.newton_iterations > _MANY_STEPS else stages
        )
        self._objective, self._settings, self._solver = (
            stages.objective,
            self._stages.settings,
            solver,
        )
        self._found, self._is_solved, self._start, self._resumed = found, is_solved, start, resumed
        self._witness = Witness(stages.objective, found.iterate)
        self._branched: Floor | None = None

    def designs(self, best: Best) -> Iterator[Rated[Iterate]]:
        objective, settings = self._objective, self._settings
        yield self._first()
        last = objective.subspace.steps + _STEPS
        if not (settings.is_trial and self._bound(best()).gap <= FAR):
            self._sharpen(best())
            if self.is_within_gap(best()):
                return
            yield from (self._tried(u) for u in self._other_roundings())
        weaker, far = self._weaker_controls(), max(settings.gap, FAR)
        # The first two gain nearly all that there is to gain where only the cost's gap is wide.
        cost_gap = math.inf if settings.is_trial else max(settings.gap * objective.leeway, FAR)
        for candidates, most in ((islice(weaker, 2), cost_gap), (weaker, math.inf)):
            while (bound := self._bound(best())).gap > far or bound.cost_gap > most:
                if objective.subspace.steps >= last or not (candidate := next(candidates, None)):
                    break
                yield self._tried(*candidate)
        if settings.is_trial:
            return
        yield self.polished(best()) or best()
        self._sharpen(best())
        if self.is_within_gap(best()) or self._stages.monitor.cancelled():
            return
        if branched := branch(self._witness, best().design, settings.gap):
            self._branched = Floor(branched.floor)
            if branched.better is not None and not self.is_within_gap(best()):
                yield self._tried(branched.better)

    def polished(self, best: Rated[Iterate]) -> Rated[Iterate] | None:
        if best.tolerance <= self._settings.tolerance or best.design is self._objective.zero:
            return None
        found = descended(self._hurried(self._settings.tolerance), best.design)
        if not (found.converged or self._stages.monitor.exhausted()):
            found = descended(self._stages.sparing(), found.design)
        return replace(found, tolerance=self._settings.tolerance)

    def is_within_gap(self, design: Rated[Iterate]) -> bool:
        return self._objective.is_within(self._bound(design), self._settings.gap)

    def certified(self, iterate: Iterate) -> Certified:
        bound = self._witness.bound_for(iterate, self._settings.gap)
        if self._branched is not None:
            bound = self._branched.tighten(self._objective, bound, iterate)
        return bound, None

    def is_solved(self, bound: Bound | None) -> bool:
        assert bound is not None
        return self._is_solved or self._witness.own_slack <= NEGLIGIBLE * bound.slack

    def summary(self) -> Relaxed:
        return Relaxed.of(self._objective, self._witness.relaxed)

    def _bound(self, design: Rated[Iterate]) -> Bound:
        bound, _ = self.certified(design.design)
        assert bound is not None
        return bound

    def _first(self) -> Rated[Iterate]:
        objective, settings, relaxed = self._objective, self._settings, self._found.iterate
        u, resumable = self._resumed, None
        if u is None:
            knee = objective.penalty.knee(relaxed.control)
            u = sum_up_rounding(objective.model.nodes, relaxed.control, knee)
        if self._is_solved and self._solver.is_resumable:
            known = Snapshot(None, (), relaxed.control, relaxed.dual, self._found.proximal)
            resumable = newton_relaxing.with_states(objective, known)
        # Where digits are dear and not asked for, a rounding that is within the gap stays.
        is_sparing = settings.acceptable and settings.tolerance == settings.dear_tolerance

        def is_enough(iterate: Iterate, steps: int) -> bool:
            return bool(is_sparing) and not steps and self.is_within_gap(Rated(iterate, 0.0, 0.0))

        return descended(
            self._stages,
            evaluate(objective.model, u, relaxed),
            resumable=resumable,
            is_rounding=self._resumed is None,
            is_enough=is_enough,
        )

    def _sharpen(self, best: Rated[Iterate]) -> None:
        """The bound, if the relaxation's own gap is a fair part of the whole."""
        objective, relaxed = self._objective, self._found.iterate
        whole = objective.shortfall(self._bound(best))
        mismatch = objective.model.norm(relaxed.state - relaxed.dual)
        own = objective.shortfall(objective.bound(*value_and_slack(objective, relaxed, mismatch)))
        if own > 0.1 * whole:
            goal = max(0.02 * whole, self._settings.relaxation_gap / 10)
            self._found, _ = newton_relaxing.relaxed(self._stages, self._found, goal, recorded=True)
            self._witness = Witness(objective, self._found.iterate)

    def _hurried(self, tolerance: float) -> Stages:
        """For one descent, which may take a part of all steps."""
        objective = self._objective
        last = objective.subspace.steps + _STEPS / 4
        hurried = replace(
            objective, cancelled=lambda: objective.cancelled() or objective.subspace.steps > last
        )
        return replace(self._stages, objective=hurried).with_settings(tolerance=tolerance)

    def _tried(self, u: Floats, gammas: tuple[float, ...] = SHARP) -> Rated[Iterate]:
        iterate = evaluate(self._objective.model, u, self._witness.relaxed)
        rough = self._hurried(max(self._settings.tolerance, _ROUGH))
        return replace(descended(rough, iterate, gammas, is_rounding=True), tolerance=math.inf)

    def _other_roundings(self) -> Iterator[Floats]:
        objective, relaxed = self._objective, self._witness.relaxed
        model, u = objective.model, relaxed.control
        mixed = count(model.comm, mixed_nodes(objective.penalty, u))
        if mixed > FEW_MIXED:
            for curve in range(1, 1 + _OTHER_CURVES):
                yield sum_up_rounding(model.nodes, u, objective.penalty.knee(u), curve)
        elif mixed:
            solves = _EFFORT / max(model.comm.allreduce(len(relaxed.state)), 1)
            yield round_by_exchange(objective, self._witness.accurate, solves)

    def _weaker_controls(self) -> Iterator[Candidate]:
        """Where one node at κ does far too much, the best control lies below κ: let DCA find it."""
        objective, relaxed = self._objective, self._witness.relaxed.control
        if self._start is not None:
            yield self._start, SHARP
        yield relaxed, SHARP
        for share in (1 / 4, 1 / 16):
            knee = share * objective.penalty.knee(relaxed)
            yield sum_up_rounding(objective.model.nodes, relaxed, knee), SHARP
        yield NewtonSolver(self._hurried(_ROUGH)).unpenalised().control, SHARP
        yield relaxed, rising_gammas(self._stages, relaxed)
