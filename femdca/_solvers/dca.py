"""The DC algorithm: Algorithm 1 of Merino (2019).

With Ito and Kunisch's parabolas in place of the weighted L¹ cost, the same loop is their
primal-dual algorithm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from femdca._penalties.penalty import Regularised
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective


@dataclass(frozen=True)
class Step:
    iterate: Iterate
    regularised_value: float
    residual: float
    newton_steps: int


def dca(
    objective: Objective,
    penalty: Regularised,
    start: Iterate,
    tolerance: float,
    *,
    forcing: float = 0.0,
) -> Iterator[Step]:
    """Yield u₁, u₂, … until ζ = (βw − φ − αu)/(βδ) is a subgradient of |u|, within `tolerance`.

    Each subproblem may keep the share `forcing` of the residual that it starts from.
    """
    iterate = start
    convex_cost = penalty.majorant(iterate.control)  # α/2 v² + βδ|v| − βwv, with w taken at u₀
    value, residual = math.inf, objective.residual(iterate, convex_cost)
    while True:
        solved = objective.minimise(
            convex_cost, iterate, max(tolerance / 10, forcing * min(residual, 1.0))
        )
        iterate, before = solved.iterate, (value, residual)
        convex_cost = penalty.majorant(iterate.control)
        value, residual = (
            objective.value(iterate, penalty.density),
            objective.residual(iterate, convex_cost),
        )
        yield Step(iterate, value, residual, solved.newton_steps)
        if residual <= tolerance or _stalled(*before, value, residual):
            return


def _stalled(old_value: float, old_residual: float, value: float, residual: float) -> bool:
    """Neither falls any more, because the subproblem is solved no better."""
    return old_value - value <= 1e-13 * abs(value) and residual > 0.99 * old_residual
