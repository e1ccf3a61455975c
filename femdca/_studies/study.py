"""Solves problems that share a discretisation, each one warm-started by those before."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from femdca._errors import InputError
from femdca._parallel import count, largest, single_threaded
from femdca._problem.problem import Parts, Problem, parts_of
from femdca._results.result import Certificate, Result
from femdca._solvers.methods import certify, outcome_of
from femdca._solvers.monitor import Monitor
from femdca._solvers.stages import Memory, Stages
from femdca._statement.data import Data
from femdca._storage.checkpoint import CheckpointFile
from femdca._studies import advice, beta_guess, verdict
from femdca._studies.options import Options
from femdca._studies.report import result_of
from femdca._studies.search import MOST_ACTUATORS, Search
from femdca._studies.starts import control_values, within_bounds


@dataclass
class Study:
    checkpoints: CheckpointFile | None = None
    memory: Memory = field(default_factory=Memory)
    is_rough: bool = False  # whether every solve is a mere trial
    spent: float = 0.0  # the seconds of the time limit that went to other meshes
    halted: str | None = None  # why the last solve was cut short, if it was
    interrupted: bool = False  # whether the user did that

    def solve(self, problem: Problem, options: Options) -> Result:
        parts = parts_of(problem)
        require_cost(parts)
        options.require_suited(parts.spec.arguments)
        if problem.support is None and problem.rms_error is None:
            return self._solve(parts, options)
        best = self._searched(problem, options)
        if self.halted and self.checkpoints and not self.checkpoints.is_frozen:
            # The checkpoint holds the last trial, which need not be the best.
            at_once = replace(options, start=best, stop=lambda: True, progress=None)
            Study(self.checkpoints)._solve(_trial_of(problem, best), at_once, is_trial=True)
        return best

    def _searched(self, problem: Problem, options: Options) -> Result:
        parts, method = parts_of(problem), options.settings().method
        if parts.cost.count is not None:
            return self._fewest(problem, options, parts.cost.count.most)

        def solve(beta: float, spent: float, is_trial: bool) -> Result:
            return self._tried(problem, {"beta": beta}, options, spent, is_trial=is_trial)

        objective, search = parts.objective(), Search(solve, lambda: self.halted)
        beta = (
            objective.beta_max if objective.admits_zero else search.balanced_beta(parts.penalty.q)
        )
        can_guess = method == "auto" and objective.gradient_term is None and beta
        aim = problem.support or problem.rms_error
        is_open = not (self.halted or search.is_beyond_reach(problem.support, problem.rms_error))
        if can_guess and aim and is_open and self._guess_beta(problem, options, search, beta):
            options = replace(options, stop=lambda: True)
        if problem.support is not None:
            return search.for_support(problem.support, beta)
        return search.for_error(problem.rms_error or 0.0, beta)

    def _guess_beta(self, problem: Problem, options: Options, search: Search, beta: float) -> bool:
        """Give the search its guess; say whether the user has asked to stop."""
        parts = parts_of(problem)
        first, space = (
            self.stages(parts, options, sum(r.seconds for r in search.seen)),
            parts.discretization,
        )
        solves_before = space.solves

        def stages_at(position: float) -> Stages:
            penalty = replace(parts.penalty, beta=beta * math.exp(position))
            return replace(first, objective=replace(first.objective, penalty=penalty))

        if problem.support is not None:
            miss = beta_guess.too_wide(problem.support)
        else:
            wanted = problem.rms_error or 0.0
            miss = beta_guess.too_close(wanted * parts.discretization.weight**0.5)
        with single_threaded(first.monitor.comm):
            search.guess = beta_guess.guess_beta(stages_at, miss)
        search.seconds, search.pde_solves = first.monitor.seconds, space.solves - solves_before
        search.newton_iterations = first.monitor.newton_iterations
        return first.monitor.was_stopped

    def _fewest(self, problem: Problem, options: Options, most: int) -> Result:
        parts, wanted = parts_of(problem), problem.rms_error or 0.0
        if parts.spec.actuators and parts.spec.actuators.count is None:
            most = min(most, MOST_ACTUATORS)
        # Where the control is free of charge, a cost above this means too large an error.
        is_free = not (problem.alpha or problem.beta)
        enough = wanted**2 * parts.discretization.weight / 2 if is_free else math.inf

        def solve(count: int, spent: float, is_trial: bool) -> Result:
            changes = {"is_trial": is_trial, "enough": enough if count < most else math.inf}
            return self._tried(problem, {"count": count}, options, spent, **changes)

        fewest = min(1 - parts.objective().admits_zero, most)
        return Search(solve, lambda: self.halted).for_count(wanted, fewest, most, enough)

    def certify(self, problem: Problem, control: Data | Result, gap: float) -> Certificate:
        parts = parts_of(problem)
        require_cost(parts)
        stages = self.stages(parts, Options(gap=gap))
        objective, at_zero = stages.objective, parts.cost_at_zero
        if objective.gradient_term is not None:
            raise InputError("there is no certificate with a gradient term.", "gradient")
        if problem.beta is None:
            raise InputError(
                "a certificate needs `beta`: use problem.replace(beta=...).", "support"
            )
        given = control_values(parts, control, "control")
        u, comm = within_bounds(parts, given), objective.model.comm
        if largest(comm, np.abs(given - u)) > 1e-12 * largest(comm, np.abs(given)):
            raise InputError(
                f"breaks its bounds at {count(comm, given != u)} nodes. Clip it to them first.",
                "control",
            )
        with single_threaded(comm):
            if (iterate := objective.evaluate(u)) is None:
                raise InputError("has no state that Newton's method finds. Weaken it.", "control")
            if objective.breach(iterate) > 1:
                raise InputError("breaks the limits or the total, so it has no gap.", "control")
            outcome, value = certify(stages, iterate), objective.value(iterate)
        for note in advice.on_the_bound(outcome):
            warnings.warn(note, stacklevel=3)
        bound = outcome.bound or objective.bound(value, math.inf)
        least = max(at_zero + min(bound.floor, value), at_zero + objective.least_value)
        return Certificate(at_zero + value, at_zero, least, bound.gap)

    def _tried(
        self, problem: Problem, trial: dict[str, Any], options: Options, spent: float, **more: Any
    ) -> Result:
        """One solve of a search. Halted, it goes at once to its checkpoint or to its start."""
        result = self._solve(parts_of(problem.replace(**trial)), options, spent, **more)
        if self.halted and self.checkpoints and (ahead := self.checkpoints.pending()):
            parts = parts_of(problem.replace(**{key: ahead[key] for key in trial}))
            self.checkpoints.is_frozen = True
        elif self.halted and isinstance(options.start, Result):
            parts = _trial_of(problem, options.start)
        else:
            return result
        return self._solve(parts, options, spent + result.seconds, **more)

    def _solve(self, parts: Parts, options: Options, spent: float = 0.0, **changes: Any) -> Result:
        """`changes` are to the settings."""
        stages, space = self.stages(parts, options, spent), parts.discretization
        changes |= {"is_trial": True} if self.is_rough else {}
        stages = stages.with_settings(**changes)
        monitor, solves_before = stages.monitor, space.solves
        with single_threaded(monitor.comm):
            start = options.start_control(parts, stages.settings.method)
            if self.checkpoints is not None:
                self.checkpoints.restore(
                    parts.penalty.beta,
                    parts.cost.count.most if parts.cost.count else None,
                    stages.settings,
                    monitor,
                )
                monitor.save = self.checkpoints.save_if_due
            if monitor.best is None and (design := options.start_design(parts)) is not None:
                monitor.best = design.copy
            outcome = outcome_of(stages, start)
            self.note_halt(stages)
            if self.checkpoints and (self.halted or verdict.is_unfinished(stages, outcome)):
                self.checkpoints.save(monitor)
            monitor.close()
            return result_of(parts, stages, outcome, space.solves - solves_before)

    def note_halt(self, stages: Stages) -> None:
        self.interrupted = stages.monitor.was_stopped
        self.halted = verdict.why_unfinished(stages) if stages.monitor.interrupted else None

    def stages(self, parts: Parts, options: Options, spent: float = 0.0) -> Stages:
        """`spent` seconds of the time limit are gone already."""
        nodes, at_zero = parts.discretization.model.nodes, parts.cost_at_zero
        comm, settings = nodes.comm, options.settings(nodes.comm.allreduce(len(nodes.weights)))
        monitor = Monitor(
            comm, at_zero, int(options.max_iterations), options.progress, options.stop
        )
        monitor.started -= parts.setup_seconds
        monitor.earlier = -spent - self.spent
        if options.time_limit is not None:
            monitor.time_limit = float(options.time_limit)
        leeway = (
            max(verdict.COST_GAP / settings.gap, 1.0) if settings.method == "auto" else math.inf
        )
        objective = replace(
            parts.objective(),
            cancelled=monitor.cancelled,
            leeway=leeway,
            subspaces=self.memory.subspaces,
        )
        return Stages(objective, settings, monitor, self.memory)


def require_cost(parts: Parts) -> None:
    if parts.spec.lacking:
        raise InputError(*parts.spec.lacking)


def _trial_of(problem: Problem, result: Result) -> Parts:
    """The solve of a search at the β or the count of a result."""
    if (count := parts_of(problem).cost.count) is None:
        return parts_of(problem.replace(beta=result.beta))
    return parts_of(problem.replace(count=min(result.actuator_count, count.most)))
