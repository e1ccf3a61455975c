"""y₀ in time: what the state does without a control."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from femdca._arrays import Floats
from femdca._assembly.system import StateSystem
from femdca._errors import InputError, SolverError
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import LinearSolver
from femdca._parallel import count
from femdca._problem import steady_equation
from femdca._problem.assembled import Ingredients
from femdca._problem.horizon import Horizon
from femdca._problem.nonlinear_equation import NonlinearEquation, failure
from femdca._problem.nonlinear_steps import NonlinearSteps
from femdca._statement import regions
from femdca._statement.by_region import at_nodes, by_region
from femdca._statement.clock import Clock

_KEY = "time.initial"


def initial_state(given: Ingredients, initial: Any, volumes: Floats) -> Floats:
    """At all owned nodes. Those that a Dirichlet condition fixes take its value at t = 0."""
    system, mesh = given.system, given.grouped.mesh
    if isinstance(initial, str) and initial.strip().lower() == "steady":
        try:
            if system.nonlinearity is not None:
                return NonlinearEquation(system, given.overrides, volumes, many_solves=False).origin
            copy = replace(system, matrix=system.matrix.copy())
            return steady_equation.set_up(
                copy, given.overrides, volumes, many_solves=False
            ).states.at_zero
        except InputError as error:
            if error.key != "boundary":
                raise
            raise InputError(f'cannot be "steady": {error.reason}', _KEY) from error
    data = by_region(given.grouped, initial, regions.everywhere(mesh), _KEY, Clock(mesh))
    data[0].require_finite(values := at_nodes(data, system.space, 1.0))
    if system.drive is not None:
        values = np.where(system.drive.scale > 0, system.drive.values(), values)
    return np.where(system.free, values, system.lifting())


def states(
    system: StateSystem,
    horizon: Horizon,
    first: Floats,
    left: Matrix,
    right: Matrix,
    solver: LinearSolver,
    nonlinear: NonlinearSteps | None,
) -> Floats:
    """A row for each time, which take no memory if nothing moves.

    `left` and `right` are the matrices of a step on all nodes.
    """
    steps, clock, free = horizon.steps, horizon.clock, system.free
    if not clock.readers and _is_at_rest(system, first):
        return np.broadcast_to(first, (steps.count + 1, len(first)))
    rows, times, load_times = np.empty((steps.count + 1, len(first))), steps.times, steps.load_times
    rows[0] = first
    for k in steps.walk("state without control"):
        clock.set(times[k], for_forms=False)
        rows[k] = system.lifting()
        held = system.drive.scale * system.drive.values() if system.drive else None
        clock.set(load_times[k - 1])
        load = system.load()
        if system.drive is not None and held is not None:
            load = np.where(system.drive.scale > 0, held, load)
        load = right @ rows[k - 1] + steps.length * load - left @ rows[k]
        # Solving for the change keeps a large base level from drowning it.
        before = rows[k - 1, free]
        rows[k, free], load = before, solver.residual(load[free], before)
        rows[k, free] += (
            solver.solve(load) if nonlinear is None else _change(nonlinear, rows, k, load)
        )
    return rows


def _change(equation: NonlinearSteps, rows: Floats, k: int, load: Floats) -> Floats:
    steps, zero = equation.steps, np.zeros_like(load)
    if steps.implicit < 1:
        load = load - (1 - steps.implicit) * equation.term(k - 1, rows[k - 1])
    try:
        return equation.solved(k, rows[k], zero, load, equation.residual(k, rows[k], zero, load))
    except SolverError as error:
        told = failure(error, equation.system, partial(equation.whole, rows[k]))
        assert equation.system.nonlinearity is not None
        raise InputError(
            f"no state without control was found at t = {steps.times[k]:.6g}: {told}. It may run "
            "away by then. Check the term's sign (it stands on the left, as a loss) and the "
            "initial state, or use more steps.",
            equation.system.nonlinearity.key,
        ) from None


def _is_at_rest(system: StateSystem, y: Floats) -> bool:
    matrix = Matrix(system.matrix)
    imbalance = (matrix @ y - system.load())[system.free]
    if system.nonlinearity is not None:
        imbalance += np.nan if system.nonlinearity.uses_time else system.term(y)
    noise = 1e-14 * np.abs(matrix.diagonal() * y)[system.free]
    return not count(matrix.comm, ~(np.abs(imbalance) <= noise))
