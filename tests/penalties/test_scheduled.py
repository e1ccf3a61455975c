"""What a place with a schedule earns, against a grid of all its schedules."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femdca._penalties.scheduled import ScheduledCost

COSTS = st.builds(
    ScheduledCost,
    st.sampled_from([0.0, 0.3, 2.0]),
    st.floats(0.01, 2),
    st.sampled_from([1, 1.2, 2, 6, np.inf]),
    st.sampled_from([0.0, -0.4, -2.0]),
    st.sampled_from([0.3, 2.0]),
    st.sampled_from([0.1, 1.0]),
)


def _schedules(cost):
    values = np.union1d(np.linspace(cost.lower, cost.upper, 41), [0])
    return np.array(list(itertools.product(values, repeat=3))).T


def _pulls(seed):
    random = np.random.default_rng(seed)
    return 3 * random.normal(size=(3, 5)) * random.random((3, 5)) ** 2


@given(COSTS, st.integers(0, 10**6))
def test_the_earnings_are_those_of_the_best_schedule(cost, seed):
    schedules, phi = _schedules(cost), _pulls(seed)
    best = (-phi.T @ schedules - cost.of_places(schedules)).max(axis=1)
    earned = cost.relaxed().earnings(phi)
    assert (earned >= best - 1e-12).all()
    assert earned == pytest.approx(best, abs=0.03)


@given(COSTS, st.integers(0, 10**6), st.sampled_from([0.01, 1.0]))
def test_a_proximal_step_beats_every_schedule(cost, seed, proximal):
    phi = _pulls(seed)
    reply = cost.relaxed().prox(phi, proximal)
    u, slope = reply.control, phi + proximal * reply.control
    assert ((u >= cost.lower) & (u <= cost.upper)).all()
    assert (reply.cost <= cost.of_places(u) + 1e-9).all()
    schedules = _schedules(cost)
    values = (
        phi.T @ schedules + cost.of_places(schedules) + proximal / 2 * (schedules**2).sum(axis=0)
    )
    reached = (phi * u + proximal / 2 * u**2).sum(axis=0) + reply.cost
    assert (reached <= values.min(axis=1) + 1e-9).all()
    if cost.p in (1, np.inf):  # Fenchel's equality; for other p a place may have two best schedules
        earned = -(slope * u).sum(axis=0) - reply.cost
        assert cost.relaxed().earnings(slope) == pytest.approx(earned, abs=1e-6)
