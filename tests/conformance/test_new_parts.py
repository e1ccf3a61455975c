"""The new equation, observation and penalty of docs/architecture.md, on every route."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from new_parts import TIMES, FinalLevel, Tank, Tariff
from routes import on_route
from scipy.optimize import minimize, minimize_scalar

from femdca._model.constraints import Constraints
from femdca._model.seams import ControlLayout, Model
from femdca._placement.count import Count
from femdca._problem.problem import parts_of
from femdca._solvers import iterate, methods
from femdca._solvers.monitor import Monitor
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Memory, Stages
from femdca._solvers.timed.objective import TimedObjective
from femdca._studies.options import Options

PRICES = 0.25 * (1 + TIMES)


def _solved(objective, **options):
    monitor = Monitor(objective.model.comm, objective.cost_at_zero, 500)
    stages = Stages(objective, Options(**options).settings(), monitor, Memory())
    found = methods.outcome_of(stages, None)
    assert objective.breach(found.iterate) <= 1
    return found, objective.cost_at_zero + objective.value(found.iterate)


def _tank(*, in_time=False, ceiling=None, count=None):
    """In time it is one place with a hundred slots."""
    places = 1 if in_time else 100
    nodes = ControlLayout(MPI.COMM_SELF, np.full(places, 0.01), TIMES[:places, None], 100 // places)
    model, limits = Model(nodes, Tank(), FinalLevel()), None
    if ceiling is not None:
        limits = replace(Constraints.none(model), upper=np.full(100, ceiling))
    tariff = Tariff.of(0.25, (1 + TIMES)[:, None] if in_time else 1 + TIMES)
    kind, wanted = TimedObjective if in_time else Objective, count and Count(count, 0.0)
    return kind(model, tariff, iterate.gain(model), 0.5, constraints=limits, count=wanted)


def _least(ceiling=np.inf):
    """The cheapest times are filled first, so only the final level is to be chosen."""
    levels = np.linspace(0, min(ceiling, 1), 100_001)
    paid = np.interp(levels, 0.05 * np.arange(101), np.append(0, np.cumsum(0.05 * PRICES)))
    return ((levels - 1) ** 2 / 2 + paid).min()


@pytest.mark.parametrize(
    ("route", "method", "ceiling"),
    [
        *(({}, method, np.inf) for method in ("auto", "dca", "pda")),
        *(({"in_time": True}, method, np.inf) for method in ("auto", "dca")),
        ({"ceiling": 0.42}, "auto", 0.42),
        ({"ceiling": 0.42}, "dca", 0.42),
        ({"ceiling": 0.42, "in_time": True}, "auto", 0.42),
        ({"count": 15}, "auto", np.inf),
        ({"count": 6}, "auto", 0.3),
        ({"count": 4, "ceiling": 0.17}, "auto", 0.17),
    ],
    ids=str,
)
def test_the_tank_is_filled_when_that_is_cheapest(route, method, ceiling):
    found, cost = _solved(_tank(**route), method=method)
    assert cost == pytest.approx(_least(ceiling), rel=1e-4)
    assert found.bound.gap <= 1e-4
    assert 0.5 + found.bound.floor <= _least(ceiling) * (1 + 1e-7)


@pytest.mark.parametrize("route", ["field", "nonlinear", "time", "constant", "nonlinear time"])
def test_the_tariff_prices_the_control_of_a_pde(route):
    objective = parts_of(on_route(route)).objective()
    nodes = objective.model.nodes
    prices = 1 + 3 * nodes.points[:, 0]
    objective = replace(objective, penalty=Tariff.of(1e-3, prices))
    weights = np.tile(nodes.weights, nodes.slots)

    def cost_and_slope(u):
        here = objective.evaluate(u)
        phi = objective.model.equation.gradient(here.adjoint) + 1e-3 * np.tile(prices, nodes.slots)
        return 1e3 * objective.value(here), 1e3 * weights * phi

    least = minimize(
        cost_and_slope, nodes.zeros(), jac=True, bounds=[(0, 5)] * len(weights), tol=1e-10
    )
    assert _solved(objective)[1] == pytest.approx(
        objective.cost_at_zero + least.fun / 1e3, rel=2e-4
    )


@pytest.mark.parametrize("route", ["count", "nonlinear count"])
def test_a_count_avoids_the_places_that_the_tariff_makes_dear(route):
    objective = parts_of(on_route(route)).objective()
    x, none = objective.model.nodes.points[:, 0], objective.model.nodes.zeros()
    objective = replace(objective, penalty=Tariff.of(1e-3, 1 + 40 * (x < 0.4)), count=Count(1, 0.0))

    def least_at(place):
        def cost(strength):
            return objective.value(
                objective.evaluate(none + strength * (np.arange(len(x)) == place))
            )

        return minimize_scalar(cost, bounds=(0, 5), options={"xatol": 1e-3}).fun

    least = objective.cost_at_zero + min(map(least_at, range(len(x))))
    found, cost = _solved(objective)
    assert cost == pytest.approx(least, rel=1e-4)
    assert x[found.iterate.control > 0] > 0.4


@pytest.mark.parametrize("route", ["schedule", "nonlinear schedule", "count cases"])
def test_schedules_avoid_them_too(route):
    objective = parts_of(on_route(route)).objective()
    nodes = objective.model.nodes
    x = nodes.points[:, 0]
    for is_dear in (x < 0.4, x > 0.4):
        priced = replace(objective, penalty=Tariff.of(1e-3, 1 + 400 * is_dear))
        found, cost = _solved(priced)
        is_on = found.iterate.control.reshape(nodes.shape).any(axis=0)
        assert cost < objective.cost_at_zero and not (is_on & is_dear).any()
