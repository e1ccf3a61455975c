"""Formulas: parsed into a whitelisted tree, then translated to UFL or NumPy, never evaluated."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats
from femdca._errors import InputError, suggest
from femdca._statement.clock import WHAT_MAY_VARY

MAX_LENGTH = 10_000
MAX_DEPTH = 50


class _Operation(NamedTuple):
    arity: int
    in_numpy: Callable[..., Any]
    in_ufl: Callable[..., Any]


def _test(in_numpy: Callable[..., Any], in_ufl: Callable[..., Any]) -> _Operation:
    """A condition counts as 1 or 0, so that it can be multiplied."""
    return _Operation(
        2, lambda a, b: in_numpy(a, b) * 1.0, lambda a, b: ufl.conditional(in_ufl(a, b), 1.0, 0.0)
    )


_SAME_NAME = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")
_FUNCTIONS = {name: _Operation(1, getattr(np, name), getattr(ufl, name)) for name in _SAME_NAME} | {
    "log": _Operation(1, np.log, ufl.ln),
    "log10": _Operation(1, np.log10, lambda a: ufl.ln(a) / math.log(10)),
    "abs": _Operation(1, np.abs, abs),
    "sign": _Operation(1, np.sign, ufl.sign),
    "erf": _Operation(1, np.vectorize(math.erf, otypes=[float]), ufl.erf),
    "atan2": _Operation(2, np.atan2, ufl.atan2),
    "hypot": _Operation(2, np.hypot, lambda a, b: ufl.sqrt(a * a + b * b)),
    "pow": _Operation(2, np.power, operator.pow),
    "min": _Operation(2, np.minimum, ufl.min_value),
    "max": _Operation(2, np.maximum, ufl.max_value),
    "where": _Operation(3, np.where, lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b)),
}
_CONDITIONS = {
    "Lt": _test(np.less, ufl.lt),
    "LtE": _test(np.less_equal, ufl.le),
    "Gt": _test(np.greater, ufl.gt),
    "GtE": _test(np.greater_equal, ufl.ge),
    "Eq": _test(np.equal, ufl.eq),
    "NotEq": _test(np.not_equal, ufl.ne),
    "And": _test(np.logical_and, lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "Or": _test(np.logical_or, lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
}
_ARITHMETIC = {
    "Add": _Operation(2, np.add, operator.add),
    "Mult": _Operation(2, np.multiply, operator.mul),
    "Div": _Operation(2, np.divide, operator.truediv),
    "Pow": _FUNCTIONS["pow"],
    "USub": _Operation(1, np.negative, operator.neg),
}
_OPERATIONS = _FUNCTIONS | _CONDITIONS | _ARITHMETIC
_ALIASES = {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")} | {
    "ln": "log",
    "fabs": "abs",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
}
_NUMBERS = {"pi": math.pi, "e": math.e, "inf": math.inf, "infinity": math.inf}
_AXES = "xyz"
_TYPED = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "π": " pi "}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "²": "**2 ", "³": "**3 ", "√": " sqrt", "∞": " inf "}
)
_SYNTAX = "Write products with *, decimals with a point, and close every bracket."


RESERVED = {*_FUNCTIONS, *_ALIASES, *_NUMBERS, *_AXES, "t", "state"}


class _Node(NamedTuple):
    name: str  # an operation, an axis, t or the state
    operands: tuple["_Node | float", ...] = ()


@dataclass(frozen=True)
class Formula:
    text: str
    tree: _Node | float

    def to_ufl(self, x: Any, t: Any = None, state: Any = None) -> Any:
        """The formula in the spatial coordinate x."""
        return ufl.as_ufl(self.folded(x, t, state, lambda name: _OPERATIONS[name].in_ufl))

    def integrand(self, mesh: Any, t: Any = None) -> Any:
        """With its numbers as constants, so that other numbers need no new compilation."""
        tree = _with_numbers(self.tree, partial(dolfinx.fem.Constant, mesh))
        return Formula(self.text, tree).to_ufl(ufl.SpatialCoordinate(mesh), t)

    def __call__(self, x: Floats, time: float | None = None) -> Floats:
        with np.errstate(all="ignore"):
            return self.folded(x, time, None, lambda name: _OPERATIONS[name].in_numpy) + 0.0 * x[0]

    def folded(self, x: Any, t: Any, state: Any, operation: Callable[[str], Any]) -> Any:
        """In any arithmetic, whose `operation` is looked up by name."""
        return _folded(self.tree, x, {"t": t, "state": state}, operation)

    @property
    def uses_time(self) -> bool:
        return _uses(self.tree, "t")

    @property
    def uses_space(self) -> bool:
        return any(_uses(self.tree, axis) for axis in _AXES)

    @property
    def uses_state(self) -> bool:
        return _uses(self.tree, "state")

    @property
    def is_condition(self) -> bool:
        return _is_condition(self.tree)


def _folded(
    tree: _Node | float, x: Any, named: dict[str, Any], operation: Callable[[str], Any]
) -> Any:
    # A recursive closure would keep x, and so the mesh, until the next garbage collection.
    if not isinstance(tree, _Node):
        return tree
    if tree.operands:
        return operation(tree.name)(*(_folded(o, x, named, operation) for o in tree.operands))
    return named[tree.name] if tree.name in named else x[_AXES.index(tree.name)]


def _with_numbers(tree: Any, number: Callable[[float], Any]) -> Any:
    """Exponents and zeros stay, for UFL to simplify with."""
    if not isinstance(tree, _Node):
        return number(tree) if tree else tree
    kept = tree.name in ("Pow", "pow") and not isinstance(tree.operands[1], _Node)
    changed = tree.operands[:1] if kept else tree.operands
    operands = tuple(_with_numbers(operand, number) for operand in changed)
    return _Node(tree.name, operands + tree.operands[len(operands) :])


def _uses(tree: _Node | float, name: str) -> bool:
    if not isinstance(tree, _Node):
        return False
    return tree.name == name or any(_uses(operand, name) for operand in tree.operands)


def _is_condition(tree: _Node | float) -> bool:
    return isinstance(tree, _Node) and tree.name in _CONDITIONS


def parse(
    text: str, dimension: int, key: str, *, timed: bool = False, of_state: bool = False
) -> Formula:
    """Read a formula in the first `dimension` of x, y and z, and in t and `state` if allowed."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the formula has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Give the data as a file instead.",
            key,
        )
    source = " ".join(text.translate(_TYPED).lower().split())
    source = re.sub(r"\b(np|numpy|math|ufl)\.", "", source)
    try:
        if re.search(r"[#\\\0]|[²³]{2}", text):
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            syntax = ast.parse(source, mode="eval").body
        return Formula(text, _Reader(dimension, timed, of_state).read(syntax, 0))
    except InputError as error:
        reason = error.reason
    except (RecursionError, MemoryError):
        reason = _Reader.too_deep
    except (SyntaxError, ValueError) as error:
        reason = _Reader.too_deep if "nested" in str(error) else _SYNTAX
    if re.fullmatch(r"[^()*^]*([a-z]\.(csv|txt|vt\w|xdmf)|-result/?)", text.strip(), re.I):
        reason = 'If it is a path, write { file = "..." }, or check that the result folder exists.'
    shown = text if len(text) <= 80 else text[:77] + "..."
    raise InputError(f"cannot read the formula {shown!r}. {reason}", key)


@dataclass(frozen=True)
class _Reader:
    dimension: int
    timed: bool
    of_state: bool
    too_deep = f"It is nested more than {MAX_DEPTH} deep; simplify it or give the data as a file."

    def read(self, node: ast.expr, depth: int) -> _Node | float:
        if depth > MAX_DEPTH:
            raise InputError(self.too_deep)

        def inner(child: ast.expr) -> _Node | float:
            return self.read(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as value):
                if value > 1.7e308:
                    raise InputError("A number in it is too large.")
                return float(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Subscript(value=ast.Name(id="x"), slice=ast.Constant(value=int(i))) if i < 3:
                return self._name(_AXES[i])
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return _apply("USub", inner(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return _apply("Eq", inner(node.operand), 0.0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = [
                    _apply("USub", inner(t)) if minus else inner(t) for minus, t in _terms(node)
                ]
                return _balanced("Add", terms)
            case ast.BinOp(op=ast.Mult() | ast.Div() | ast.Pow()):
                return _apply(type(node.op).__name__, inner(node.left), inner(node.right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                sides = inner(node.left), inner(node.right)
                if not all(map(_is_condition, sides)):
                    raise InputError("Join conditions with 'and' or 'or'.")
                return _apply(type(node.op).__name__.removeprefix("Bit"), *sides)
            case ast.BoolOp():
                return _balanced(type(node.op).__name__, [inner(v) for v in node.values])
            case ast.Compare() if all(type(op).__name__ in _CONDITIONS for op in node.ops):
                values = [inner(side) for side in (node.left, *node.comparators)]
                tests = [
                    _apply(type(o).__name__, *values[i : i + 2]) for i, o in enumerate(node.ops)
                ]
                return _balanced("And", tests)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _call(name, [inner(argument) for argument in node.args])
            case ast.Tuple() | ast.Call(func=ast.Constant() | ast.BinOp()):
                raise InputError(_SYNTAX)
        raise InputError(
            "It may hold numbers, x, y, z, pi, + - * / ^, comparisons, and, or, not, and the "
            f"functions {', '.join(_FUNCTIONS)}."
        )

    def _name(self, name: str) -> _Node | float:
        axes = list(_AXES[: self.dimension])
        if name in axes or (name == "t" and self.timed) or (name == "state" and self.of_state):
            return _Node(name)
        if name in _NUMBERS:
            return _NUMBERS[name]
        if not axes:
            raise InputError(f"A constant is needed here, and '{name}' is none.")
        if name == "t":
            raise InputError(f"'t' is unknown here. {WHAT_MAY_VARY}")
        if name == "state":
            raise InputError("Only `nonlinear` may depend on the state. Move the term there.")
        axes += ["t"] * self.timed + ["state"] * self.of_state
        where = f" on a mesh in {self.dimension}D" if name in tuple(_AXES) else ""
        raise InputError(f"'{name}' is unknown{where}. {suggest(name, [*axes, 'pi', 'e'])}")


def _terms(node: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The terms of a sum with their minus signs, so that a long sum does not count as deep."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((isinstance(node.op, ast.Sub), node.right))
        node = node.left
    return [(False, node), *reversed(terms)]


def _balanced(name: str, operands: Sequence[_Node | float]) -> _Node | float:
    if len(operands) <= 3:
        return reduce(lambda a, b: _apply(name, a, b), operands)
    half = len(operands) // 2
    return _apply(name, _balanced(name, operands[:half]), _balanced(name, operands[half:]))


def _call(name: str, arguments: list[_Node | float]) -> _Node | float:
    name = _ALIASES.get(name, name)
    if name not in _FUNCTIONS:
        raise InputError(f"'{name}' is not a function. {suggest(name, _FUNCTIONS)}")
    if len(arguments) != _FUNCTIONS[name].arity:
        raise InputError(
            f"{name} takes {_FUNCTIONS[name].arity} argument(s), not {len(arguments)}. "
            "Write decimals with a point."
        )
    return _apply(name, *arguments)


def _apply(name: str, *operands: _Node | float) -> _Node | float:
    """Build a node. Constants are folded in floating point, so that 9**9**9 overflows at once."""
    if name == "Div" and operands[1] == 0:
        raise InputError("It divides by zero.")
    if name == "where" and not isinstance(operands[0], _Node):
        return operands[1] if operands[0] else operands[2]
    if any(isinstance(operand, _Node) for operand in operands):
        return _Node(name, operands)
    try:
        with np.errstate(all="raise", under="ignore"):
            return float(_OPERATIONS[name].in_numpy(*operands))
    except FloatingPointError:
        raise InputError("A constant part of it is too large or undefined.") from None
