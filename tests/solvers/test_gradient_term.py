"""Example 2: the cost ½‖∇u‖², and the primal-dual algorithm, against dense linear algebra."""

import numpy as np
import pytest
from problems import box, by_position, named
from scipy.optimize import minimize

import femdca

CELLS, WEIGHT, BETA = 24, 2e-4, 4e-3
H, X = 1 / CELLS, np.linspace(0, 1, CELLS + 1)[1:-1]
LAPLACE = (2 * np.eye(CELLS - 1) - np.eye(CELLS - 1, k=1) - np.eye(CELLS - 1, k=-1)) / H**2
SOLUTION, TARGET = np.linalg.inv(LAPLACE), np.sin(2 * np.pi * X) * X
HESSIAN = SOLUTION @ SOLUTION + WEIGHT * LAPLACE


def _problem(**changes):
    given = {"target": "sin(2*pi*x)*x", "alpha": 0, "beta": BETA, "gradient": WEIGHT}
    return femdca.Problem(box(CELLS, 1), mass="lumped", **given | changes)


def test_the_convex_case_matches_a_general_optimiser():
    def cost(split):
        u = split[: len(X)] - split[len(X) :]
        slope = HESSIAN @ u - SOLUTION @ TARGET
        value = u @ (slope - SOLUTION @ TARGET) / 2 + BETA * split.sum()
        return value, np.concatenate([slope, -slope]) + BETA

    bounds = [(0, 9)] * len(X) + [(0, 2)] * len(X)
    split = minimize(cost, np.zeros(2 * len(X)), jac=True, bounds=bounds, tol=1e-16).x
    result = femdca.solve(_problem(p=1, lower=-2, upper=9), method="dca")
    u = by_position(result.control)
    assert u[1:-1] == pytest.approx(split[: len(X)] - split[len(X) :], abs=1e-4)
    assert u[0] == u[-1] == 0
    assert u.min() == -2
    assert (result.status, result.gap, result.lower_bound) == ("stationary", None, None)
    assert result.cost - result.cost_at_zero == pytest.approx(H * cost(split)[0], rel=1e-8)


def test_pda_is_the_scheme_of_ito_and_kunisch():
    u, epsilon = np.ones(len(X)), 1e-2
    for _ in range(6):
        weights = BETA / 2 / np.maximum(epsilon**1.5, np.abs(u) ** 1.5)
        u = np.linalg.solve(HESSIAN + np.diag(weights), SOLUTION @ TARGET)
    result = femdca.solve(_problem(), method="pda", epsilon=epsilon, start=1, max_iterations=6)
    assert by_position(result.control)[1:-1] == pytest.approx(u, abs=1e-6)
    assert result.status == "not_converged"


def test_dca_makes_the_small_values_of_pda_exact_zeros():
    problem = named("waves", 24, gradient=1e-4, beta=0.02)
    smooth = femdca.solve(problem, method="pda", tolerance=1e-5)
    sharp = femdca.solve(problem, method="dca", start=smooth)
    assert smooth.zero_count == 4 * 24
    assert sharp.zero_count == pytest.approx(np.sum(np.abs(smooth.control.x.array) < 1e-4), abs=5)
    assert sharp.zero_count > 200
    assert sharp.cost < smooth.cost
    automatic = femdca.solve(problem)
    assert automatic.status == "stationary"
    assert automatic.cost <= sharp.cost + 1e-3 * (sharp.cost_at_zero - sharp.cost)


def test_the_control_vanishes_on_the_rim_of_its_region():
    control = femdca.solve(named("waves", 16, gradient=1e-4, control_region="x > 0.5")).control
    x = control.function_space.tabulate_dof_coordinates()[:, 0]
    assert control.x.array.any()
    assert not control.x.array[x < 0.51].any()
