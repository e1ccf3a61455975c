"""The best schedules on a few places, once the PDE is out of the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices, Nodal
from femdca._penalties.scheduled import ScheduledCost
from femdca._placement.cut_table import CutTable, Inequalities
from femdca._placement.quadratic import Quadratic, Solved, solved

PRICE = 1e6  # of a violation by one unit, in typical costs
_REWEIGHTINGS = 60
_OFF = 1e-5  # of the strongest schedule


@dataclass(frozen=True)
class Schedules:
    strengths: Floats  # a column for each place
    value: float  # less J(0), with the charge
    violation: float
    floor: float  # of the fit, α's term and the charge alone
    # With `phi`, a bound for any cost, once its conjugate at −φ is taken off.
    dual: float
    phi: Floats
    multipliers: Floats  # of the rows, and then of the table's terms and cuts
    work: float


@dataclass(frozen=True)
class Sizing:
    """The fit is ½c·Hc + slope·c, and rows·c ≤ limits is wanted, in the scale of the rows.

    Each |c| may have a price, and a `table` may bring further limits and an objective.
    """

    hessian: Floats
    slope: Floats
    cost: ScheduledCost
    steps: int
    rows: Floats
    limits: Floats
    totals: int  # the first rows, which are on the total
    strength: float  # a typical one
    scale: float  # and a typical cost
    limits_only: bool = False  # the value is then the violation, times `scale`
    halts: Callable[[], bool] = lambda: False  # then the schedules may not be the best
    prices: Nodal = 0.0
    table: CutTable | None = None
    columns: Indices | None = None  # of the strengths in the table

    def solved(self, cutoff: float, *, with_beta: bool = True) -> Schedules:
        """Where β has a slope, by Ito and Kunisch's parabolas, which find a local optimum."""
        cost, places = self.cost, len(self.slope) // self.steps
        best = self._under(np.zeros(places), cutoff)
        floor, work = best.floor, best.work
        for step in range(_REWEIGHTINGS if with_beta and cost.beta and cost.q else 0):
            sizes = cost.sizes(best.strengths)
            if floor >= cutoff or not sizes.any() or self.halts():
                break
            sizes = np.maximum(sizes, _OFF / 10 * sizes.max())
            other = self._under(cost.beta * cost.q * sizes ** (cost.q - 2), math.inf)
            saved, work = best.value - other.value, work + other.work
            best = other if saved > 0 or not step else best
            if step and (saved < 1e-11 * self.scale or best.value - 20 * saved > cutoff):
                break
        return replace(best, floor=floor, work=work)

    def _under(self, ridges: Floats, cutoff: float) -> Schedules:
        cost, unit, scale, size = self.cost, self.strength, self.scale, len(self.slope)
        duration, (rows, lifts, limits, yields) = cost.span / self.steps, self._inequalities
        hessian = self.hessian + np.diag(duration * np.repeat(cost.alpha + ridges, self.steps))
        lower, upper = (_cycled(end, size) for end in (cost.lower, cost.upper))
        # A strength that has a price and may take both signs is the sum of two parts.
        is_split = bool(np.any(self.prices) and lower.any() and upper.any())
        owner, free = np.tile(np.arange(size), 1 + is_split), np.full(lifts.shape[1], np.inf)
        low, high = (np.append(0 * owner[size:], lower), np.append(upper, 0 * owner[size:]))
        slope = self.slope[owner] + _cycled(self.prices, len(owner)) * np.where(high > 0, 1, -1)
        aimed, at_zero = np.zeros(len(free)), 0.0
        if self.table is not None and not self.limits_only:
            aimed, at_zero = self.table.prices, self.table.aim_at_zero
        price = 1.0 if self.limits_only else PRICE
        # The free unknowns are to be about 1 as well.
        heights = np.abs(rows).sum(axis=1) * unit + np.abs(limits)
        spans = np.abs(lifts * heights[:, None]).max(axis=0, initial=1.0)
        lifts, aimed = lifts * spans, aimed * spans
        hessian = hessian[np.ix_(owner, owner)] if is_split else hessian
        problem = Quadratic(
            (np.pad(hessian, (0, len(free))) if len(free) else hessian) * (unit**2 / scale),
            np.append(slope * unit, aimed) / scale,
            np.append(low / unit, -free),
            np.append(high / unit, free),
            np.hstack([rows[:, owner] * unit, -lifts]),
            limits,
            price,
            yields,
        )
        found = self._one_side_at_a_time(problem, (cutoff + at_zero) / scale)
        x, t = np.split(found.x, [len(owner)])
        parts = np.where(x == low / unit, low, np.where(x == high / unit, high, x * unit))
        c = np.bincount(owner, np.clip(parts, low, high)) + 0.0
        strengths, multipliers = c.reshape(-1, self.steps).T, found.multipliers * scale
        sizes = cost.sizes(strengths)
        strengths[:, sizes <= _OFF * sizes.max() * (1e-3 if len(multipliers) else 1)] = 0.0
        image = self.hessian @ c
        violation = float((self.rows @ c - self.limits).max(initial=0.0))
        value = c @ (self.slope + image / 2) + duration * cost.density(strengths).sum()
        value += np.sum(self.prices * np.abs(c))
        if self.table is not None and self.columns is not None:
            known = self.table.at(self.columns, c)
            violation, value = max(violation, known.violation), value + known.aim * aimed.any()
        phi = image + self.slope + multipliers @ rows
        phi -= np.clip(phi, -self.prices, self.prices)
        # The multipliers hold the free unknowns in balance only as far as they have converged.
        doubt = np.abs(aimed - multipliers @ lifts) @ (np.abs(t) + 10)
        return Schedules(
            strengths=strengths,
            value=float(value) + price * scale * max(violation - 1e-7, 0.0),
            violation=violation,
            floor=found.bound * scale - at_zero,
            dual=-float(c @ image / 2 + multipliers @ limits + doubt) - at_zero,
            phi=phi.reshape(-1, self.steps).T / duration,
            multipliers=multipliers,
            work=found.work,
        )

    @cached_property
    def _inequalities(self) -> Inequalities:
        free, size = 0 if self.table is None else len(self.table.prices), len(self.limits)
        parts = [Inequalities(self.rows, np.zeros((size, free)), self.limits, np.ones(size))]
        if self.table is not None and self.columns is not None:
            parts += [self.table.terms(self.columns), self.table.cuts(self.columns)]
        return Inequalities(*map(np.concatenate, zip(*parts, strict=True)))

    def _one_side_at_a_time(self, problem: Quadratic, cutoff: float) -> Solved:
        """The two sides of a total may leave no interior, and only one of them can bind."""
        if self.totals < 2:
            return solved(problem, cutoff, self.halts)
        tried: list[tuple[Solved, float]] = []  # with how far each breaks the side that it left out
        for side in (0, 1):
            rows, limits, yields = (
                np.delete(each, side, 0) for each in (problem.rows, problem.limits, problem.yields)
            )
            found = solved(
                replace(problem, rows=rows, limits=limits, yields=yields), cutoff, self.halts
            )
            found = replace(found, multipliers=np.insert(found.multipliers, side, 0.0))
            excess = problem.rows @ found.x - problem.limits
            tried.append((found, excess[side] - np.delete(excess, side).max(initial=0.0)))
            if found.bound >= cutoff or tried[-1][1] <= 1e-9:
                break
        else:
            # Each solves a relaxation, so a mean that lies within the total is optimal too.
            (first, over), (second, under) = tried
            found = replace(second, x=(under * first.x + over * second.x) / (over + under))
        work, bound = sum(each.work for each, _ in tried), max(each.bound for each, _ in tried)
        return replace(found, bound=bound, work=work)


def _cycled(values: Nodal, size: int) -> Floats:
    """As `np.resize`, which is slow for a few values."""
    flat = np.ravel(values)
    return flat[np.arange(size) % len(flat)]
