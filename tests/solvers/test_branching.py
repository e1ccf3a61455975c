"""Where a few nodes decide, the gap is closed, and enumeration agrees."""

import itertools

import numpy as np
import pytest
from dense import SIDES, Square
from problems import box, improvement
from scipy.optimize import minimize

import femdca

CELLS = 3


def case(seed):
    """A problem with 16 controls that is far too coarse for its cost, and its cost by hand."""
    random, square = np.random.default_rng(seed), Square(CELLS, reaction=1.0)
    p, upper = random.choice([2, np.inf]), random.uniform(10, 40)
    target = random.uniform(0.1, 1, len(square.x))
    problem = femdca.Problem(
        box(CELLS),
        equation=femdca.Equation(reaction=1, boundary=SIDES),
        target=lambda x: target @ square.basis(x[:2].T),
        alpha=0,
        beta=1,
        p=p,
        lower=0,
        upper=upper,
    )
    beta = random.uniform(0.05, 0.4) * femdca.beta_max(problem)
    states = square.states(square.mass)
    hessian, slope = states.T @ square.mass @ states, -states.T @ square.mass @ target

    def cost(u):
        sparse = np.where(u > 0, np.abs(u) ** (1 / p), 0) @ square.weights
        fit = np.sum(u @ hessian * u, axis=-1) / 2 + u @ slope
        return fit + beta * sparse + target @ square.mass @ target / 2

    return problem.replace(beta=beta), cost, upper


def enumerated(cost, upper):
    """Every support of up to four nodes, with the best sizes for the most promising ones."""
    supports = [s for n in range(1, 5) for s in itertools.combinations(range(16), n)]
    sizes = upper * np.linspace(0.1, 1, 7)
    found = []
    for support in supports:
        u = np.zeros((len(sizes) ** len(support), 16))
        u[:, support] = list(itertools.product(sizes, repeat=len(support)))
        values = cost(u)
        found.append((values.min(), support, u[values.argmin(), support]))
    best = cost(np.zeros(16))
    for _, support, start in sorted(found)[:20]:
        spread, ranges = np.eye(16)[list(support)], [(1e-6, upper)] * len(support)
        best = min(best, minimize(lambda v, to=spread: cost(v @ to), start, bounds=ranges).fun)
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_rises_to_the_optimum_and_not_above(seed):
    problem, cost, upper = case(seed)
    result, optimum = femdca.solve(problem), enumerated(cost, upper)
    assert result.status == "optimal"
    assert result.lower_bound <= optimum + 1e-12
    assert result.cost <= optimum + 1e-5 * improvement(result)
    # The relaxation alone is far weaker.
    assert femdca.certify(problem, 0).lower_bound < optimum - 1e-4 * improvement(result)
    assert femdca.certify(problem, result).gap <= 1e-5


def test_a_gap_that_the_iterations_did_not_suffice_for_is_not_blamed_on_the_mesh():
    for seed in range(6):
        problem = case(seed)[0]
        for most in range(1, len(femdca.solve(problem).history)):
            result = femdca.solve(problem, max_iterations=most)
            assert result.status in ("optimal", "not_converged")
            assert result.status == "optimal" or "max_iterations" in result.message
