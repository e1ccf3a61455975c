"""Poses the model of a problem in time."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Mask
from femdca._assembly.control_field import ControlField
from femdca._assembly.sensors import Stations
from femdca._assembly.states import States
from femdca._assembly.system import StateSystem
from femdca._errors import InputError
from femdca._linalg.lagged import LaggedSolver
from femdca._linalg.matrix import Matrix, combined, from_entries, submatrix, with_rows_replaced
from femdca._linalg.solver import LinearSolver
from femdca._model.constraints import Constraints
from femdca._model.fits import MatrixFit
from femdca._model.levels import Hierarchy
from femdca._model.seams import ControlLayout, Model
from femdca._model.steps import Steps
from femdca._model.timed_fit import Readings, TimedFit
from femdca._model.timed_levels import TimedLevels
from femdca._model.transient import TransientMap
from femdca._parallel import largest, preceding, total
from femdca._problem import limits, steady_equation, uncontrolled
from femdca._problem.assembled import Assembled, Ingredients, Weighed
from femdca._problem.horizon import Horizon
from femdca._problem.nonlinear_steps import NonlinearSteps
from femdca._problem.timed_nonlinear_map import TimedNonlinearMap

_LONG_STEP = 0.5  # times the rate of growth
_MOST_JACOBIAN_BYTES = 1e9


def assembled(
    given: Ingredients, horizon: Horizon, capacity: PETSc.Mat, initial: Any
) -> tuple[Assembled, Horizon]:
    system, steps, mesh = given.system, horizon.steps, given.grouped.mesh
    free, weighed = system.free, given.weighed(as_source=horizon.timing != "initial")
    first = uncontrolled.initial_state(given, initial, weighed.volumes)
    notes = _on_growth(system, capacity, steps)
    left, right = _of_a_step(system, capacity, steps)
    operator, carry = (Matrix(submatrix(each.mat, free, free)) for each in (left, right))
    arguments = operator, system, given.overrides, weighed.volumes
    make = partial(steady_equation.solver_for, *arguments, many_solves=True)
    solver, hierarchy = given.sharing.solver(make) if system.nonlinearity is None else make()
    if (
        notes
        and solver.pool is None
        and solver.is_direct
        and solver.is_singular_for(weighed.volumes[free])
    ):
        raise InputError(f"are too few, so that a step has no solution. {notes[0]}", "time.steps")
    nonlinear = None
    if system.nonlinearity is not None:
        nonlinear = _nonlinear(given, steps, solver, hierarchy, weighed.volumes)
    origin = uncontrolled.states(system, horizon, first, left, right, solver, nonlinear)
    for mat in (left.mat, right.mat, capacity, *[system.matrix] * (nonlinear is None)):
        mat.destroy()

    stations, states = given.observation.stations, States(system.space, free, origin[-1].copy())
    horizon = replace(
        horizon, origin=origin, readings=_readings(stations, steps) if stations else None
    )
    fit, cost_at_zero = _fit(given, horizon, weighed)
    weights, points = horizon.duration * weighed.weights, given.controls.points()
    nodes, is_initial = (
        ControlLayout(mesh.comm, weights, points, horizon.slots),
        horizon.timing == "initial",
    )
    actuation = _to_initial_state(given, weighed) if is_initial else weighed.actuation
    equation = TransientMap(solver, carry, actuation, nodes, steps, is_initial)
    steadied, nonlinear_map = equation, None
    if nonlinear is not None:
        kept = _kept_jacobians(horizon, operator)
        nonlinear_map = TimedNonlinearMap(
            nonlinear, equation, origin, fit, given.observation.fitted_target, kept
        )
        equation, steadied = (
            nonlinear_map.derivative(0 * fit.slope),
            nonlinear_map.frozen(0 * fit.slope),
        )
        hierarchy = hierarchy and hierarchy.of(steadied.solver.matrix)
    levels = TimedLevels(steadied, fit, mesh.topology.dim, hierarchy)

    constraints, ends = None, None
    if given.limits is not None or np.isfinite(given.amounts).any():
        ends = limits.limits_at_nodes(given.grouped, given.limits, states, steps.times[1:])
        limits.require_kept_where_fixed(states, origin[1:], *ends)
        lower, upper = (_room(end, origin, free, s) for end, s in zip(ends, (-1, 1), strict=True))
        moving, held = (origin[:, part].ravel() for part in (free, ~free))
        constraints = Constraints(nodes, lower, upper, *given.amounts, moving, held)
    weight = fit.weights.sum() * weighed.weighting.weight
    found = Assembled(
        states=states,
        model=Model(nodes, equation, fit, levels),
        constraints=constraints,
        limits=None if given.limits is None else ends,
        solver=solver,
        cost_at_zero=cost_at_zero,
        weight=float(weight + (stations.points.weights.sum() if stations else 0.0)),
        domain_measure=weighed.domain_measure,
        nonlinear_map=nonlinear_map,
        notes=notes,
    )
    return found, horizon


def _nonlinear(
    given: Ingredients,
    steps: Steps,
    solver: LinearSolver,
    hierarchy: Hierarchy | None,
    volumes: Floats,
) -> NonlinearSteps:
    arguments = given.system, given.overrides, volumes  # `given` itself would close a cycle

    def solver_for(operator: Matrix) -> LinearSolver:
        return steady_equation.solver_for(operator, *arguments, many_solves=True, like=hierarchy)[0]

    lagged = LaggedSolver(solver.matrix, steps.implicit, solver_for, solver)
    return NonlinearSteps(given.system, steps, lagged)


def _kept_jacobians(horizon: Horizon, operator: Matrix) -> int:
    """Those of all steps, if a few tangents' worth of them is a small part of the spare memory."""
    rows = horizon.steps.count + 1
    size = 12 * operator.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] * rows
    return rows if 4 * size < min(horizon.spare_bytes / 2, _MOST_JACOBIAN_BYTES) else 2


def _on_growth(system: StateSystem, capacity: PETSc.Mat, steps: Steps) -> tuple[str, ...]:
    """An implicit step overstates growth, and a longer one even changes the state's sign."""
    ones, storage = np.ones(len(system.free)), Matrix(capacity)
    stored = storage @ ones
    kept = system.free & (stored > 0.1 * storage.diagonal())
    rate = largest(storage.comm, -(Matrix(system.matrix) @ ones)[kept] / stored[kept])
    if rate * steps.length <= _LONG_STEP:
        return ()
    return (
        f"A negative reaction lets the state grow at a rate of up to {rate:.3g}, which steps of "
        f"{steps.length:.3g} cannot follow. Use well over {rate * steps.end / _LONG_STEP:.0f} "
        "steps.",
    )


def _of_a_step(system: StateSystem, capacity: PETSc.Mat, steps: Steps) -> tuple[Matrix, Matrix]:
    """C + θτK and C − (1 − θ)τK, on all nodes."""
    left, right = (
        combined(1.0, Matrix(capacity), share * steps.length, Matrix(system.matrix)).mat
        if share
        else capacity.copy()
        for share in (steps.implicit, steps.implicit - 1)
    )
    if system.drive is not None:
        scale = steps.length * system.drive.scale
        left = with_rows_replaced(left, scale > 0, scale)
        right = with_rows_replaced(right, scale > 0, 0 * scale)
    return Matrix(left), Matrix(right)


def _readings(stations: Stations, steps: Steps) -> Readings:
    points = stations.points
    assert points.times is not None
    if len(outside := np.flatnonzero(np.abs(points.times / steps.end - 0.5) > 0.5 + 1e-9)):
        raise InputError(
            f"{points.names[outside[0]]} is at t = {points.times[outside[0]]:g}, and time runs "
            f"from 0 to {steps.end:g}. Check the units, raise `time.end`, or remove the reading.",
            "sensors",
        )
    held = slice(None if stations.matrix.comm.rank == 0 else 0)
    return Readings(
        stations.matrix, stations.index[held], points.times[held], points.weights[held], steps
    )


def _fit(given: Ingredients, horizon: Horizon, weighed: Weighed) -> tuple[TimedFit, float]:
    """The fit, and its value without control."""
    observation, steps, free = given.observation, horizon.steps, given.system.free
    weights, origin, clock = steps.weights(horizon.when), horizon.origin, observation.clock
    assert clock is not None
    is_still = not (origin.strides[0] or clock.readers)
    slope, cost, found = np.zeros((len(origin), free.sum())), 0.0, None
    for k in steps.walk("target", first=0) if observation.terms else ():
        if weights[k]:
            clock.set(steps.times[k])
            found = found if is_still and found else observation.at(origin[k].copy())
            slope[k], cost = weights[k] * found[0][free], cost + weights[k] * found[1]
    clock.set(steps.end, for_forms=False)
    if (readings := horizon.readings) is not None and observation.stations is not None:
        errors = readings.read(readings.at_stations(origin))
        errors -= observation.stations.points.values[: len(errors)]
        cost += total(given.grouped.mesh.comm, readings.weights @ errors**2 / 2)
        everywhere = np.ones(readings.probes.left.local_size, dtype=bool)
        readings = replace(
            readings, probes=Matrix(submatrix(readings.probes.mat, everywhere, free))
        )
        readings.add_load(errors, slope)
    each = MatrixFit(weighed.weighting.matrix, slope[-1], weighed.weighting.mass_diagonal)
    return TimedFit(each, steps, horizon.when, readings, slope.ravel()), float(cost)


def _to_initial_state(given: Ingredients, weighed: Weighed) -> Matrix:
    """A P1 field adds as it is, and any other control as its lumped projection."""
    controls, free = given.controls, given.system.free
    if isinstance(controls, ControlField) and controls.space is given.system.space:
        size, comm = len(free), controls.space.mesh.comm
        numbers = preceding(comm, size) + np.arange(size)
        identity = from_entries(comm, (size, size), numbers, numbers, np.ones(size))
        return Matrix(submatrix(identity, free, controls.controlled))
    actuation = Matrix(weighed.actuation.mat.copy())
    actuation.left.array[:] = 1 / weighed.volumes[free]
    actuation.mat.diagonalScale(actuation.left)
    return actuation


def _room(limit: Floats, origin: Floats, free: Mask, sign: float) -> Floats:
    """From y₀ to a limit, which holds from the end of the first step on."""
    room = np.full((len(origin), free.sum()), sign * np.inf)
    room[1:] = limit[..., free] - origin[1:, free]
    return room.ravel()
