"""Encloses a formula's first two derivatives by the state, over whole intervals.

Where a formula may have a kink or be undefined, the enclosure is everything. Rounding is not
directed, so leave a margin.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._statement.formula import Formula


class Interval:
    def __init__(self, low: Any, high: Any) -> None:
        is_lost = np.isnan(low) | np.isnan(high)
        self.low: Floats = np.where(is_lost, -np.inf, low)
        self.high: Floats = np.where(is_lost, np.inf, high)

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: "Interval") -> "Interval":
        pairs = [(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        products = np.broadcast_arrays(*(np.where((a == 0) | (b == 0), 0, a * b) for a, b in pairs))
        return Interval(np.min(products, axis=0), np.max(products, axis=0))

    def __pow__(self, exponent: float) -> "Interval":
        ends, has_zero = np.array([self.low, self.high]) ** exponent, self.holds(0.0)
        low, high = ends.min(axis=0), ends.max(axis=0)
        if exponent > 0 and exponent % 2 == 0:
            low = np.where(has_zero, 0.0, low)
        return Interval(np.where(has_zero & (exponent < 0), np.nan, low), high)

    def holds(self, value: float) -> Any:
        return (self.low <= value) & (self.high >= value)

    def rising(self, function: Callable[[Floats], Floats]) -> "Interval":
        return Interval(function(self.low), function(self.high))

    def where(self, flags: Any, other: "Interval") -> "Interval":
        return Interval(
            np.where(flags, self.low, other.low), np.where(flags, self.high, other.high)
        )

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class Jet(NamedTuple):
    value: Interval
    slope: Interval
    curvature: Interval


def enclosure(formula: Formula, box: Floats, low: Floats, high: Floats) -> Jet:
    """For each range of the state, and all between two corners of a box in x, y, z, t."""
    x = [Jet(Interval(*ends), _ZERO, _ZERO) for ends in box.T]
    state = Jet(Interval(low, high), _exactly(1.0), _ZERO)
    with np.errstate(all="ignore"):
        found = formula.folded(x, x[-1], state, lambda name: partial(_applied, name))
        return Jet(*(each + Interval(*np.zeros((2, len(low)))) for each in found))


def _exactly(number: float) -> Interval:
    return Interval(number, number)


_ZERO, _ALL = _exactly(0.0), Interval(-np.inf, np.inf)


def _applied(name: str, *operands: Jet | float) -> Jet:
    if name in ("Pow", "pow") and not isinstance(operands[1], Jet):
        return _power(_jet(operands[0]), operands[1])
    jets = [_jet(operand) for operand in operands]
    if name in _SMOOTH:
        return _chained(jets[0], *_SMOOTH[name](jets[0].value))
    if name in _OTHERS:
        return _OTHERS[name](*jets)
    return _unknown(_ALL, *jets)


def _jet(operand: Jet | float) -> Jet:
    return operand if isinstance(operand, Jet) else Jet(_exactly(operand), _ZERO, _ZERO)


def _chained(inner: Jet, value: Interval, slope: Interval, curvature: Interval) -> Jet:
    return Jet(value, slope * inner.slope, curvature * inner.slope**2 + slope * inner.curvature)


def _power(base: Jet, n: float) -> Jet:
    v = base.value
    return _chained(base, v**n, _exactly(n) * v ** (n - 1), _exactly(n * (n - 1)) * v ** (n - 2))


def _sum(a: Jet, b: Jet) -> Jet:
    return Jet(*(first + second for first, second in zip(a, b, strict=True)))


def _negative(a: Jet) -> Jet:
    return Jet(*(-each for each in a))


def _product(a: Jet, b: Jet) -> Jet:
    mixed = _exactly(2) * a.slope * b.slope
    curvature = a.curvature * b.value + mixed + a.value * b.curvature
    return Jet(a.value * b.value, a.slope * b.value + a.value * b.slope, curvature)


def _unknown(value: Interval, *operands: Jet) -> Jet:
    """Its derivatives are known only where no operand depends on the state."""
    is_still = np.True_
    for each in operands:
        is_still = is_still & (each.slope.low == 0) & (each.slope.high == 0)
    return Jet(value, *[_ZERO.where(is_still, _ALL)] * 2)


def _switched(side: Jet, above: Jet, below: Jet) -> Jet:
    """One or the other, by the sign of `side`."""
    jump = _unknown(_ZERO, side)
    return Jet(
        *(
            a.where(side.value.low > 0, b.where(side.value.high < 0, a.hull(b) + doubt))
            for a, b, doubt in zip(above, below, jump, strict=True)
        )
    )


def _larger(a: Jet, b: Jet) -> Jet:
    return _switched(_sum(a, _negative(b)), a, b)


def _test(a: Jet, b: Jet, above: float, below: float) -> Jet:
    return _switched(_sum(a, _negative(b)), _jet(above), _jet(below))


def _sine(v: Interval, phase: float = 0.0) -> Interval:
    ends = np.sin(np.array([v.low, v.high]) + phase)

    def reaches(angle: float) -> Any:
        first, last = ((end + phase - angle) / (2 * np.pi) for end in (v.low, v.high))
        return np.ceil(first) <= last

    low = np.where(reaches(-np.pi / 2), -1.0, ends.min(axis=0))
    return Interval(low, np.where(reaches(np.pi / 2), 1.0, ends.max(axis=0)))


def _cosh(v: Interval) -> Interval:
    return ((v**2) ** 0.5).rising(np.cosh)


def _logarithm(v: Interval, base: float) -> tuple[Interval, ...]:
    unit = _exactly(1 / math.log(base))
    return tuple(
        (unit * each).where(v.low > 0, _ALL) for each in (v.rising(np.log), v**-1, -(v**-2))
    )


def _saturating(value: Interval, slope: Interval, factor: Interval) -> tuple[Interval, ...]:
    return value, slope, _exactly(-2) * factor * slope


_SMOOTH: dict[str, Callable[[Interval], tuple[Interval, ...]]] = {
    "exp": lambda v: (v.rising(np.exp),) * 3,
    "log": lambda v: _logarithm(v, math.e),
    "log10": lambda v: _logarithm(v, 10),
    "sin": lambda v: tuple(_sine(v, k * np.pi / 2) for k in range(3)),
    "cos": lambda v: tuple(_sine(v, k * np.pi / 2) for k in range(1, 4)),
    "sinh": lambda v: (v.rising(np.sinh), _cosh(v), v.rising(np.sinh)),
    "cosh": lambda v: (_cosh(v), v.rising(np.sinh), _cosh(v)),
    "tanh": lambda v: _saturating(v.rising(np.tanh), _cosh(v) ** -2, v.rising(np.tanh)),
    "atan": lambda v: _saturating(v.rising(np.atan), s := (_exactly(1) + v**2) ** -1, v * s),
}
_OTHERS: dict[str, Callable[..., Jet]] = {
    "Add": _sum,
    "USub": _negative,
    "Mult": _product,
    "Div": lambda a, b: _product(a, _power(b, -1)),
    **dict.fromkeys(("Pow", "pow"), lambda a, b: _applied("exp", _product(b, _applied("log", a)))),
    "sqrt": lambda a: _power(a, 0.5),
    "abs": lambda a: _larger(a, _negative(a)),
    "max": _larger,
    "min": lambda a, b: _negative(_larger(_negative(a), _negative(b))),
    "sign": lambda a: _switched(a, _jet(1.0), _jet(-1.0)),
    "where": lambda c, a, b: _switched(_sum(_power(c, 2), _jet(-1e-300)), a, b),
    **dict.fromkeys(("Gt", "GtE"), partial(_test, above=1.0, below=0.0)),
    **dict.fromkeys(("Lt", "LtE"), partial(_test, above=0.0, below=1.0)),
    **dict.fromkeys(("Eq", "NotEq", "And", "Or"), partial(_unknown, Interval(0.0, 1.0))),
}
