"""What `auto` tries where its first rounding misses the gap, as on a mesh that is coarse."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.penalty import mixed_nodes
from femdca._solvers.bound import Bound, beats
from femdca._solvers.branching import branch
from femdca._solvers.certificate import Witness
from femdca._solvers.exchange import round_by_exchange
from femdca._solvers.iterate import evaluate
from femdca._solvers.relaxation import Start, value_and_slack
from femdca._solvers.rounding import FAR, FEW_MIXED, sum_up_rounding
from femdca._solvers.stages import SHARP, Outcome, Relaxed, Stages

_OTHER_CURVES = 3
_EFFORT = 2.5e6  # PDE solves for an exact exchange, times the unknowns
_STEPS = 500  # of Newton's method, for all controls that are tried
_ROUGH = 1e-4  # DCA's tolerance, until a control has proved to be the best

type Candidate = tuple[Floats, tuple[float, ...]]  # a control, and the γ to descend from it with


def bounded(stages: Stages, outcome: Outcome, witness: Witness) -> Outcome:
    bound = witness.bound_for(outcome.iterate, stages.settings.gap)
    return replace(outcome, bound=bound, relaxed=Relaxed.of(stages.objective, witness.relaxed))


class Improver:
    """Keeps the best outcome, and the relaxation's solution that bounds it."""

    def __init__(self, stages: Stages, best: Outcome, found: Start, witness: Witness) -> None:
        self._stages, self._objective, self._settings = stages, stages.objective, stages.settings
        self._best, self._found, self.witness = best, found, witness
        self._is_rough, self._steps_before = False, stages.objective.subspace.steps

    def improved(self, start: Floats | None) -> Outcome:
        """`start` is the user's control."""
        objective, settings = self._objective, self._settings
        is_brief = settings.is_trial and self._bound.gap <= FAR
        roundings = iter(()) if is_brief else self._other_roundings()
        if not is_brief:
            self._sharpen_the_bound()
        while not self._is_done and (candidate := next(roundings, None)):
            self._offer(*candidate)
        weaker, far = self._weaker_controls(start), max(settings.gap, FAR)
        # The first two gain nearly all that there is to gain where only the cost's gap is wide.
        cost_gap = math.inf if settings.is_trial else max(settings.gap * objective.leeway, FAR)
        for candidates, most in ((islice(weaker, 2), cost_gap), (weaker, math.inf)):
            while (self._bound.gap > far or self._bound.cost_gap > most) and not self._is_done:
                if self._is_spent or (candidate := next(candidates, None)) is None:
                    break
                self._offer(*candidate)
        self._finish()
        if objective.value(self._best.iterate) > 0:
            nothing = replace(self._best, iterate=objective.zero)
            self._best = bounded(self._stages, nothing, self.witness)
        if not settings.is_trial:
            self._sharpen_the_bound()
            self._branch()
        return self._best

    @property
    def _bound(self) -> Bound:
        assert self._best.bound is not None
        return self._best.bound

    @property
    def _is_done(self) -> bool:
        is_within = self._objective.is_within(self._bound, self._settings.gap)
        return is_within or self._stages.monitor.exhausted()

    def _sharpen_the_bound(self) -> None:
        """If the relaxation's own gap is a fair part of the whole."""
        whole = self._objective.shortfall(self._bound)
        objective, relaxed = self._objective, self._found.iterate
        mismatch = objective.model.norm(relaxed.state - relaxed.dual)
        own = objective.shortfall(objective.bound(*value_and_slack(objective, relaxed, mismatch)))
        if self._is_done or own <= 0.1 * whole:
            return
        goal = max(0.02 * whole, self._settings.relaxation_gap / 10)
        self._found, _ = self._stages.relax(self._found, goal, is_first=False)
        self.witness = Witness(self._objective, self._found.iterate)
        self._best = bounded(self._stages, self._best, self.witness)

    @property
    def _is_spent(self) -> bool:
        return self._objective.subspace.steps - self._steps_before >= _STEPS

    def _hurried(self, tolerance: float) -> Stages:
        """For one descent, which may take a part of all steps."""
        objective = self._objective
        last = objective.subspace.steps + _STEPS / 4
        hurried = replace(
            objective, cancelled=lambda: objective.cancelled() or objective.subspace.steps > last
        )
        settings = replace(self._settings, tolerance=tolerance)
        return replace(self._stages, objective=hurried, settings=settings)

    def _offer(self, u: Floats, gammas: tuple[float, ...]) -> None:
        stages, objective = self._stages, self._objective
        iterate = evaluate(objective.model, u, self.witness.relaxed)
        rough = max(self._settings.tolerance, _ROUGH)
        other = self._hurried(rough).descend(iterate, gammas, None, rounded=True)
        if beats(objective.value(other.iterate), objective.value(self._best.iterate)):
            self._best, self._is_rough = bounded(stages, other, self.witness), True

    def _finish(self) -> None:
        if self._is_rough:
            finished = self._hurried(self._settings.tolerance).descend(
                self._best.iterate, SHARP, None
            )
            if not (finished.converged or self._stages.monitor.exhausted()):
                finished = self._stages.sparing().descend(finished.iterate, SHARP, None)
            self._best, self._is_rough = bounded(self._stages, finished, self.witness), False

    def _branch(self) -> None:
        if self._objective.is_within(self._bound, self._settings.gap):
            return
        if self._stages.monitor.cancelled():
            return
        if branched := branch(self.witness, self._best.iterate, self._settings.gap):
            if branched.better is not None and not self._is_done:
                self._offer(branched.better, SHARP)
                self._finish()
            bound = branched.tighten(self._objective, self._bound, self._best.iterate)
            self._best = replace(self._best, bound=bound)

    def _other_roundings(self) -> Iterator[Candidate]:
        objective, relaxed = self._objective, self.witness.relaxed
        model, u = objective.model, relaxed.control
        mixed = count(model.comm, mixed_nodes(objective.penalty, u))
        if mixed > FEW_MIXED:
            for curve in range(1, 1 + _OTHER_CURVES):
                yield sum_up_rounding(model.nodes, u, objective.penalty.knee(u), curve), SHARP
        elif mixed:
            solves = _EFFORT / max(model.comm.allreduce(len(relaxed.state)), 1)
            yield round_by_exchange(objective, self.witness.accurate, solves), SHARP

    def _weaker_controls(self, start: Floats | None) -> Iterator[Candidate]:
        """Where one node at κ does far too much, the best control lies below κ: let DCA find it."""
        stages, objective, relaxed = self._stages, self._objective, self.witness.relaxed.control
        if start is not None:
            yield start, SHARP
        yield relaxed, SHARP
        for share in (1 / 4, 1 / 16):
            knee = share * objective.penalty.knee(relaxed)
            yield sum_up_rounding(objective.model.nodes, relaxed, knee), SHARP
        yield self._hurried(_ROUGH).unpenalised().control, SHARP
        yield relaxed, stages.rising_gammas(relaxed)
