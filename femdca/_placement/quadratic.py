"""A dense quadratic programme by Mehrotra's method, which stops once its bound is too high."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from femdca._arrays import Floats, Nodal

_MAX_STEPS = 80
_TIE_BREAK = 1e-9  # a cost of size, so that what has no effect is zero
_ACCURACY = 1e-12
_GIVE = 1e-9

type _Point = tuple[Floats, Floats, Floats]  # x, the room in each constraint, and their multipliers


@dataclass(frozen=True)
class Quadratic:
    """Minimise ½x·Hx + slope·x + price × t within bounds, for rows·x ≤ limits + yields × t, t ≥ 0.

    The units must make the cost and x about 1.
    """

    hessian: Floats
    slope: Floats
    lower: Nodal
    upper: Nodal
    rows: Floats
    limits: Floats
    price: float
    yields: Nodal = 1.0


@dataclass(frozen=True)
class Solved:
    x: Floats
    multipliers: Floats  # of the rows
    bound: float
    work: float  # about in microseconds, but the same on any machine


def solved(
    problem: Quadratic, cutoff: float = math.inf, halts: Callable[[], bool] = lambda: False
) -> Solved:
    """x means nothing if the bound has reached `cutoff`."""
    it, size, count = _Standard(problem), len(problem.slope), len(problem.limits)
    x = np.append(np.zeros(size), 1 - problem.limits.min(initial=0.0))
    slacks = np.maximum(it.limits - it.times(x), 1.0)
    multipliers = np.append(np.ones(len(slacks) - 1), problem.price)
    plain, best = _factor(it.hessian), (math.inf, x, slacks, multipliers)
    bound, work = -float(it.slope[:-1] @ _solve(plain, it.slope)[:-1]) / 2, 0.0
    for step in range(_MAX_STEPS):
        work += work_of_a_step(size, count)
        gradient, reached = it.hessian @ x + it.slope, it.times(x) - it.limits
        dual, primal = gradient + it.back(multipliers), reached + slacks
        value = float(x @ (gradient + it.slope)) / 2
        bound = max(bound, value + float(multipliers @ reached - dual @ _solve(plain, dual) / 2))
        error = max(value - bound, float(multipliers @ slacks)) / max(abs(value), 1.0)
        error = max(error, 1e-2 * np.abs(primal).max())
        best = min(best, (error, x, slacks, multipliers), key=lambda each: each[0])
        # Near the end, rounding errors may undo what was reached.
        is_done = not error > _ACCURACY or (best[0] < 1e-9 and error > best[0])
        if is_done or bound - it.tie_break(x) >= cutoff or halts():
            break
        x, slacks, multipliers = _stepped(
            it, (x, slacks, multipliers), dual, primal, is_bold=step % 30 < 22
        )
    _, x, slacks, multipliers = best
    return Solved(
        it.snapped(x, slacks, multipliers)[:-1], multipliers[:count], bound - it.tie_break(x), work
    )


def work_of_a_step(size: int, rows: int) -> float:
    return 300 + 3e-5 * size**2 * (size + 3 * rows + 600)


class _Standard:
    """With t as the last variable, and all constraints as Gx ≤ limits."""

    def __init__(self, problem: Quadratic) -> None:
        size, self._count = len(problem.slope), len(problem.limits)
        self.hessian = np.zeros((size + 1, size + 1))
        self.hessian[:size, :size] = problem.hessian
        self.diagonal = np.diag_indices(size + 1)
        self._ridge = _TIE_BREAK / size + 1e-13 * problem.hessian.diagonal().max()
        self.hessian[self.diagonal] += self._ridge
        upper, lower = (np.broadcast_to(end, size) for end in (problem.upper, problem.lower))
        self._tilt = _TIE_BREAK / size * (1.0 * (lower == 0) - (upper == 0))
        self.slope = np.append(problem.slope + self._tilt, problem.price)
        self.rows = np.column_stack([problem.rows, -problem.yields * np.ones(self._count)])
        finite = np.flatnonzero(np.abs(ends := np.append(upper, lower)) < 1e9)
        self._bounded, self._ends = np.append(finite % size, size), np.append(ends[finite], 0.0)
        self._signs = np.append(1.0 - 2 * (finite >= size), -1.0)
        self.limits = np.concatenate([problem.limits, self._signs * self._ends])

    def times(self, x: Floats) -> Floats:
        return np.concatenate([self.rows @ x, self._signs * x[self._bounded]])

    def back(self, values: Floats) -> Floats:
        own = np.bincount(self._bounded, self._signs * values[self._count :])
        return values[: self._count] @ self.rows + own

    def normal(self, weights: Floats) -> Floats:
        scaled = self.rows * np.sqrt(weights[: self._count, None])
        matrix = self.hessian + scaled.T @ scaled if self._count else self.hessian.copy()
        matrix[self.diagonal] += np.bincount(self._bounded, weights[self._count :])
        return matrix

    def tie_break(self, x: Floats) -> float:
        """More than it adds to the least value."""
        return self._ridge * float(x @ x) + 2 * float(np.abs(self._tilt) @ np.abs(x[:-1]))

    def snapped(self, x: Floats, slacks: Floats, multipliers: Floats) -> Floats:
        """At a bound wherever the push towards it would reach it."""
        slacks, multipliers, x = slacks[self._count :], multipliers[self._count :], x.copy()
        is_near = slacks < (1e-7 if self._count else 1e-3)
        on = is_near & (multipliers > slacks * self.hessian.diagonal()[self._bounded])
        x[self._bounded[on]] = self._ends[on]
        return x


def _stepped(
    it: _Standard, point: _Point, dual: Floats, primal: Floats, *, is_bold: bool
) -> _Point:
    """Bold steps may go round in a circle, which a few plain ones break."""
    x, slacks, multipliers = point
    # Without this give, a tight row would drown the Hessian in rounding errors.
    give, products = _GIVE * (np.arange(len(slacks)) < len(it.rows)), slacks * multipliers
    padded = slacks + give * multipliers
    factor = _factor(it.normal(multipliers / padded))

    def step(excess: Floats, share: float) -> tuple[Floats, Floats, Floats, float]:
        dx = _solve(factor, -dual - it.back((multipliers * primal - excess) / padded))
        moved = primal + it.times(dx)
        d_multipliers = (multipliers * moved - excess) / padded
        d_slacks = give * d_multipliers - moved
        steepest = max((-d_slacks / slacks).max(), (-d_multipliers / multipliers).max(), share)
        return dx, d_slacks, d_multipliers, share / steepest

    excess = products - 0.3 * products.mean()
    if is_bold:
        _, d_slacks, d_multipliers, length = step(products, 1.0)
        kept = (
            (slacks + length * d_slacks) @ (multipliers + length * d_multipliers) / products.sum()
        )
        excess = products + length * d_slacks * d_multipliers - kept**3 * products.mean()
    dx, d_slacks, d_multipliers, length = step(excess, 0.995 if is_bold else 0.9)
    return x + length * dx, slacks + length * d_slacks, multipliers + length * d_multipliers


def _factor(matrix: Floats) -> Floats:
    factor, failed = dpotrf(matrix.T, lower=True, clean=False)
    for exponent in range(-14, 1) if failed else ():
        shifted = matrix + np.diag(10.0**exponent * matrix.diagonal())
        factor, failed = dpotrf(shifted.T, lower=True, clean=False)
        if not failed:
            break
    return factor


def _solve(factor: Floats, right: Floats) -> Floats:
    return dpotrs(factor, right, lower=True)[0]
