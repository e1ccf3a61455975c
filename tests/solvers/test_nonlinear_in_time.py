"""Nonlinear equations in time, against a rod's own matrices, enumeration and an exact solution."""

import itertools

import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, rates
from rod import Rod
from scipy.optimize import minimize

import femdca
from femdca import Actuators, Equation, Limits, Time
from femdca._problem.problem import parts_of

SCHEMES = "backward-euler", "crank-nicolson"


def _least(rod, supports, *, points=False, ceiling=None):
    """Of the true cost, by SciPy on each support."""
    shape, found = (rod.slots, len(rod.x)), []
    for support in map(list, supports):

        def control(v, support=support):
            u = np.zeros(shape)
            u[:, support] = v.reshape(rod.slots, -1)
            return u

        def room(v):
            return ceiling - rod.states(control(v), points=points)[1:].ravel()

        start = np.full(rod.slots * len(support), 0.5)
        best = minimize(
            lambda v: rod.cost(control(v), points=points),
            start,
            method="SLSQP",
            bounds=[rod.bounds] * len(start),
            constraints=[] if ceiling is None else {"type": "ineq", "fun": room},
            tol=1e-12,
        )
        found.append(best.fun if ceiling is None or room(best.x).min() > -1e-7 else np.inf)
    return min(found)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("timing", ["scheduled", "constant", "initial"])
def test_the_state_is_the_rods_and_the_gradient_passes_a_taylor_test(timing, scheme):
    rod = Rod(timing=timing, scheme=scheme, cubic=3, readings=[[0.6, 0.5, 1.0]])
    objective = parts_of(rod.problem()).objective()
    model, order = objective.model, np.argsort(objective.model.nodes.points[:, 0])
    u, step = 2 * np.random.default_rng(0).random((2, np.prod(model.nodes.shape)))
    here, sizes = objective.evaluate(u), 0.5 ** np.arange(6, 9)
    cost = objective.cost_at_zero + objective.value(here)
    assert cost == pytest.approx(rod.cost(u.reshape(model.nodes.shape)[:, order]), rel=1e-8)
    values = np.array([model.fit_change(objective.evaluate(u + s * step).state) for s in sizes])
    phi = model.equation.gradient(here.adjoint)
    rest = values - model.fit_change(here.state) - sizes * model.nodes.integral(phi * step)
    assert rates(np.abs(rest)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [(SCHEMES[0], 1), (SCHEMES[1], 2)])
def test_an_exact_decay_is_met_at_the_order_of_the_scheme(scheme, order):
    """y′ = −2t y² has the solution 1/(1 + t²)."""
    equation, errors = Equation(nonlinear="2 * t * state^2", boundary={}), []
    for steps in (64, 128):
        time = Time(end=2, steps=steps, initial=1, scheme=scheme)
        given = {"equation": equation, "time": time, "target": 0, "alpha": 1, "beta": 1e3}
        errors.append(abs(femdca.solve(femdca.Problem(box(2, 1), **given)).state_min - 0.2))
    assert rates(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "is_global"),
    [
        ({"cubic": 0.02, "timing": "scheduled", "beta": 0.0}, True),
        ({"cubic": 0.02, "timing": "constant", "beta": 0.02, "p": 1}, True),
        ({"cubic": 3, "timing": "scheduled", "beta": 0.02}, False),
        ({"cubic": 3, "timing": "initial", "beta": 0.01, "scheme": SCHEMES[1]}, False),
    ],
)
def test_a_field_against_enumeration(changes, is_global):
    rod = Rod(cells=2, steps=2, bounds=(0, 4), **changes)
    supports = [s for size in (1, 2, 3) for s in itertools.combinations(range(3), size)]
    least, result = _least(rod, supports), femdca.solve(problem := rod.problem())
    assert result.cost == pytest.approx(rod.cost(rod.control_of(result)), rel=1e-8)
    assert result.cost == pytest.approx(least, rel=1e-4)
    assert (result.status == "optimal") == is_global
    assert femdca.certify(problem, result).lower_bound <= least + 1e-9


@pytest.mark.parametrize(
    ("changes", "ceiling"),
    [
        ({}, None),
        ({"scheme": SCHEMES[1], "beta": 0.01}, None),
        ({}, 0.6),
        ({"timing": "constant"}, 0.4),
    ],
)
def test_two_actuators_against_enumeration(changes, ceiling):
    rod = Rod(cells=3, cubic=3, bounds=(0, 3), **changes)
    pairs = [*itertools.combinations(range(1, 4), 2), [1], [2], [3]]
    more = {
        "actuators": Actuators(count=2, lower=0, upper=3),
        "limits": ceiling and Limits(upper=ceiling),
    }
    result = femdca.solve(rod.problem(**more))
    assert (result.status, result.lower_bound) == ("stationary", None)
    assert result.cost == pytest.approx(_least(rod, pairs, points=True, ceiling=ceiling), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"limits": Limits(upper=0.6), "beta": 1e-3}, {"gap": 1e-2}),
        ({"beta": None, "support": 0.5}, {"gap": 1e-2}),
        ({"beta": 5e-3, "timing": "free"}, {"method": "dca"}),
    ],
)
def test_other_features_get_the_true_state(changes, options):
    rod = Rod(cells=8, cubic=3, timing=changes.get("timing", "scheduled"))
    result = femdca.solve(rod.problem(**changes), **options)
    assert result.status != "not_converged"
    assert result.cost < result.cost_at_zero
    assert (result.limit_violation or 0) < 1e-4
    assert rod.sorted(result.state) == pytest.approx(rod.states(rod.control_of(result))[-1])


def test_a_residual_form_in_time_is_the_same_equation():
    domain, given = box(6), {"target": "x * t", "alpha": 1e-2, "beta": 1e-3}
    given["time"] = Time(end=1, steps=4, initial="steady")
    y = fem.Function(space := fem.functionspace(domain, ("Lagrange", 1)))
    v, left = ufl.TestFunction(space), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    general = femdca.ResidualForm(
        lambda t: (ufl.dot(ufl.grad(y), ufl.grad(v)) + ((1 + t) * y**3 - 1) * v) * ufl.dx,
        y,
        lambda t: [fem.dirichletbc(0.5 * t, left, space)],
        mass=2 * ufl.TrialFunction(space) * v * ufl.dx,
    )
    walls = {"left": {"dirichlet": "t / 2"}}
    stated = Equation(nonlinear="(1 + t) * state^3", source=1, capacity=2, boundary=walls)
    first, second = (
        femdca.solve(femdca.Problem(domain, equation=each, **given)) for each in (general, stated)
    )
    assert first.cost == pytest.approx(second.cost, rel=1e-6)
    assert (first.lower_bound, second.lower_bound) == (None, pytest.approx(first.cost, rel=1e-2))


def test_a_state_that_runs_away_is_reported_with_its_time():
    """y′ = y² from 1 ends at t = 1."""
    given = {"equation": Equation(nonlinear="-state^2", boundary={}), "alpha": 1, "beta": 0}
    with pytest.raises(femdca.InputError, match=r"no state without control was found at t = 0\.9"):
        femdca.Problem(box(2, 1), time=Time(end=2, steps=200, initial=1), target=0, **given)


def test_a_control_at_the_brink_of_a_runaway_gives_a_result():
    problem = femdca.Problem(
        box(8, 1),
        equation=Equation(nonlinear="-exp(state)", diffusion=0.1),
        time=Time(end=0.5, steps=4),
        target="20 * t * sin(2*pi*x)",
        alpha=1e-3,
        beta=0.02,
        lower=-50,
        upper=50,
    )
    result = femdca.solve(problem, max_iterations=12)
    assert result.status != "optimal" and result.cost < 0.8 * result.cost_at_zero


FILE = """
mesh = { shape = "unit-square", cells = 8 }
equation.diffusion = 0.1
boundary.all.nonlinear = "state^4 - 1"
time = { end = 1, steps = 5, initial = 1 }
cost.target = "1 + t * x"
cost.alpha = 1e-3
"""


@pytest.mark.parametrize("more", ["actuators = { count = 2, lower = 0 }", "cost.beta = 2e-3"])
def test_two_ranks_resume_the_run_of_one(tmp_path, more):
    (file := tmp_path / "wall.toml").write_text(FILE + more)
    common = "solve", file, "--no-plot", "--out"
    assert launch.cli(*common, tmp_path / "whole").returncode == 0
    launch.cli(*common, tmp_path / "parts", "--set", "solver.max_iterations=1")
    done = launch.cli(*common, tmp_path / "parts", "--resume", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    whole, parts = (femdca.load(tmp_path / name) for name in ("whole", "parts"))
    assert parts.cost == pytest.approx(whole.cost, rel=1e-3)
