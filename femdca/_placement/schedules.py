"""The best schedules on a few places, once the PDE is out of the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._penalties.scheduled import ScheduledCost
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
    multipliers: Floats
    work: float


@dataclass(frozen=True)
class Sizing:
    """The fit is ½c·Hc + slope·c, and rows·c ≤ limits is wanted, in the scale of the rows."""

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
        cost, unit, scale = self.cost, self.strength, self.scale
        duration = cost.span / self.steps
        diagonal = duration * np.repeat(cost.alpha + ridges, self.steps)
        price = 1.0 if self.limits_only else PRICE
        problem = Quadratic(
            (self.hessian + np.diag(diagonal)) * (unit**2 / scale),
            self.slope * (unit / scale),
            float(cost.lower) / unit,
            float(cost.upper) / unit,
            self.rows * unit,
            self.limits,
            price,
        )
        found = self._one_side_at_a_time(problem, cutoff / scale)
        c = np.clip(found.x * unit, cost.lower, cost.upper) + 0.0
        for end, scaled in ((cost.lower, problem.lower), (cost.upper, problem.upper)):
            c[found.x == scaled] = end
        strengths, multipliers = c.reshape(-1, self.steps).T, found.multipliers * scale
        sizes = cost.sizes(strengths)
        strengths[:, sizes <= _OFF * sizes.max() * (1e-3 if len(multipliers) else 1)] = 0.0
        image = self.hessian @ c
        violation = float((self.rows @ c - self.limits).max(initial=0.0))
        value = c @ (self.slope + image / 2) + duration * cost.density(strengths).sum()
        phi = (image + self.slope + multipliers @ self.rows).reshape(-1, self.steps).T
        return Schedules(
            strengths=strengths,
            value=float(value) + price * scale * max(violation - 1e-7, 0.0),
            violation=violation,
            floor=found.bound * scale,
            dual=-float(c @ image / 2 + multipliers @ self.limits),
            phi=phi / duration,
            multipliers=multipliers,
            work=found.work,
        )

    def _one_side_at_a_time(self, problem: Quadratic, cutoff: float) -> Solved:
        """The two sides of a total may leave no interior, and only one of them can bind."""
        if self.totals < 2:
            return solved(problem, cutoff, self.halts)
        tried: list[tuple[Solved, float]] = []  # with how far each breaks the side that it left out
        for side in (0, 1):
            rows, limits = (np.delete(each, side, 0) for each in (problem.rows, problem.limits))
            found = solved(replace(problem, rows=rows, limits=limits), cutoff, self.halts)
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
