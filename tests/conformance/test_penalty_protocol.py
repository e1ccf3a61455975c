"""Every penalty against a grid of all the values that one place can take."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from new_parts import Tariff, implementers

from femdca._penalties.penalty import ConvexPenalty, shares_on
from femdca._penalties.power import PowerCost
from femdca._penalties.scheduled import ScheduledCost

PLACES = 5
_LAW = (
    st.sampled_from([0.0, 0.05, 0.3, 2.0, 7.0]),
    st.sampled_from([0.0, 0.02, 0.5, 2.0]),
    st.sampled_from([1.0, 1.001, 1.2, 2.0, 7.0, 100.0, np.inf]),
    st.sampled_from([0.0, -0.4, -2.0]),
    st.sampled_from([0.3, 2.0]),
)
_VARYING = st.just(np.linspace(0.3, 2, PLACES))
# Each with the number of slots that it is tried on.
PENALTIES = {
    "steady": (st.builds(PowerCost, *_LAW), 1),
    "varying bounds": (st.builds(PowerCost, *_LAW[:4], _VARYING), 1),
    "in each slot": (st.builds(PowerCost, *_LAW[:4], _VARYING), 2),
    "scheduled": (st.builds(ScheduledCost, *_LAW, st.sampled_from([0.3, 3.0])), 3),
    "scheduled, varying bounds": (st.builds(ScheduledCost, *_LAW[:4], _VARYING), 2),
    "tariff": (st.builds(Tariff.of, st.sampled_from([0.1, 1.0]), _VARYING), 1),
}
kinds = pytest.mark.parametrize("kind", PENALTIES)


class Case:
    def __init__(self, kind, data):
        strategy, self.slots = PENALTIES[kind]
        self.penalty = data.draw(strategy)
        self.random = np.random.default_rng(data.draw(st.integers(0, 10**6)))
        shape = self.slots, PLACES
        self.phi = 4 * self.random.normal(size=shape) * self.random.random(shape) ** 2
        self.envelope = self.penalty.envelope()
        self.points = {1: 4001, 2: 121, 3: 31}[self.slots]
        self.coarseness = {1: 1e-4, 2: 1e-2, 3: 0.05}[self.slots]

    def at(self, place):
        """The penalty of one place, and a column for each of its controls."""
        own = self.penalty.mapped(lambda values: values[..., [place]])
        low, high = (np.ravel(end)[0] for end in (own.envelope().lower, own.envelope().upper))
        values = np.union1d(np.linspace(low, high, self.points), [0.0])
        return own, np.array(list(itertools.product(values, repeat=self.slots))).T

    def least(self, proximal=0.0):
        """Of φv + g(v) + proximal/2 v² at each place."""
        found = []
        for place in range(PLACES):
            own, v = self.at(place)
            values = self.phi[:, place] @ v + own.density(v).sum(0) + proximal / 2 * (v * v).sum(0)
            found.append(values.min())
        return np.array(found)

    def control(self):
        u = self.random.normal(size=self.phi.shape) * (self.random.random(PLACES) < 0.8)
        return np.clip(u, self.envelope.lower, self.envelope.upper)

    def convex_density(self, prox):
        density = self.envelope.density(prox.control) if prox.density is None else prox.density
        return density.sum(axis=0)


def test_every_penalty_of_the_package_is_here():
    assert implementers("envelope", "knee") == {PowerCost, ScheduledCost, ConvexPenalty}


@kinds
@given(st.data())
def test_the_conjugate_is_that_of_a_search(kind, data):
    case = Case(kind, data)
    found, searched = case.envelope.conjugate(-case.phi).sum(axis=0), -case.least()
    assert (found >= searched - 1e-12).all()
    assert found == pytest.approx(searched, abs=case.coarseness)


@kinds
@given(st.data(), st.sampled_from([0.01, 1.0, 30.0]))
def test_the_prox_beats_a_search_and_meets_fenchels_equality(kind, data, proximal):
    case = Case(kind, data)
    prox = case.envelope.prox(case.phi, proximal)
    u, density = prox.control, case.convex_density(prox)
    assert ((u >= case.envelope.lower) & (u <= case.envelope.upper)).all()
    assert (density <= case.penalty.density(u).sum(axis=0) + 1e-9).all()
    reached = (case.phi * u + proximal / 2 * u**2).sum(axis=0) + density
    assert (reached <= case.least(proximal) + 1e-9).all()
    slope = -case.phi - proximal * u
    gap = density + case.envelope.conjugate(slope).sum(axis=0) - (slope * u).sum(axis=0)
    assert gap.min() >= -1e-9
    # For other p a place may have two best schedules, and the prox takes a share of only one.
    if not isinstance(case.penalty, ScheduledCost) or case.penalty.p in (1, np.inf):
        assert gap.max() <= 1e-6


@kinds
@given(st.data(), st.sampled_from([0.1, 30.0]))
def test_the_derivative_of_the_prox_is_that_of_differences(kind, data, proximal):
    case = Case(kind, data)
    prox, step = case.envelope.prox(case.phi, proximal), case.random.normal(size=case.phi.shape)
    moved = prox.derivative * step
    for place, w in (
        zip(prox.couplings[0], prox.couplings[1].T, strict=True) if prox.couplings else ()
    ):
        moved[:, place] += w * (w @ step[:, place])
    others = [
        (prox.control - case.envelope.prox(case.phi + h * step, proximal).control) / h
        for h in (1e-5, -1e-5)
    ]
    assert (np.abs(moved - others).min(axis=0) <= 2e-2 * (1 + np.abs(moved).max())).all()


@kinds
@given(st.data())
def test_the_envelope_meets_the_cost_unless_a_unit_is_mixed(kind, data):
    case = Case(kind, data)
    prox = case.envelope.prox(case.phi, 1.0)
    shares = shares_on(case.penalty, prox.control)
    is_mixed = ((shares > 0) & (shares < 1)).any(axis=0)
    above = case.penalty.density(prox.control).sum(axis=0) - case.convex_density(prox)
    assert above[~is_mixed] == pytest.approx(0, abs=1e-6)
    assert (above[is_mixed] > 0).all()
    assert case.envelope.density(prox.control).sum(axis=0) == pytest.approx(
        case.convex_density(prox), abs=1e-5
    )
    assert not case.penalty.density(0 * prox.control).any()


@kinds
@given(st.data())
def test_beta_max_is_where_zero_stops_being_best(kind, data):
    case = Case(kind, data)
    most = case.penalty.beta_max(case.phi)

    def gain(beta):
        if isinstance(case.penalty, Tariff):
            return (
                Tariff.of(beta, case.penalty.power_law()[1]).envelope().conjugate(-case.phi).max()
            )
        return replace(case.penalty, beta=beta).envelope().conjugate(-case.phi).max()

    assert gain(1.001 * most + 1e-12) == 0
    assert gain(0.999 * most) > 0 or not most
    assert case.penalty.beta_max(case.phi, known=2 * most) == 2 * most


@kinds
@given(st.data(), st.sampled_from([0.5, 30.0, 1e6]), st.booleans())
def test_a_majorant_touches_from_above(kind, data, gamma, is_pda):
    case = Case(kind, data)
    smooth, u = case.penalty.regularised(gamma, 1 / gamma if is_pda else None), case.control()
    majorant = smooth.majorant(u)
    here = (majorant.density(u) - smooth.density(u)).sum(axis=0)
    for v in [case.control() for _ in range(5)] + [0.99 * u]:
        there = (majorant.density(v) - smooth.density(v)).sum(axis=0)
        assert (there >= here - 1e-5 * (1 + np.abs(here))).all()


@kinds
@given(st.data())
def test_without_beta_and_on_fewer_places_it_is_the_same_cost(kind, data):
    case = Case(kind, data)
    u, plain, some = case.control(), case.penalty.unpenalised(), [3, 0]
    assert plain.density(u) == pytest.approx(plain.alpha / 2 * u**2)
    assert np.all(plain.lower == case.envelope.lower) and np.all(plain.upper == case.envelope.upper)
    fewer = case.penalty.mapped(lambda values: values[..., some])
    assert fewer.density(u[:, some]) == pytest.approx(case.penalty.density(u)[:, some])
