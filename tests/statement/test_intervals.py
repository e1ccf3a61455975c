"""Enclosures of a formula's derivatives, against difference quotients."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femdca._statement import formula
from femdca._statement.intervals import enclosure

FORMULAS = [
    "state^3 - 2*state^2 * x",
    "state / (1 + state^2) + exp(-state)",
    "sin(2*state) * cos(state + x)",
    "tanh(state) + atan(3*state) - sinh(state) / cosh(2*state)",
    "sqrt(state + 3) * log(state + 3) + log10(state + 3) + 2^state + (state + 3)^1.25",
    "state * abs(state) + max(state, x)^2 - min(0, state)^3",
    "where(state > 0.3, state^2, 1) + (x < 0.5) * state^4 + sign(state) + state^-2",
]
BOX = np.array([[0.2, 0, 0], [0.7, 0, 0]])


def _value(parsed, x, state):
    return parsed.folded([x], None, state, lambda name: formula._OPERATIONS[name].in_numpy)


@pytest.mark.parametrize("text", FORMULAS)
@given(st.floats(-2, 2), st.floats(0.01, 2), st.floats(0.2, 0.7))
def test_every_difference_quotient_is_enclosed(text, low, width, x):
    parsed = formula.parse(text, 1, "nonlinear", of_state=True)
    found = enclosure(parsed, BOX, np.array([low]), np.array([low + width]))
    with np.errstate(all="ignore"):
        values = _value(parsed, x, np.linspace(low, low + width, 9))
    for order, interval in enumerate(found if np.isfinite(values).all() else ()):
        quotients = np.diff(values, order) / (width / 8) ** order
        assert (quotients >= interval.low - 1e-6).all()
        assert (quotients <= interval.high + 1e-6).all()


@pytest.mark.parametrize("text", FORMULAS)
def test_a_narrow_range_has_a_narrow_enclosure(text):
    parsed, box = formula.parse(text, 1, "nonlinear", of_state=True), BOX[[0, 0]]
    found = enclosure(parsed, box, np.array([0.9]), np.array([0.9 + 1e-6])).curvature
    wanted = np.diff(_value(parsed, 0.2, 0.9 + 1e-4 * np.arange(-1, 2)), 2) / 1e-8
    assert [found.low, found.high] == pytest.approx(np.array([wanted] * 2), abs=1e-3)
