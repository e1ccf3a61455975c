"""Every state map, observation and nonlinear curve: adjoint, symmetry and Taylor tests."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from new_parts import TIMES, FinalLevel, Tank, implementers
from problems import box, heated, named, rates

import femdca
from femdca._model.joined import joined
from femdca._model.seams import ControlLayout, Model
from femdca._problem.problem import parts_of

_WAVES = {"target": "sin(5*x) * y", "alpha": 1e-2, "beta": 1e-3}
_FLOW = femdca.Equation(convection=[3, -1], source="x")
_CUBIC = femdca.Equation(nonlinear="10 * state^3", source=2)
_CRANK = femdca.Time(end=1, steps=3, scheme="crank-nicolson")
_CASES = {"A": femdca.Case(target="x"), "B": {"weight": 3, "equation": {"diffusion": 2}}}
PROBLEMS = {
    "flow": lambda: femdca.Problem(box(4), **_WAVES, equation=_FLOW, weight="1 + x"),
    "sensors": lambda: femdca.Problem(
        box(4), sensors=[[0.3, 0.6, 1.0], [0.7, 0.2, 0.0]], alpha=1, beta=1
    ),
    "dirichlet": lambda: femdca.Problem(
        box(4), **_WAVES, control_region={"boundary": "x < 1e-9"}, kind="dirichlet"
    ),
    "insulated": lambda: femdca.Problem(box(4), **_WAVES, equation=femdca.Equation(boundary={})),
    "discs": lambda: femdca.Problem(
        box(4), target="x", actuators=femdca.Actuators(count=2, radius=0.2)
    ),
    "scheduled": lambda: heated(3, 3),
    "constant": lambda: heated(3, timing="constant", time=_CRANK),
    "initial": lambda: heated(3, 3, timing="initial", when="end"),
    "nonlinear": lambda: femdca.Problem(box(4), **_WAVES, equation=_CUBIC),
    "nonlinear in time": lambda: heated(3, equation=_CUBIC, time=_CRANK),
    "cases": lambda: femdca.Problem(box(4), **_WAVES, cases=_CASES),
    "one setting": lambda: heated(3, 2, cases=_CASES, shared="strengths"),
    "nonlinear cases": lambda: femdca.Problem(box(4), **_WAVES, equation=_CUBIC, cases=_CASES),
}
CURVES = ["nonlinear", "nonlinear in time", "nonlinear cases"]
MODELS = [*PROBLEMS, *(f"tangent, {name}" for name in CURVES), "restricted", "coarser"]
MODELS += ["joined", "tank"]
models = pytest.mark.parametrize("name", MODELS)


@cache
def _objective(name):
    return parts_of(PROBLEMS[name]()).objective()


@cache
def _model(name):
    if name == "tank":
        return Model(
            ControlLayout(MPI.COMM_SELF, np.full(100, 0.01), TIMES[:, None]), Tank(), FinalLevel()
        )
    if name == "restricted":
        whole = _objective("flow")
        return whole.restricted(whole.model.nodes.points[:, 0] < 0.6).model
    if name == "joined":
        slope = {"Slope": {"of": "gradient", "at_most": 1}}
        whole = parts_of(femdca.Problem(box(4), **_WAVES, quantities=slope)).objective()
        return joined(whole.model, whole.constraints.rows)
    if name == "coarser":
        return parts_of(named("waves", 96)).objective().model.levels.coarser.model
    if name.startswith("tangent"):
        objective = _objective(name.removeprefix("tangent, "))
        u = 5 + objective.model.nodes.zeros()
        return objective.nonlinear_map.tangent(u, objective.evaluate(u).state)[0]
    return _objective(name).model


def _random(model, seed):
    random = np.random.default_rng(seed)
    return random.normal(size=len(model.nodes.zeros())), random.normal(size=len(model.fit.slope))


def test_every_map_and_observation_of_the_package_is_here():
    built = [_model(name) for name in MODELS]
    assert implementers("state", "gradient") <= {type(model.equation) for model in built}
    assert implementers("curvature", "distance") <= {type(model.fit) for model in built}
    assert implementers("tangent", "state") <= {
        type(_objective(name).nonlinear_map) for name in CURVES
    }


@models
def test_the_map_is_linear_and_the_adjoint_is_its_transpose(name):
    model, equation = _model(name), _model(name).equation
    (u, load), (v, _) = _random(model, 0), _random(model, 1)
    z, adjoint = equation.state(u), equation.adjoint(load)
    assert equation.state(u + 2 * v) == pytest.approx(
        z + 2 * equation.state(v), abs=1e-8 * np.abs(z).max()
    )
    assert model.nodes.integral(equation.gradient(adjoint) * u) == pytest.approx(load @ z, rel=1e-7)


@models
def test_the_residuals_tell_a_solution_from_a_wrong_one(name):
    model, equation = _model(name), _model(name).equation
    u, load = _random(model, 2)
    z, adjoint = equation.state(u), equation.adjoint(load)
    assert equation.adjoint_residual(load, adjoint) == pytest.approx(0 * load, abs=1e-7)
    assert equation.adjoint_residual(load, adjoint / 2) == pytest.approx(load / 2, abs=1e-7)
    assert equation.state_error(u, z, adjoint) <= 1e-7 * np.abs(load) @ np.abs(z)
    if name not in ("tank", "initial"):  # whose states, or first rows, need no solve
        assert equation.state_error(u, 1.1 * z, adjoint) >= 0.099 * abs(load @ z)


@models
def test_the_observation_is_a_square_with_that_slope(name):
    model, fit = _model(name), _model(name).fit
    (u, z), (step, other) = _random(model, 3), _random(model, 4)
    assert model.inner(z, other) == pytest.approx(model.inner(other, z), rel=1e-9, abs=1e-14)
    assert model.inner(z, z) > 0
    assert not fit.curvature(z * ~model.observed).any()
    assert fit.distance(fit.curvature(z)) >= model.norm(z) * (1 - 1e-9)

    def cost(v):
        return model.fit_change(model.equation.state(v))

    phi = model.equation.gradient(model.equation.adjoint(model.load(model.equation.state(u))))
    sizes = 0.5 ** np.arange(3)
    rest = [cost(u + s * step) - cost(u) - s * model.nodes.integral(phi * step) for s in sizes]
    assert rates(rest) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("name", CURVES)
def test_a_tangent_touches_its_curve_to_second_order(name):
    objective = _objective(name)
    u, step = 5 + objective.model.nodes.zeros(), 1 + _random(objective.model, 5)[0]
    tangent, offset = objective.nonlinear_map.tangent(u, objective.evaluate(u).state)
    misses = [
        np.linalg.norm(objective.evaluate(v).state - offset - tangent.equation.state(v))
        for v in (u + size * step for size in 0.5 ** np.arange(2, 5))
    ]
    assert rates(misses) == pytest.approx(2, abs=0.1)
