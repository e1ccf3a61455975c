"""Nonlinear equations, against published costs, made solutions and enumeration."""

import itertools

import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from problems import DATA, box, integral, l2_error, rates
from scipy.optimize import minimize, root

import femdca
from femdca import Actuators, Equation, Limits
from femdca._problem.problem import parts_of

TARGET = "4*sin(2*pi*x)*sin(pi*y)*exp(x)"


def _cubic(cells, factor=1, **changes):
    given = {"target": TARGET, "alpha": 2e-3, "beta": 0.15, "lower": -12, "upper": 12}
    equation = Equation(nonlinear=f"{factor} * state^3")
    return femdca.Problem(box(cells), **given | {"equation": equation} | changes)


def _plain_state(result, factor):
    """DOLFINx's own solution for the result's control."""
    space = result.state.function_space
    y, v = fem.Function(space), ufl.TestFunction(space)
    form = ufl.dot(ufl.grad(y), ufl.grad(v)) + (factor * y**3 - result.control) * v
    rim = fem.locate_dofs_geometrical(space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.4999)
    options = {"snes_rtol": 1e-12, "snes_error_if_not_converged": True, "pc_type": "lu"}
    more = {"bcs": [fem.dirichletbc(0.0, rim, space)], "petsc_options": options}
    NonlinearProblem(form * ufl.dx, y, petsc_options_prefix="plain_", **more).solve()
    return y.x.array


@pytest.mark.parametrize(("cells", "published"), [(32, 5.744722), (64, 6.318574), (128, 6.472550)])
def test_the_costs_of_li_and_milz(cells, published):
    space = fem.functionspace(domain := box(cells), ("Lagrange", 1))
    source, target = fem.Function(space), fem.Function(space)
    source.interpolate(lambda x: 10 * np.cos(8 * np.pi * x[0]) * np.cos(8 * np.pi * x[1]))
    target.interpolate(
        lambda x: 2 * np.sin(4 * np.pi * x[0]) * np.cos(8 * np.pi * x[1]) * np.exp(2 * x[0])
    )
    given = {"alpha": 0, "p": 1, "beta": 0.0055, "lower": -10, "upper": "max(0, 20*x - 5)"}
    equation = Equation(source=source, nonlinear="state^3")
    problem = femdca.Problem(domain, equation=equation, target=target, control_space="DG0", **given)
    result = femdca.solve(problem)
    assert (result.status, result.cost) == ("optimal", pytest.approx(published, abs=1e-6))


def test_a_made_global_solution_for_p_2_is_reached():
    """Where the adjoint pulls hard enough the control is at its bound, and elsewhere it is off."""
    shape, errors = "sin(pi*x) * sin(pi*y)", []
    on = f"(0.1 * {shape} > 0.05)"
    equation = Equation(nonlinear="state^3", source=f"2*pi^2 * {shape} + ({shape})^3 - 4 * {on}")
    target = f"{shape} + 0.1 * (2*pi^2 + 3 * ({shape})^2) * {shape}"
    for cells in (16, 64):
        given = {"target": target, "alpha": 0, "beta": 0.1, "lower": 0, "upper": 4}
        result = femdca.solve(femdca.Problem(box(cells), equation=equation, **given), gap=1e-4)
        x = ufl.SpatialCoordinate(result.state.function_space.mesh)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        errors.append(l2_error(result.state, exact))
        assert result.status == "optimal"
    area = integral(ufl.conditional(exact > 0.5, 1.0, 0.0) * ufl.dx(degree=8))
    assert result.support_measure == pytest.approx(area, rel=0.01)
    assert errors[1] < errors[0] / 6


def _general(domain, **more):
    y = fem.Function(space := fem.functionspace(domain, ("Lagrange", 2)))
    v, left = ufl.TestFunction(space), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    form = (1 + y**2) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx - v * ufl.dx
    return {"equation": femdca.ResidualForm(form, y, [fem.dirichletbc(0.5, left, space)]), **more}


WALLS = {"left": {"dirichlet": 1}, "top": {"nonlinear": "(1 + x) * (state^4 - 1)", "neumann": 2}}


@pytest.mark.parametrize(
    "stated",
    [
        lambda _: {"equation": Equation(nonlinear={"x < 0.5": "exp(state)", "default": 0})},
        lambda _: {"equation": Equation(boundary=WALLS), "control_region": "top"},
        lambda _: {"equation": Equation(nonlinear="state^3", diffusion=0.01, convection=[2, 1])},
        lambda _: {
            "equation": Equation(boundary=WALLS),
            "control_region": "left",
            "kind": "dirichlet",
        },
        _general,
        lambda domain: _general(domain, control_region="left", kind="dirichlet"),
    ],
)
def test_the_gradient_passes_a_taylor_test(stated):
    problem = femdca.Problem(domain := box(4), target="x", alpha=1, beta=1, **stated(domain))
    objective = parts_of(problem).objective()
    model = objective.model
    u, step = np.random.default_rng(0).random((2, len(model.nodes.weights)))
    here, sizes = objective.evaluate(u), 0.5 ** np.arange(3, 6)
    values = np.array([model.fit_change(objective.evaluate(u + s * step).state) for s in sizes])
    rest = values - model.fit_change(here.state) - sizes * model.nodes.integral(here.phi * step)
    assert rates(rest) == pytest.approx(2, abs=0.1)


def _enumerated(size, target, beta, bound):
    """On three cells with the vertex rule: the states and costs of all local minima found."""
    stiffness, found = 9 * np.array([[2, -1], [-1, 2]]), []

    def state(u):
        return root(lambda y: stiffness @ y + size * np.sin(y) + 0.3 * y**3 - u, u / 9, tol=1e-13).x

    def cost(u):
        own = 1e-4 / 2 * u**2 + beta * np.sqrt(np.abs(u))
        return np.sum((state(u) - target) ** 2 / 2 + own) / 3 + target**2 / 6

    sides = [(0, 0), (1e-9, bound), (-bound, -1e-9)]
    for ranges, share in itertools.product(itertools.product(sides, repeat=2), (0.15, 0.9)):
        start = share * np.sum(ranges, axis=1)
        best = minimize(cost, start, bounds=ranges, method="SLSQP", tol=1e-12)
        found.append((state(best.x), best.fun))
    return found


@pytest.mark.parametrize("size", [0.5, 4, 8])
@pytest.mark.parametrize(("target", "beta", "bound"), [(3, 0.05, 8), (3, 0.5, 60), (-5, 0.9, 90)])
def test_what_is_certified_holds_against_enumeration(size, target, beta, bound):
    equation = Equation(nonlinear=f"{size} * sin(state) + 0.3 * state^3")
    given = {"target": target, "alpha": 1e-4, "beta": beta, "lower": -bound, "upper": bound}
    problem = femdca.Problem(box(3, 1), equation=equation, mass="lumped", **given)
    result, minima = femdca.solve(problem), _enumerated(size, target, beta, bound)
    least = min(cost for _, cost in minima)
    assert result.status != "not_converged"
    assert result.cost >= least - 1e-7
    assert femdca.certify(problem, result).lower_bound <= least + 1e-7
    if result.status == "optimal":
        assert result.cost == pytest.approx(least, rel=1e-5)
    low, high = result.certified_range or (1, 0)
    for y, cost in minima:
        assert cost >= (result.lower_bound - 1e-7 if low <= y.min() and y.max() <= high else 0)


def test_a_strong_term_beats_the_known_control_and_claims_no_more(tmp_path):
    done = launch.cli(
        "solve", DATA / "problems/strong.toml", "--no-plot", "--out", tmp_path, ranks=2
    )
    assert (done.returncode, done.stderr) == (0, "")
    result = femdca.load(tmp_path)
    assert result.cost < 5.542822803067941
    assert (result.status, "state stays within" in result.message) == ("stationary", True)
    assert result.state.x.array == pytest.approx(_plain_state(result, 50), abs=1e-6)
    costs = [row.regularised_cost for row in result.history if row.stage == "relaxation"]
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"limits": Limits(upper=0.15), "beta": 0.05, "total": [-1, 1], "p": 1}, {}),
        ({"target": None, "sensors": [[0.3, 0.3, 0.5]], "beta": 1e-3, "alpha": 1e-4}, {}),
        ({"beta": None, "support": 0.2}, {"gap": 1e-3}),
        ({}, {"method": "dca"}),
        ({"gradient": 1e-4}, {}),
        ({"beta": 100}, {}),
        (
            {
                "actuators": Actuators(count=2, candidates=["x < 0.3", "x > 0.7", "y < 0.3"]),
                "limits": Limits(lower=-0.8),
                **dict.fromkeys(["lower", "upper", "beta"]),
            },
            {},
        ),
    ],
)
def test_other_features_get_the_true_state(changes, options):
    result = femdca.solve(_cubic(10, 10, **changes), **options)
    assert result.status != "not_converged"
    assert (result.limit_violation or 0) < 1e-4
    # A group's load is shown as a P1 density.
    within = 0.05 if "actuators" in changes else 1e-6
    assert result.state.x.array == pytest.approx(_plain_state(result, 10), abs=within)
    assert (result.cost < result.cost_at_zero) == (changes != {"beta": 100})


def test_a_general_form_has_no_bound_and_is_left_as_it_was():
    given = _general(domain := box(6), target=TARGET, alpha=2e-3, beta=0.05)
    result = femdca.solve(femdca.Problem(domain, **given))
    assert (result.status, result.lower_bound, result.certified_range) == ("stationary", None, None)
    assert result.residual < 1e-3
    assert not given["equation"].state.x.array.any()


def test_a_term_that_is_undefined_below_the_ambient():
    equation = Equation(source=2, nonlinear="2 * (state - 293)^1.25", boundary={})
    result = femdca.solve(femdca.Problem(box(2), equation=equation, target=0, alpha=1, beta=1e9))
    assert (result.state_min, result.state_max) == pytest.approx((294, 294))


def test_a_switch_is_no_crash():
    result = femdca.solve(_cubic(4, equation=Equation(nonlinear="5 * (state > 99)")))
    assert result.cost == pytest.approx(femdca.solve(_cubic(4, equation=Equation())).cost, rel=1e-3)


def test_a_run_resumes_and_its_range_is_stored(tmp_path):
    problem, file = _cubic(10, equation=Equation(nonlinear="exp(state) - 1")), tmp_path / "run.bin"
    whole = femdca.solve(problem)
    assert femdca.solve(problem, checkpoint=file, max_iterations=1).status == "not_converged"
    with pytest.raises(femdca.InputError, match="another problem"):
        femdca.solve(
            _cubic(10, equation=Equation(nonlinear="exp(state) - 1 + max(state, 9) - 9")),
            checkpoint=file,
            resume=True,
        )
    resumed = femdca.solve(problem, checkpoint=file, resume=True)
    assert (resumed.status, resumed.cost) == (whole.status, pytest.approx(whole.cost))
    whole.save(tmp_path)
    assert femdca.load(tmp_path).certified_range == whole.certified_range
    assert whole.certified_range[0] == -np.inf


@pytest.mark.parametrize(
    ("equation", "key", "words"),
    [
        (Equation(nonlinear="y^4"), "nonlinear", "`y` is the coordinate"),
        (Equation(source="state^4"), "source", "Only `nonlinear`"),
        (Equation(nonlinear=lambda y: y), "nonlinear", "ResidualForm"),
        (Equation(nonlinear="-8 * exp(state)"), "nonlinear", "no state without control"),
        (Equation(nonlinear="state^3", boundary={}), "nonlinear", "has no slope"),
        (Equation(nonlinear="log(state)"), "nonlinear", "NaN or infinite"),
        (Equation(boundary={"top": {"dirichlet": 0, "nonlinear": "state"}}), "boundary.top", "one"),
    ],
)
def test_it_is_refused(equation, key, words):
    with pytest.raises(femdca.InputError, match=words) as caught:
        _cubic(6, equation=equation)
    assert caught.value.key == key
