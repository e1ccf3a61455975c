"""Limits and totals on a field, against linear programming, enumeration and exact solutions."""

import itertools

import numpy as np
import pytest
from dense import SIDES, Square
from problems import box, by_position, named
from scipy.optimize import linprog, minimize

import femdca

SQUARE = Square(6)
EFFECTS = SQUARE.states(SQUARE.mass)
X, Y = SQUARE.x.T


def _on_square(**arguments):
    equation = femdca.Equation(boundary=SIDES, source=arguments.pop("source", 0))
    return femdca.Problem(box(SQUARE.cells), equation=equation, **arguments)


@pytest.mark.parametrize("seed", range(8))
def test_a_convex_problem_against_a_dense_solver(seed):
    random = np.random.default_rng(seed)
    slope, alpha, ceiling = random.normal(), random.choice([0, 1e-3]), random.uniform(0.1, 0.3)
    total = [None, 0.5, [-1, 0.2], [1.0, np.inf]][seed % 4]
    result = femdca.solve(
        _on_square(
            target=f"0.4 + {slope}*(y - 0.5)",
            **{"alpha": alpha, "beta": 2e-3, "p": 1, "lower": -6, "upper": 9, "total": total},
            limits=femdca.Limits(lower=-0.05, upper=f"{ceiling} + 0.1*x"),
        )
    )
    split, weights = np.hstack([EFFECTS, -EFFECTS]), np.tile(SQUARE.weights, 2)

    def cost(v):
        error = split @ v - 0.4 - slope * (Y - 0.5)
        value = error @ SQUARE.mass @ error / 2 + weights @ (alpha / 2 * v**2 + 2e-3 * v)
        return 1e4 * value, 1e4 * (split.T @ SQUARE.mass @ error + weights * (alpha * v + 2e-3))

    least, most = np.clip(np.broadcast_to(total or (-np.inf, np.inf), 2), -99, 99)
    amount = np.append(SQUARE.weights, -SQUARE.weights)
    rows = np.vstack([split, -split, amount, -amount])
    limits = np.concatenate([ceiling + 0.1 * X, 0.05 + 0 * X, [most, -least]])
    kept = {"type": "ineq", "fun": lambda v: limits - rows @ v, "jac": lambda v: -rows}
    bounds, options = [(0, 9)] * len(X) + [(0, 6)] * len(X), {"ftol": 1e-11, "maxiter": 999}
    dense = minimize(cost, 0 * weights, jac=True, bounds=bounds, constraints=kept, options=options)
    assert result.status == "optimal"
    assert result.lower_bound - 1e-9 <= dense.fun / 1e4 == pytest.approx(result.cost, rel=2e-5)
    assert least - 1e-7 <= result.control_total <= most + 1e-7
    assert result.limit_violation < 1e-5


@pytest.mark.parametrize("ceiling", [0.5, 0.7, 0.9])
def test_the_least_area_against_enumeration(ceiling):
    limits = femdca.Limits(upper=ceiling)
    region = "abs(x - 0.5) < 0.17 and y < 0.5"
    problem = _on_square(
        source="16*(1 - y)", limits=limits, p=np.inf, lower=-45, upper=0, control_region=region
    )
    result = femdca.solve(problem)
    cells = [t for t in SQUARE.triangles if abs(X[t].mean() - 0.5) < 0.17 and Y[t].mean() < 0.5]
    mass = np.zeros_like(SQUARE.mass)
    for corners in cells:
        mass[np.ix_(corners, corners)] += (1 + np.eye(3)) / (24 * SQUARE.cells**2)
    nodes = np.unique(cells)
    patterns = np.array(list(itertools.product([0, 1], repeat=len(nodes))))
    states = EFFECTS @ (16 * (1 - Y)) - 45 * patterns @ SQUARE.states(mass[:, nodes]).T
    least = (patterns @ mass.sum(axis=1)[nodes])[states.max(axis=1) <= ceiling].min()
    assert result.lower_bound <= least <= result.cost + 1e-12 <= least + 1 / SQUARE.cells**2
    assert result.gap == pytest.approx(1 - result.lower_bound / result.cost)
    assert (result.limit_violation < 1e-5, result.rms_error, result.beta_max) == (
        True,
        None,
        np.inf,
    )


@pytest.mark.parametrize("method", ["auto", "dca"])
def test_limits_that_cannot_be_met_come_with_their_least_violation(method, tmp_path):
    limits = femdca.Limits(lower="where(abs(x - 0.5) < 0.1, 0.3*y, -inf)", upper="0.1 + 0.3*y")
    problem = _on_square(target=0, alpha=0, beta=0.01, lower=-2, upper=2, limits=limits)
    result = femdca.solve(problem, method=method)
    middle = abs(X - 0.5) < 0.1
    rows = np.vstack([EFFECTS, -EFFECTS[middle]])
    least = linprog(
        np.append(0 * X, 1),
        np.column_stack([rows, -np.ones(len(rows))]),
        np.append(0.1 + 0.3 * Y, -0.3 * Y[middle]),
        bounds=[(-2, 2)] * len(X) + [(0, None)],
    ).fun
    assert (result.status, result.gap, result.lower_bound) == ("infeasible", None, None)
    assert result.limit_violation == pytest.approx(least, rel=1e-4)
    assert (
        f"cannot be met: the design that comes nearest breaks them by {least:.4g}" in result.message
    )
    result.save(tmp_path)
    assert np.nanmin(femdca.load(tmp_path).limit_margin.x.array) == -result.limit_violation


def test_a_limit_that_is_far_away_changes_nothing():
    free, limited = (named("waves", 24, limits=it) for it in (None, femdca.Limits(upper=9)))
    expected, found = femdca.solve(free), femdca.solve(limited)
    assert found.cost == pytest.approx(expected.cost, abs=2e-5 * (found.cost_at_zero - found.cost))
    assert (expected.limit_violation, found.limit_violation) == (None, 0)
    assert femdca.beta_max(limited) == femdca.beta_max(free)


def test_the_local_method_and_certify_keep_the_limits():
    problem = named("waves", 10, limits=femdca.Limits(upper=0.01), total=[-np.inf, -0.3])
    best, local = femdca.solve(problem), femdca.solve(problem, method="dca", tolerance=1e-3)
    assert (local.limit_violation < 1e-5, local.control_total < -0.3 + 1e-6) == (True, True)
    assert best.lower_bound == pytest.approx(local.lower_bound, abs=1e-7)
    assert femdca.certify(problem, best).cost == pytest.approx(best.cost)
    with pytest.raises(femdca.InputError, match="breaks the limits"):
        femdca.certify(problem, 4)


def test_beta_max_knows_a_total_of_zero():
    problem = named("waves", 12, total=0, p=1)
    critical = femdca.beta_max(problem)
    assert critical < 0.95 * femdca.beta_max(named("waves", 12, p=1))
    counts = [femdca.solve(problem.replace(beta=f * critical)).actuator_count for f in (1, 0.98)]
    assert counts[0] == 0 < counts[1]


def test_an_insulated_body_against_its_exact_solution():
    """−y″ = u + 1 with y′ = 0 at the ends: u = −1 + c cos πx, and y = c cos πx / π² + 7."""
    equation = femdca.Equation(source=1, boundary={})
    problem = femdca.Problem(
        box(200, 1), target="7 + cos(pi*x)", alpha=0.01, beta=0, equation=equation
    )
    result, x = femdca.solve(problem, gap=1e-9), np.linspace(0, 1, 201)
    size = np.pi**2 / (1 + 0.01 * np.pi**4)
    assert by_position(result.control) == pytest.approx(size * np.cos(np.pi * x) - 1, abs=2e-3)
    assert by_position(result.state) == pytest.approx(
        7 + size * np.cos(np.pi * x) / np.pi**2, abs=2e-4
    )
    assert result.control_total == pytest.approx(-1)
    assert "insulated" in result.notes[0]
