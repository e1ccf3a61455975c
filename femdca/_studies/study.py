"""Solves problems that share a discretisation, each one warm-started by those before."""

import math
from dataclasses import dataclass, field

import numpy as np

from femdca._errors import InputError
from femdca._parallel import count, largest, single_threaded
from femdca._problem.problem import Parts, Problem, parts_of
from femdca._results.result import Certificate, Result
from femdca._solvers.iterate import evaluate
from femdca._solvers.journal import Journal
from femdca._solvers.methods import outcome_of
from femdca._solvers.stages import Memory, Stages
from femdca._statement.data import Data
from femdca._storage.checkpoint import CheckpointFile
from femdca._studies import verdict
from femdca._studies.options import Options, control_values
from femdca._studies.report import result_of
from femdca._studies.search import find_beta


@dataclass
class Study:
    checkpoints: CheckpointFile | None = None
    memory: Memory = field(default_factory=Memory)
    interrupted: bool = False

    def solve(self, problem: Problem, options: Options) -> Result:
        parts = parts_of(problem)
        if problem.support is None:
            return self._solve(parts, options)
        if options.settings().method == "pda":
            raise InputError(
                '"pda" has no exact zeros, so no support. Use "auto" or "dca".', "method"
            )
        return find_beta(
            lambda beta: self._solve(parts_of(problem.replace(beta=beta)), options),
            problem.support,
            parts.objective().beta_max,
        )

    def certify(self, problem: Problem, control: Data, gap: float) -> Certificate:
        parts = parts_of(problem)
        stages, penalty = self._stages(parts, Options(gap=gap)), parts.penalty
        objective, at_zero = stages.objective, parts.discretization.cost_at_zero
        if objective.gradient_term is not None:
            raise InputError("there is no certificate with a gradient term.", "gradient")
        if problem.beta is None:
            raise InputError(
                "a certificate needs `beta`: use problem.replace(beta=...).", "support"
            )
        given = control_values(parts, control, "control")
        u, comm = np.clip(given, penalty.lower, penalty.upper), objective.model.comm
        if largest(comm, np.abs(given - u)) > 1e-12 * largest(comm, np.abs(given)):
            raise InputError(
                f"breaks its bounds at {count(comm, given != u)} nodes. Clip it to them first.",
                "control",
            )
        with single_threaded(comm):
            iterate = evaluate(objective.model, u, objective.zero)
            bound = stages.certify(iterate)
            value = objective.value(iterate)
        return Certificate(at_zero + value, at_zero, at_zero + bound.floor, bound.gap)

    def _solve(self, parts: Parts, options: Options) -> Result:
        stages, solver = self._stages(parts, options), parts.discretization.solver
        journal, solves_before = stages.journal, solver.solves
        if stages.settings.method == "pda" and math.isinf(parts.penalty.p):
            raise InputError('"pda" needs a finite p. Use "auto" or "dca".', "method")
        with single_threaded(journal.comm):
            start = options.start_control(parts, stages.settings.method)
            if self.checkpoints is not None:
                self.checkpoints.restore(parts.penalty.beta, stages.settings, journal)
                journal.save = self.checkpoints.save_if_due
            outcome = outcome_of(stages, start)
            self.interrupted = journal.interrupted
            if self.checkpoints and verdict.status(stages, outcome) == "not_converged":
                self.checkpoints.save(journal)
            return result_of(parts, stages, outcome, solver.solves - solves_before)

    def _stages(self, parts: Parts, options: Options) -> Stages:
        nodes, at_zero = parts.discretization.model.nodes, parts.discretization.cost_at_zero
        comm, settings = nodes.comm, options.settings(nodes.comm.allreduce(len(nodes.weights)))
        journal = Journal(comm, at_zero, options.max_iterations, options.progress, options.stop)
        journal.started -= parts.setup_seconds
        return Stages(parts.objective(journal.cancelled), settings, journal, self.memory)
