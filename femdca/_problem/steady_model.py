"""Poses the model of a steady problem."""

from dataclasses import replace

import numpy as np

from femdca._assembly.control_sites import ControlSites
from femdca._errors import InputError
from femdca._model.constraints import Constraints
from femdca._model.fits import FloatingFit, MatrixFit
from femdca._model.levels import SteadyLevels
from femdca._model.seams import ControlLayout, Model
from femdca._model.steady import SteadyMap
from femdca._parallel import total
from femdca._problem import limits, steady_equation
from femdca._problem.assembled import Assembled, Ingredients
from femdca._problem.nonlinear_equation import NonlinearEquation
from femdca._problem.nonlinear_map import SteadyNonlinearMap

_FLOATING = (
    "The body is insulated and has no reaction, so the control's total is {:.6g}, which balances "
    "the sources, and the state is fixed only up to a constant: the one that {} is taken."
)


def assembled(given: Ingredients) -> Assembled:
    mesh, observation, amounts = given.grouped.mesh, given.observation, given.amounts
    balance = steady_equation.anchor_if_floating(given.system)
    if balance is not None:
        amounts = _balanced(balance, given)
    free, weighed = given.system.free, given.weighed()
    is_constrained = given.limits is not None or bool(np.isfinite(amounts).any())
    many_solves = (
        is_constrained or given.sharing.has_rows or isinstance(given.controls, ControlSites)
    )
    arguments, nonlinear = (given.system, given.overrides, weighed.volumes), None
    if given.system.nonlinearity is None:
        steady = steady_equation.set_up(*arguments, many_solves=many_solves, sharing=given.sharing)
    else:
        nonlinear = NonlinearEquation(*arguments, many_solves=many_solves)
        steady = nonlinear.at_zero
    states, weighting = steady.states, weighed.weighting
    slope, cost_at_zero = observation.at(states.at_zero)
    if balance is not None:
        volumes = weighed.volumes / weighed.domain_measure
        offset = slope / weighting.weight if weighting.weight else volumes * states.at_zero
        states = replace(states, at_zero=states.at_zero - total(mesh.comm, offset))
        slope, cost_at_zero = observation.at(states.at_zero)
    nodes = ControlLayout(mesh.comm, weighed.weights, given.controls.points())
    state_map = SteadyMap(steady.solver, weighed.actuation, nodes)
    fit = MatrixFit(weighting.matrix, slope[free], weighting.mass_diagonal)
    floating, level = None, None
    if balance is not None and weighting.weight:
        level = (floating := FloatingFit(fit, weighting.sums, weighting.weight)).level
    elif balance is not None:
        level = FloatingFit(fit, volumes[free], 1.0).level
    levels = SteadyLevels(state_map, fit, mesh.topology.dim, steady.hierarchy)

    constraints, ends = None, None
    if is_constrained:
        lower, upper = limits.limits_at_nodes(given.grouped, given.limits, states)
        y, ends = states.at_zero, None if given.limits is None else (lower, upper)
        limits.require_kept_where_fixed(states, y, lower, upper)
        constraints = Constraints(
            nodes, (lower - y)[free], (upper - y)[free], *amounts, y[free], y[~free]
        )
    return Assembled(
        states=states,
        model=Model(nodes, state_map, floating or fit, levels),
        constraints=constraints,
        limits=ends,
        solver=steady.solver,
        cost_at_zero=cost_at_zero,
        weight=weighting.weight,
        domain_measure=weighed.domain_measure,
        level=level or (lambda z: 0.0),
        is_floating=balance is not None,
        nonlinear_map=SteadyNonlinearMap(nonlinear, state_map, fit, observation.fitted_target)
        if nonlinear
        else None,
        notes=(_FLOATING.format(amounts[0] + 0.0, "fits best" if floating else "makes its mean 0"),)
        * (balance is not None),
    )


def _balanced(balance: float, given: Ingredients) -> tuple[float, float]:
    """The one total for which an insulated body has a steady state."""
    if given.limits is not None:
        raise InputError(
            "do not go with an insulated body that has no reaction, whose state is fixed only up "
            "to a constant. Add a Dirichlet or Robin part or a reaction, or limit a quantity "
            'that is a difference, a gradient or a "spread".',
            "limits",
        )
    least, most = given.amounts
    if not least - 1e-6 * abs(balance) <= balance <= most + 1e-6 * abs(balance):
        raise InputError(
            f"must be {balance:.6g}, to balance the sources of an insulated body. Leave it out.",
            "total",
        )
    return balance, balance
