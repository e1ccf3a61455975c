"""Runs a method on a problem and gathers what it found."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import numpy as np

from femdca import _stack
from femdca._core import verdict
from femdca._core.options import Options, control_values
from femdca._core.problem import Problem
from femdca._core.solution import Certificate, Solution
from femdca._core.support import find_beta
from femdca._errors import InputError
from femdca._fem.data import Data
from femdca._parallel import count, largest, single_threaded
from femdca._penalties.envelope import is_mixed_region, mixed_nodes
from femdca._penalties.regularised import Huber
from femdca._solvers.certificate import beta_max
from femdca._solvers.journal import Journal
from femdca._solvers.methods import certify, outcome_of
from femdca._solvers.model import evaluate, integral
from femdca._solvers.multipliers import multipliers
from femdca._solvers.objective import Objective
from femdca._solvers.run import Memory, Outcome, Run, Settings


class Checkpoints(Protocol):
    def restore(self, problem: Problem, settings: Settings, journal: Journal) -> None:
        """Begin a run: fill the journal from the stored checkpoint if one is to be resumed."""

    def save_if_due(self, journal: Journal) -> None: ...

    def save(self, journal: Journal) -> None: ...


def objective_of(problem: Problem, cancelled: Callable[[], bool] = lambda: False) -> Objective:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}.", "problem")
    model = problem._discretization.model
    return Objective(model, problem._cost(), problem._gain, problem._stiffness, cancelled)


@dataclass
class Runner[S: Solution]:
    """Solves problems that share a discretisation, each one warm-started by those before."""

    kind: type[S]
    memory: Memory = field(default_factory=Memory)
    interrupted: bool = False

    def solve(
        self, problem: Problem, options: Options, checkpoints: Checkpoints | None = None
    ) -> S:
        objective = objective_of(problem)
        if problem.support is None:
            return self._solve(problem, options, checkpoints)
        if options.settings().method == "pda":
            raise InputError(
                '"pda" has no exact zeros, so no support. Use "auto" or "dca".', "method"
            )
        return find_beta(
            lambda beta: self._solve(problem.replace(beta=beta), options, checkpoints),
            problem.support,
            beta_max(objective),
        )

    def _solve(self, problem: Problem, options: Options, checkpoints: Checkpoints | None) -> S:
        run, solves = self._prepare(problem, options), problem._discretization.model.solver.solves
        if run.settings.method == "pda" and math.isinf(problem.p):
            raise InputError('"pda" needs a finite p. Use "auto" or "dca".', "method")
        with single_threaded(run.journal.comm):
            start = options.start_control(problem, run.settings.method)
            if checkpoints is not None:
                checkpoints.restore(problem, run.settings, run.journal)
                run.journal.save = checkpoints.save_if_due
            outcome = outcome_of(run, start)
            self.interrupted = run.journal.interrupted
            if checkpoints is not None and verdict.status(run, outcome) == "not_converged":
                checkpoints.save(run.journal)
            solves = problem._discretization.model.solver.solves - solves
            return self.kind(**_found(problem, run, outcome), pde_solves=solves)

    def certify(self, problem: Problem, control: Data, gap: float) -> Certificate:
        run = self._prepare(problem, Options(gap=gap))
        objective, at_zero = run.objective, problem._discretization.cost_at_zero
        if objective.stiffness is not None:
            raise InputError("there is no certificate with a gradient term.", "gradient")
        if problem.beta is None:
            raise InputError(
                "a certificate needs `beta`: use problem.replace(beta=...).", "support"
            )
        given = control_values(problem, control, "control")
        u, comm = np.clip(given, problem._lower, problem._upper), objective.model.comm
        if largest(comm, np.abs(given - u)) > 1e-12 * largest(comm, np.abs(given)):
            raise InputError(
                f"breaks its bounds at {count(comm, given != u)} nodes. Clip it to them first.",
                "control",
            )
        with single_threaded(comm):
            iterate = evaluate(objective.model, u, objective.zero)
            bound = certify(run, iterate)
            value = objective.value(iterate)
        return Certificate(at_zero + value, at_zero, at_zero + bound.floor, bound.gap)

    def _prepare(self, problem: Problem, options: Options) -> Run:
        model = objective_of(problem).model
        comm, settings = model.comm, options.settings(model.comm.allreduce(len(model.weights)))
        at_zero = problem._discretization.cost_at_zero
        journal = Journal(comm, at_zero, options.max_iterations, options.progress, options.stop)
        journal.started -= problem._setup_seconds
        return Run(objective_of(problem, journal.cancelled), settings, journal, self.memory)


def _found(problem: Problem, run: Run, outcome: Outcome) -> dict[str, Any]:
    """The arguments of a `Solution`."""
    space, objective, journal = problem._discretization, run.objective, run.journal
    model, cost, iterate, bound = objective.model, objective.cost, outcome.iterate, outcome.bound
    comm, u, at_zero = model.comm, iterate.control, space.cost_at_zero
    nodal = {"control": u, "active": np.sign(u) * ((u <= cost.lower) | (u >= cost.upper))}
    control_measure, notes = integral(model, np.ones_like(u)), verdict.stuck_at_zero(run, outcome)
    nodes, delta, mixed_measure = comm.allreduce(len(u)), None, None
    if isinstance(outcome.penalty, Huber):
        nodal |= vars(multipliers(objective, outcome.penalty, iterate))
        delta = nodal.pop("delta")
    notes += verdict.too_coarse(run, outcome)
    relaxed = outcome.relaxed
    if relaxed is not None:
        mixed = mixed_nodes(cost, relaxed.control).astype(float)
        nodal |= {"relaxed_control": relaxed.control, "mixed": mixed}
        mixed_measure = integral(model, mixed)
        if is_mixed_region(count(comm, mixed), nodes) and outcome.converged and count(comm, u):
            notes.append(verdict.mixed_region(mixed_measure / control_measure))
    critical, topology = beta_max(objective), space.mesh.topology
    solver = asdict(run.settings) | {"max_iterations": journal.max_iterations}
    del solver["acceptable"], solver["relaxation_gap"]
    return {name: space.control_function(name, values) for name, values in nodal.items()} | {
        "state": space.state_function(iterate.state),
        "adjoint": space.adjoint_function(iterate.adjoint),
        "target": space.target,
        "_regions": space.region_indicators,
        "status": verdict.status(run, outcome),
        "message": verdict.sentence(run, outcome, critical),
        "notes": tuple(notes),
        "method": run.settings.method,
        "cost": at_zero + objective.value(iterate),
        "cost_at_zero": at_zero,
        "lower_bound": bound and at_zero + bound.floor,
        "gap": bound and bound.gap,
        "residual": objective.residual(iterate, outcome.penalty.majorant(u)),
        "tracking_error": max(2 * (at_zero + model.tracking_change(iterate.state)), 0.0) ** 0.5,
        "beta": cost.beta,
        "beta_max": critical,
        "delta": delta,
        "control_dofs": nodes,
        "zero_count": count(comm, u == 0),
        "cells": topology.index_map(topology.dim).size_global,
        "domain_measure": space.domain_measure,
        "control_measure": control_measure,
        "support_measure": integral(model, (u != 0).astype(float)),
        "mixed_measure": mixed_measure,
        "dca_iterations": sum(row.stage == "dca" for row in journal.history),
        "newton_iterations": journal.newton_iterations,
        "seconds": journal.seconds,
        "ranks": comm.size,
        "problem": problem._described(solver=solver),
        "versions": _stack.versions(),
        "history": tuple(journal.history),
    }
