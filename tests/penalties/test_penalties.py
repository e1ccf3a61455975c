"""The pointwise mathematics, against searches on a fine grid and the paper's formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from femdca._penalties.envelope import envelope
from femdca._penalties.power import PowerCost
from femdca._penalties.regularised import Huber
from femdca._solvers.rounding import hilbert_keys

bounds = st.sampled_from([0.0, 0.3, 1.0, 4.0])
costs = st.builds(
    PowerCost,
    alpha=st.sampled_from([0.0, 0.05, 1.0, 7.0]),
    beta=st.sampled_from([0.0, 0.02, 0.5, 2.0]),
    p=st.sampled_from([1.0, 1.001, 1.5, 2.0, 7.0, 100.0, np.inf]),
    lower=bounds.map(lambda bound: -bound),
    upper=bounds.filter(bool),
)
PHI = np.linspace(-9, 9, 61) + 0.013


def grid(cost):
    return np.union1d(np.linspace(cost.lower, cost.upper, 8001), [0.0])


def g(cost, v):
    return cost.alpha / 2 * v**2 + cost.beta * np.where(v == 0, 0, np.abs(v) ** (1 / cost.p))


@given(costs)
def test_the_envelope_is_the_lower_convex_hull(cost):
    v = grid(cost)
    points = np.vstack([np.column_stack([v, g(cost, v)]), [[v[0], 1e3], [v[-1], 1e3]]])
    corners = np.sort([i for i in ConvexHull(points).vertices if i < len(v)])
    hull = np.interp(v, v[corners], g(cost, v[corners]))
    assert envelope(cost).density(v) == pytest.approx(hull, abs=2e-5)


@given(costs)
def test_the_critical_beta_is_where_zero_stops_being_best(cost):
    v = np.union1d(grid(cost), [max(cost.lower, -1e-9), 1e-9])
    v = v[v != 0]
    needed = (-PHI[:, None] * v - cost.alpha / 2 * v**2) / np.abs(v) ** (1 / cost.p)
    assert cost.critical_beta(PHI) == pytest.approx(
        np.maximum(needed.max(axis=1), 0), rel=5e-3, abs=1e-5
    )


@pytest.mark.parametrize("p", [1, 1.5, 2, 10])
def test_huber_is_the_papers_function(p):
    v, gamma = np.linspace(-0.3, 0.3, 101), 20
    inner = gamma ** (p - 1) / p * np.abs(v) ** p
    h = np.where(np.abs(v) <= 1 / gamma, inner, np.abs(v) + (1 - p) / (p * gamma))
    assert Huber(PowerCost(0, 1, p, -1, 1), gamma).density(v) == pytest.approx(h ** (1 / p))


def test_the_slope_keeps_its_digits_for_a_huge_gamma():
    slope = Huber(PowerCost(0, 1, 2, -9, 9), 1e40).majorant(np.array([4.0])).up
    assert slope == pytest.approx(0.25, rel=1e-14)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_hilbert_curve_visits_every_cell_in_single_steps(dim):
    cells = np.indices([8] * dim).reshape(dim, -1)
    keys = hilbert_keys(cells, bits=3)
    assert sorted(keys) == list(range(8**dim))
    assert np.all(np.abs(np.diff(cells[:, np.argsort(keys)])).sum(axis=0) == 1)


@given(costs, st.floats(0, 3), st.floats(0, 3))
def test_the_least_value_in_a_range_is_that_of_a_fine_search(cost, low, width):
    v = np.linspace(low, low + width, 20_001)
    searched = (g(cost, v) - PHI[:, None] * v).min(axis=1)
    least = cost.least_between(PHI, np.full_like(PHI, v[0]), np.full_like(PHI, v[-1]))
    assert np.all(least <= searched + 1e-12)
    assert least == pytest.approx(searched, abs=1e-6)
