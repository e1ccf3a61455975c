"""The least cost before any rounding, which unlike a design's changes smoothly with the mesh."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.convex import WeightedL1
from femdca._solvers.fields.driver import solver_for
from femdca._solvers.fields.solver import SteadySolver
from femdca._solvers.iterate import Iterate
from femdca._solvers.linearisation import Linearisation
from femdca._solvers.methods import outcome_of
from femdca._solvers.objective import Objective
from femdca._solvers.stages import NO_PROOF, Stages

_PRICES_GAP = 1e-4
_ROOM = 100  # times a strength


class Unrounded(NamedTuple):
    iterate: Iterate
    density: Callable[[Floats], Floats]  # of the control's cost
    value: float  # less J(0)
    slack: float = 0.0  # how much lower it may be

    @classmethod
    def of(cls, objective: Objective, u: Floats) -> "Unrounded":
        """For a design that has nothing to round."""
        iterate = objective.evaluate(u) or objective.zero
        if objective.constraints is not None and count(objective.model.comm, u):
            iterate = _priced(objective, iterate)
        return cls(iterate, objective.penalty.density, objective.value(iterate))


def unrounded(stages: Stages, start: Floats | None, gap: float) -> Unrounded:
    """For a steady problem. Without a `start`, it goes on from the last solve."""
    objective, density = stages.objective, stages.objective.penalty.envelope().density
    if objective.count is not None or objective.gradient_term is not None:
        settings = replace(stages.settings, gap=NO_PROOF, is_trial=True)
        quiet = stages.monitor.quiet(objective.cost_at_zero)
        quick = Stages(replace(objective, leeway=1.0), settings, quiet, stages.memory)
        return Unrounded.of(objective, outcome_of(quick, start).iterate.control)
    if objective.zero_is_optimal:
        return Unrounded(objective.zero, density, 0.0)
    if objective.constraints is not None:
        # Interior points start anew each time, and their last digits are cheap.
        gap = min(gap, stages.settings.relaxation_gap / 10, 1e-6)
    settings = replace(stages.settings, relaxation_gap=gap)
    stages = replace(stages, objective=replace(objective, leeway=math.inf), settings=settings)
    solver = solver_for(stages)
    assert isinstance(solver, SteadySolver)
    floor, iterate = solver.relaxed_exactly(gap, start)
    value = objective.value(iterate, density)
    return Unrounded(iterate, density, value, max(value - floor, 0.0))


def _priced(objective: Objective, design: Iterate) -> Iterate:
    """A search gives no multipliers, so take those of the best strengths on its places."""
    u, linear = design.control, objective
    if objective.nonlinear_map is not None:
        linear = Linearisation(objective, u, design.state).objective
    small, c = linear.restricted(u != 0), u[u != 0]
    tangent = small.penalty.regularised(math.inf).majorant(c)
    assert isinstance(tangent, WeightedL1)
    # Each keeps its sign, and finite ends keep the gap finite.
    lower, upper = np.clip(_ROOM * c, tangent.lower, 0.0), np.clip(_ROOM * c, 0.0, tangent.upper)
    convex = small.constrained(replace(tangent, lower=lower, upper=upper))
    reached, _ = convex.solve(
        lambda value, slack: small.bound(value, slack).gap / _PRICES_GAP,
        lambda _: objective.cancelled(),
    )
    found, multipliers = reached.iterate, reached.iterate.multipliers
    assert multipliers is not None
    phi = linear.model.equation.gradient(found.adjoint) + multipliers.pull
    return replace(design, adjoint=found.adjoint, phi=phi, multipliers=multipliers)
