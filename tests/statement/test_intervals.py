"""Enclosures of a formula's derivatives, against difference quotients."""

import numpy as np
import pytest
from hypothesis import example, given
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
    "tan(state) + asin(state / 3) * acos(state / 4) + erf(state) + hypot(state, x)^1.5",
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


def _spelt(name, operands):
    signs = {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
    signs |= {"And": "and", "Or": "or", "Add": "+", "Mult": "*", "Div": "/", "Pow": "^"}
    if name in signs:
        return "(" + f" {signs[name]} ".join(operands) + ")"
    return ("-" if name == "USub" else name) + f"({', '.join(operands)})"


def _applications(name, operands):
    arity = formula._OPERATIONS[name].arity
    return st.tuples(*[operands] * arity).map(lambda chosen: _spelt(name, chosen))


_LEAVES = st.sampled_from(["state", "(x - state / 2)", "(x - 0.4)", "(2 + (x > 0.3))"])
_NAMES = st.sampled_from(sorted(formula._OPERATIONS))
_OPERANDS = _LEAVES | _NAMES.flatmap(lambda name: _applications(name, _LEAVES))
_WRAPPERS = st.sampled_from(["{}", "exp(-({})^1.5)", "({})^-1", "({})^2", "({})^3", "({})^-0.5"])
_MARGINS = st.sampled_from([0.0, 0.3, 1e3, np.inf])


def _assert_encloses(text, centre, below, above):
    """By the mean value theorem, a difference quotient is a derivative somewhere in between."""
    parsed, step = formula.parse(text, 1, "nonlinear", of_state=True), 1 / 64
    states = centre + step * np.arange(-2, 3)
    found = enclosure(parsed, BOX, states[:1] - below, states[-1:] + above)
    for x in 0.2, 0.37, 0.4, 0.7:
        with np.errstate(all="ignore"):
            values = _value(parsed, np.float64(x), states) + 0 * states
        for order, interval in enumerate(found if np.isfinite(values).all() else ()):
            with np.errstate(over="ignore"):
                quotients = np.diff(values, order) / step**order
                noise = 1e-12 * (1 + np.abs(values).max()) / step**order
            assert (quotients >= interval.low - noise).all(), (text, order)
            assert (quotients <= interval.high + noise).all(), (text, order)


@pytest.mark.parametrize("name", sorted(formula._OPERATIONS))
@given(st.data(), _WRAPPERS, st.floats(-3, 3), _MARGINS, _MARGINS)
def test_each_operation_holds_its_values_and_derivatives(name, data, wrapper, centre, below, above):
    text = data.draw(_applications(name, _OPERANDS))
    _assert_encloses(text, centre, below, above)
    _assert_encloses(wrapper.format(text), centre, below, above)


@given(st.sampled_from(["atan2(x, 1)", "hypot(x, 1)", "1 / (x - 0.45)"]), _WRAPPERS)
@example("1 / (x - 0.45)", "exp(-({})^1.5)")
def test_a_coefficient_without_a_range_does_not_hide_the_term(coefficient, wrapper):
    _assert_encloses(f"{wrapper.format(coefficient)} * state^3", 1.0, 0.0, 0.0)


@pytest.mark.parametrize("text", ["exp(state) / exp(state)", "exp(-state) * exp(state)"])
def test_overflow_loses_no_value(text):
    parsed = formula.parse(text, 1, "nonlinear", of_state=True)
    assert enclosure(parsed, BOX, np.array([800.0]), np.array([900.0])).value.holds(1.0)
