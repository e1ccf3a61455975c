"""The convex problem with the envelope in place of the L^q cost, from coarse grids to fine."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from femdca._penalties.convex import excess
from femdca._penalties.envelope import envelope
from femdca._solvers.certificate import Bound
from femdca._solvers.model import Iterate, integral
from femdca._solvers.newton import NewtonStep
from femdca._solvers.objective import MAX_NEWTON_STEPS, Objective

_COARSE = float(os.environ.get("COARSE", 10))
_BACK = float(os.environ.get("BACK", 1))


@dataclass(frozen=True)
class Start:
    """A dual point, a proximal centre as the control, and the proximal weight to go on with."""

    iterate: Iterate
    proximal: float


@dataclass(frozen=True)
class RelaxedStep:
    newton: NewtonStep
    value: float  # the relaxed cost less J(0)
    gap: float


def relax(objective: Objective, start: Start, tolerance: float) -> Iterator[RelaxedStep]:
    """Yield iterates until the relaxed problem's own relative gap is at most `tolerance`."""
    model, cost = objective.model, envelope(objective.cost)
    for step in objective.newton(cost, start.iterate, start.proximal):
        iterate = step.iterate
        density = cost.density(iterate.control)
        value = model.tracking_change(iterate.state) + integral(model, density)
        gap = step.mismatch**2 / 2
        if step.proximal:
            gap += integral(model, excess(cost, iterate.phi, iterate.control, density))
        relaxed = RelaxedStep(step, value, Bound.below(value, gap).gap)
        if os.environ.get("TRACE") and model.comm.rank == 0:
            print(
                len(model.weights),
                step.number,
                step.newton_steps,
                f"eps {step.proximal / objective.gain:.1e} mis {step.mismatch**2 / 2 / abs(value or 1):.1e} gap {relaxed.gap:.1e}",
                model.solver.solves,
                model.solver.iterations,
            )
        yield relaxed
        if relaxed.gap <= tolerance or step.number >= MAX_NEWTON_STEPS:
            return


def cold_start(objective: Objective, tolerance: float) -> Start:
    """The solution on the next coarser grid, or else zero."""
    coarse = objective.model.coarser
    if coarse is None:
        return Start(objective.zero, objective.gain)
    cost = objective.cost.merged(coarse.group, objective.model.weights)
    below = replace(objective, model=coarse, cost=cost)
    for step in relax(below, cold_start(below, _COARSE * tolerance), _COARSE * tolerance):
        found = step.newton
        if objective.cancelled():
            break
    model, z = objective.model, coarse.prolong(found.iterate.dual)
    guess = objective.zero.adjoint + coarse.prolong(found.iterate.adjoint - below.zero.adjoint)
    adjoint = model.adjoint(z, guess, 0.03)
    iterate = Iterate(found.iterate.control[coarse.group], z, z, adjoint, model.gradient(adjoint))
    return Start(iterate, _BACK * found.proximal)
