"""Formulas mean what a mathematician reads, in UFL and in NumPy, and are never run as Python."""

import contextlib
import math

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import box

import femdca
from femdca._statement.formula import MAX_DEPTH, MAX_LENGTH, parse

X, Y = 0.3, 0.8


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("-x^2", -(X**2)),
        ("2^x^2", 2 ** (X**2)),
        ("y^-2", Y**-2),
        ("1 − x × y²", 1 - X * Y**2),
        ("np.sin(π*x) + numpy.pi + math.e", math.sin(math.pi * X) + math.pi + math.e),
        ("SIN(X) * Exp(x[1])", math.sin(X) * math.exp(Y)),
        (" 1/2 *\n x ", X / 2),
        ("1 - x - y - 2 + x - 1", -2 - Y),
        ("where(0.2 < x <= 0.3 and not y ≥ 1, 5, 7)", 5),
        ("3*((x > 0.5) | (y > 0.5)) + (x == y)", 3),
        (
            "arctan2(y, x) + hypot(x, y) + log10(y)",
            math.atan2(Y, X) + math.hypot(X, Y) + math.log10(Y),
        ),
        ("min(x, y) - maximum(x, y) * sign(-x) + abs(-y) + erf(x)", X + 2 * Y + math.erf(X)),
        ("+".join(["x"] * 900), 900 * X),
    ],
    ids=lambda value: str(value)[:30],
)
def test_meaning(text, value):
    formula = parse(text, 2, "target")
    assert formula(np.array([[X], [Y], [0]])) == pytest.approx([value])
    assert formula.to_ufl(ufl.SpatialCoordinate(box(1)))((X, Y)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("__import__('os').system('true')", "may hold"),
        ("x.real", "may hold"),
        ("[x for x in y]", "may hold"),
        ("sni(x)", "Did you mean 'sin'"),
        ("z", "in 2D"),
        ("2x", r"products with \*"),
        ("2π", r"products with \*"),
        ("0,5*x", "decimals with a point"),
        ("sin(0,5*x)", "decimals with a point"),
        ("x # + 1", "cannot read"),
        ("x²²", "cannot read"),
        ("x < 1 & y < 1", "'and'"),
        ("", "cannot read"),
        ("9**9**9", "too large"),
        ("1e999", "too large"),
        ("x/0", "zero"),
        ("sqrt(-1)", "undefined"),
        ("x" + "+1" * MAX_LENGTH, "limit"),
        ("sin(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1), "nested"),
        ("(" * 4000 + "x" + ")" * 4000, "nested"),
        ("-" * 9000 + "x", "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, told):
    with pytest.raises(femdca.InputError, match=f"^target: .*{told}"):
        parse(text, 2, "target")


def test_the_deepest_formula_compiles():
    text = "sin(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH
    assert femdca.solve(femdca.Problem(box(4), target=text, alpha=1, beta=0)).cost > 0


TOKENS = (
    "x y z pi 0 1 2.5 9e99 inf + - * / ^ ** ( ) , < >= == & and not sin( where( max( [ ] . ' ² j"
)


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(femdca.InputError):
        assert parse(text, 3, "key")(np.full((3, 2), 0.5)).shape == (2,)
