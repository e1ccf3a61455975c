"""The dense quadratic programme, against SciPy's SLSQP."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from femdca._placement.quadratic import Quadratic, solved


@given(
    st.integers(0, 10**6),
    st.sampled_from([(0, np.inf), (-1, 0), (-0.5, 2), (-np.inf, np.inf)]),
    st.integers(0, 6),
    st.booleans(),
)
def test_it_finds_the_minimum_and_bounds_it(seed, bounds, count, is_singular):
    random = np.random.default_rng(seed)
    effects = random.normal(size=(3 if is_singular else 9, 6))
    hessian, slope = effects.T @ effects, random.normal(size=len(effects)) @ effects
    rows, limits = random.normal(size=(count, 6)), random.random(count)
    problem = Quadratic(hessian, slope, *bounds, rows, limits, 1e6)

    def value(x):
        return x @ (slope + hessian @ x / 2)

    rules = [{"type": "ineq", "fun": lambda x: limits - rows @ x}] * (count > 0)
    options = {"bounds": [bounds] * 6, "constraints": rules, "tol": 1e-12}
    least, found = minimize(value, np.zeros(6), method="SLSQP", **options).fun, solved(problem)
    assert found.bound - 1e-7 <= least
    assert (value(found.x), found.bound) == pytest.approx((least, least), abs=1e-4)
    assert (rows @ found.x <= limits + 1e-6).all()
    assert least - 0.1 <= solved(problem, cutoff=least - 0.1).bound <= least + 1e-7
