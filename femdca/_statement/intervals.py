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

_HUGE, _TINY = np.finfo(float).max, np.finfo(float).tiny


class Interval:
    """Real numbers between two ends. An infinite end means that there is none on that side."""

    def __init__(self, low: Any, high: Any) -> None:
        is_lost = np.isnan(low) | np.isnan(high)
        # What has overflowed is still finite, and must not cancel or vanish.
        self.low: Floats = np.where(is_lost, -np.inf, np.minimum(low, _HUGE))
        self.high: Floats = np.where(is_lost, np.inf, np.maximum(high, -_HUGE))

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: "Interval") -> "Interval":
        pairs = [(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        products = np.broadcast_arrays(*(np.where((a == 0) | (b == 0), 0, a * b) for a, b in pairs))
        signs = np.broadcast_arrays(*(np.sign(a) * np.sign(b) for a, b in pairs))
        return _spanning(np.array(products), np.array(signs))

    def __pow__(self, exponent: float) -> "Interval":
        ends, has_zero = np.array([self.low, self.high]), self.holds(0.0)
        found = _spanning(ends**exponent, np.sign(ends) ** exponent)
        if exponent > 0 and exponent % 2 == 0:
            found = Interval(np.where(has_zero, 0.0, found.low), found.high)
        is_undefined = (has_zero & (exponent < 0)) | ((self.low < 0) & (exponent % 1 != 0))
        return _ALL.where(is_undefined, found)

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


def _spanning(values: Floats, signs: Floats) -> Interval:
    """The rows of `values`. One that has underflowed keeps its sign, or 0 × ∞ would give 0."""
    values = np.concatenate([values, np.where(values == 0, signs * _TINY, values)])
    return Interval(values.min(axis=0), values.max(axis=0))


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
    return _OTHERS[name](*jets)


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


def _either(cause: Jet, is_first: Any, first: Jet, is_second: Any, second: Jet) -> Jet:
    """Where neither is certain, `cause` may switch between them."""
    return Jet(
        *(
            a.where(is_first, b.where(is_second, a.hull(b) + jump))
            for a, b, jump in zip(first, second, _unknown(_ZERO, cause), strict=True)
        )
    )


def _switched(side: Jet, above: Jet, below: Jet) -> Jet:
    """One or the other, by the sign of `side`."""
    return _either(side, side.value.low > 0, above, side.value.high < 0, below)


def _chosen(condition: Jet, then: Jet, otherwise: Jet) -> Jet:
    is_false = (condition.value.low == 0) & (condition.value.high == 0)
    return _either(condition, ~condition.value.holds(0.0), then, is_false, otherwise)


def _larger(a: Jet, b: Jet) -> Jet:
    ends = np.maximum(a.value.low, b.value.low), np.maximum(a.value.high, b.value.high)
    return _switched(_sum(a, _negative(b)), a, b)._replace(value=Interval(*ends))


def _absolute(a: Jet) -> Jet:
    found = _larger(a, _negative(a))
    return found._replace(value=Interval(np.maximum(found.value.low, 0.0), found.value.high))


def _raised(base: Jet, exponent: Jet) -> Jet:
    # A negative base has powers of either sign, wherever the exponent is whole.
    found = _applied("exp", _product(exponent, _applied("log", base)))
    unknown = _unknown(_ALL, base, exponent)
    return Jet(*(a.where(base.value.low >= 0, b) for a, b in zip(found, unknown, strict=True)))


def _quotient(a: Jet, b: Jet) -> Jet:
    return _product(a, _power(b, -1))


def _test(a: Jet, b: Jet, above: float, below: float) -> Jet:
    return _switched(_sum(a, _negative(b)), _jet(above), _jet(below))


def _sine(v: Interval, phase: float = 0.0) -> Interval:
    ends = np.sin(np.array([v.low, v.high]) + phase)

    def reaches(angle: float) -> Any:
        first, last = ((end + phase - angle) / (2 * np.pi) for end in (v.low, v.high))
        return np.ceil(first) <= last

    low = np.where(reaches(-np.pi / 2), -1.0, ends.min(axis=0))
    return Interval(low, np.where(reaches(np.pi / 2), 1.0, ends.max(axis=0)))


def _exp(v: Interval) -> Interval:
    return Interval(np.exp(v.low), np.maximum(np.exp(v.high), _TINY))


def _cosh(v: Interval) -> Interval:
    return Interval(np.cosh(np.clip(0.0, v.low, v.high)), np.cosh(np.maximum(-v.low, v.high)))


def _arcsine(v: Interval) -> tuple[Interval, ...]:
    rest = _exactly(1) + -(v**2)
    return v.rising(np.asin), rest**-0.5, v * rest**-1.5


def _error_function(v: Interval) -> tuple[Interval, ...]:
    slope = _exactly(2 / math.sqrt(math.pi)) * _exp(-(v**2))
    return _saturating(v.rising(np.vectorize(math.erf, otypes=[float])), slope, v)


def _logarithm(v: Interval, base: float) -> tuple[Interval, ...]:
    unit = _exactly(1 / math.log(base))
    return tuple(
        (unit * each).where(v.low > 0, _ALL) for each in (v.rising(np.log), v**-1, -(v**-2))
    )


def _saturating(value: Interval, slope: Interval, factor: Interval) -> tuple[Interval, ...]:
    return value, slope, _exactly(-2) * factor * slope


_SMOOTH: dict[str, Callable[[Interval], tuple[Interval, ...]]] = {
    "exp": lambda v: (_exp(v),) * 3,
    "log": lambda v: _logarithm(v, math.e),
    "log10": lambda v: _logarithm(v, 10),
    "sin": lambda v: tuple(_sine(v, k * np.pi / 2) for k in range(3)),
    "cos": lambda v: tuple(_sine(v, k * np.pi / 2) for k in range(1, 4)),
    "sinh": lambda v: (v.rising(np.sinh), _cosh(v), v.rising(np.sinh)),
    "cosh": lambda v: (_cosh(v), v.rising(np.sinh), _cosh(v)),
    "tanh": lambda v: _saturating(v.rising(np.tanh), _cosh(v) ** -2, v.rising(np.tanh)),
    "atan": lambda v: _saturating(v.rising(np.atan), s := (_exactly(1) + v**2) ** -1, v * s),
    "asin": _arcsine,
    "erf": _error_function,
}
_OTHERS: dict[str, Callable[..., Jet]] = {
    "Add": _sum,
    "USub": _negative,
    "Mult": _product,
    "Div": _quotient,
    **dict.fromkeys(("Pow", "pow"), _raised),
    "tan": lambda a: _quotient(_applied("sin", a), _applied("cos", a)),
    "acos": lambda a: _sum(_jet(math.pi / 2), _negative(_applied("asin", a))),
    "atan2": partial(_unknown, Interval(-math.pi, math.pi)),
    "hypot": lambda a, b: _power(_sum(_power(a, 2), _power(b, 2)), 0.5),
    "sqrt": lambda a: _power(a, 0.5),
    "abs": _absolute,
    "max": _larger,
    "min": lambda a, b: _negative(_larger(_negative(a), _negative(b))),
    "sign": lambda a: _switched(a, _jet(1.0), _jet(-1.0)),
    "where": _chosen,
    **dict.fromkeys(("Gt", "GtE"), partial(_test, above=1.0, below=0.0)),
    **dict.fromkeys(("Lt", "LtE"), partial(_test, above=0.0, below=1.0)),
    **dict.fromkeys(("Eq", "NotEq", "And", "Or"), partial(_unknown, Interval(0.0, 1.0))),
}
