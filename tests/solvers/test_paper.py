"""The paper's tables, against an independent finite-difference run and the global optima."""

import numpy as np
import pytest
from problems import PAPER_ROWS, example1, improvement, in_paper_units, named

import femdca


def _problem(row):
    return example1().replace(beta=float(row["beta"]), p=float(row["p"]))


def test_the_table_is_whole():
    assert len(PAPER_ROWS) == 43


@pytest.mark.parametrize("row", PAPER_ROWS, ids=lambda row: "-".join(list(row.values())[:5]))
def test_row(row):
    steps, gamma = int(row["iterations"]), float(row["gamma"])
    local = femdca.solve(_problem(row), method="dca", gamma=gamma, start=1, max_iterations=steps)
    cost, zeros = in_paper_units(local)
    assert cost == pytest.approx(float(row["dca_cost"]), abs=1e-4)
    assert abs(zeros - int(row["dca_zeros"])) <= 4

    best = femdca.solve(_problem(row))
    cost, zeros = in_paper_units(best)
    assert best.status == "optimal"
    assert cost == pytest.approx(float(row["optimal_cost"]), abs=1e-4)
    assert abs(zeros - int(row["optimal_zeros"])) <= 4
    assert local.lower_bound <= best.cost <= local.cost + 1e-5 * improvement(best)


def test_dca_knows_that_it_misses_half_of_the_improvement():
    result = femdca.solve(example1(), method="dca", start=1)
    optimum, nothing = 229.60252, 229.64703  # from the table
    missed = (in_paper_units(result)[0] - optimum) / (nothing - optimum)
    assert result.gap == pytest.approx(missed, abs=2e-4)
    assert 0.45 < missed < 0.55
    assert result.status == "stationary"
    assert "%" in result.message


def test_a_result_worse_than_doing_nothing_says_so():
    result = femdca.solve(example1().replace(p=8), method="dca", gamma=5000, start=1)
    assert result.gap == np.inf
    assert result.lower_bound == result.cost_at_zero < result.cost
    assert "more than doing nothing" in result.message


def test_dca_explains_why_it_stays_at_zero():
    result = femdca.solve(example1(), method="dca", start=0)
    assert result.zero_count == result.control_dofs
    assert result.gap == pytest.approx(1)
    assert "never left u = 0" in result.notes[0]


@pytest.mark.parametrize(
    ("name", "changes", "options"),
    [
        ("waves", {}, {}),
        ("waves-l0", {}, {"gamma": 2, "start": "3*x"}),
        ("stadler", {"p": 5}, {"gamma": 1e9, "start": "sin(9*x)"}),
        ("stadler", {}, {"gamma": np.inf}),
        ("stadler-alpha0", {}, {"gamma": 10}),
        ("stadler-stiff", {}, {"gamma": 1, "max_iterations": 30}),
        ("bang-bang", {}, {"start": "0.03*x", "gamma": 100}),
        ("ridges-box", {"upper": "0.05*x"}, {"start": 1}),
        ("waves", {"gradient": 1e-4}, {"gamma": 10}),
        ("waves", {}, {"method": "pda", "max_iterations": 40}),
    ],
)
def test_the_regularised_cost_never_increases(name, changes, options):
    result = femdca.solve(named(name, 20, **changes), **{"method": "dca"} | options)
    costs = np.array([row.regularised_cost for row in result.history])
    assert len(costs) > 1
    assert np.diff(costs).max() <= 1e-13 * result.cost_at_zero
    assert result.status != "not_converged" or "max_iterations" in options


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("waves", {"method": "dca", "gamma": 50}),
        ("ridges-box", {"method": "dca"}),
        ("bang-bang", {"method": "dca"}),
        ("waves", {}),
        ("waves-l0", {}),
        ("stadler-l1", {}),
    ],
)
def test_the_multipliers_solve_the_optimality_system(name, options):
    # With the vertex rule, φ is the adjoint itself.
    problem = named(name, 24, mass="lumped", lower=-0.035 if name == "bang-bang" else -2)
    result = femdca.solve(problem, **options)
    fields = ["control", "adjoint", "zeta", "w", "lambda_a", "lambda_b", "active"]
    u, phi, zeta, w, low, high, active = (getattr(result, name).x.array for name in fields)
    equation = phi + problem.alpha * u + problem.beta * (result.delta * zeta - w) + high - low
    assert np.abs(equation).max() < 2e-5 * np.abs(phi).max()
    assert np.abs(zeta).max() <= 1
    assert np.array_equal(zeta[u != 0], np.sign(u[u != 0]))
    assert min(low.min(), high.min()) >= 0
    assert not low[active >= 0].any()
    assert not high[active <= 0].any()
    assert 0 < result.zero_count == np.sum(u == 0) < len(u)
    assert result.residual <= 1e-6
    if "gamma" in options:
        gamma, outer = options["gamma"], np.abs(u) > 1 / options["gamma"]
        assert result.delta == pytest.approx((gamma / 2) ** 0.5)
        printed = result.delta - 0.5 * (np.abs(u[outer]) - 0.5 / gamma) ** -0.5
        assert w[outer] == pytest.approx(printed * np.sign(u[outer]))


def test_a_bang_bang_control_takes_three_values():
    result = femdca.solve(named("bang-bang", 32), method="dca")
    assert set(result.control.x.array) == {-0.035, 0, 0.035}
