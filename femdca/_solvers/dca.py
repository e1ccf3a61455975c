"""The DC algorithm: Algorithm 1 of Merino (2019).

With Ito and Kunisch's parabolas in place of the weighted L¹ cost, the same loop is their
primal-dual algorithm.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from femdca._penalties.regularised import Huber, ItoKunisch
from femdca._solvers.model import Iterate
from femdca._solvers.objective import Objective


@dataclass(frozen=True)
class Step:
    iterate: Iterate
    regularised_value: float
    residual: float
    newton_steps: int


def dca(
    objective: Objective, penalty: Huber | ItoKunisch, start: Iterate, tolerance: float
) -> Iterator[Step]:
    """Yield u₁, u₂, … until ζ = (βw − φ − αu)/(βδ) is a subgradient of |u|, within `tolerance`."""
    iterate = start
    convex_cost = penalty.majorant(iterate.control)  # α/2 v² + βδ|v| − βwv, with w taken at u₀
    while True:
        solved = objective.minimise(convex_cost, iterate, tolerance / 10)
        iterate = solved.iterate
        convex_cost = penalty.majorant(iterate.control)
        residual = objective.residual(iterate, convex_cost)
        yield Step(
            iterate, objective.value(iterate, penalty.density), residual, solved.newton_steps
        )
        if residual <= tolerance or not solved.converged:
            return
