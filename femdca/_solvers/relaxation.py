"""The convex problem with the envelope in place of the L^q cost, from coarse grids to fine."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from femdca._parallel import count
from femdca._penalties.convex import excess
from femdca._penalties.penalty import is_mixed_region, mixed_nodes
from femdca._solvers.iterate import Iterate
from femdca._solvers.newton import NewtonStep
from femdca._solvers.objective import MAX_NEWTON_STEPS, Objective

_COARSE = 10  # how much looser each coarser grid is solved
_MISLEADING = 100  # the gap of a start that costs more to mend than to drop
_BLURRED = 0.1  # the share of the support that is mixed
_FADING = 0.12  # a blur shrinks at least with this power of the proximal weight


@dataclass(frozen=True)
class Start:
    """A dual point, a proximal centre as the control, and the proximal weight to go on with."""

    iterate: Iterate
    proximal: float
    is_coarse: bool = False  # whether it comes from a coarser level


@dataclass(frozen=True)
class RelaxedStep:
    newton: NewtonStep
    value: float  # the relaxed cost less J(0)
    gap: float
    shortfall: float  # the gap, or more where the cost's own gap is too wide
    is_last: bool


def relax(
    objective: Objective, start: Start, tolerance: float, *, settle: bool = False
) -> Iterator[RelaxedStep]:
    """Yield iterates until the relaxed problem's own relative gap is at most `tolerance`.

    Where the cost is very flat, the proximal term blurs solid patches into a mixed region long
    after the gap is met. With `settle` the iteration goes on while such a region shrinks.
    """
    model, cost = objective.model, objective.penalty.envelope()
    # The improvement is at least ½‖z‖².
    enough = tolerance**0.5 * model.norm(start.iterate.dual)
    blur = _Blur(objective)
    for step in objective.newton(cost, start.iterate, start.proximal, enough):
        iterate = step.iterate
        density = cost.density(iterate.control)
        value = model.fit_change(iterate.state) + model.nodes.integral(density)
        slack = step.mismatch**2 / 2
        if step.proximal:
            slack += model.nodes.integral(excess(cost, iterate.phi, iterate.control, density))
        bound = objective.bound(value, slack)
        gap = objective.shortfall(bound)
        if start.is_coarse and step.number == 0 and bound.gap > _MISLEADING:
            # A control that is far narrower than the coarse boxes.
            yield from relax(
                objective, Start(objective.zero, objective.gain), tolerance, settle=settle
            )
            return
        is_blurred = (
            settle and blur.remains(step, is_solved=gap <= tolerance) and gap > 1e-5 * tolerance
        )
        is_last = (gap <= tolerance and not is_blurred) or step.number >= MAX_NEWTON_STEPS
        yield RelaxedStep(step, value, bound.gap, gap, is_last)
        if is_last:
            return


class _Blur:
    """Tells a mixed region that is the proximal term's doing from one that stays."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._seen: list[tuple[float, int]] = []  # proximal weights, with their mixed nodes
        self._is_fading, self._has_held_up = True, False

    def remains(self, step: NewtonStep, *, is_solved: bool) -> bool:
        comm, u = self._objective.model.comm, step.iterate.control
        mixed = count(comm, mixed_nodes(self._objective.penalty, u))
        is_slight = mixed < _BLURRED * count(comm, u) and not self._has_held_up
        if is_slight or not is_mixed_region(mixed, comm.allreduce(len(u))):
            return False
        if step.is_centred:
            earlier = [each for each in self._seen if each[0] >= 3 * step.proximal]
            if earlier:
                proximal, before = earlier[-1]
                self._is_fading = mixed < before * (step.proximal / proximal) ** _FADING
            self._seen.append((step.proximal, mixed))
        self._has_held_up |= is_solved and self._is_fading
        return self._is_fading


def cold_start(objective: Objective, tolerance: float) -> Start:
    """The solution on the next coarser grid, to a relative gap of `tolerance`, or else zero."""
    coarse = objective.model.levels.coarser
    if coarse is None:
        return Start(objective.zero, objective.gain)
    penalty = objective.penalty.merged(coarse.group, objective.model.nodes.weights)
    below = replace(objective, model=coarse.model, penalty=penalty)
    for step in relax(
        below,
        cold_start(below, _COARSE * tolerance),
        tolerance,
    ):
        found = step.newton
        if objective.cancelled():
            break
    model, z = objective.model, coarse.prolong(found.iterate.dual)
    change = (
        coarse.model.adjoint(found.iterate.dual, found.iterate.adjoint, 1e-3) - below.zero.adjoint
    )
    guess = objective.zero.adjoint + coarse.prolong(change)
    adjoint = model.adjoint(z, guess, 0.03)
    phi, centre = model.equation.gradient(adjoint), found.iterate.control[coarse.group]
    if found.proximal:
        # Wherever φ alone decides the control, drop the coarse grid's steps from the centre.
        u = (
            objective.penalty.envelope()
            .respond(phi - found.proximal * centre, found.proximal)
            .control
        )
        centre = np.where(np.abs(u) > objective.penalty.knee(u), u, centre)
    drift = (
        0.0
        if model.equation.is_exact
        else 0.03 * model.nodes.norm(phi - model.equation.gradient(guess))
    )
    return Start(Iterate(centre, z, z, adjoint, phi, drift=drift), found.proximal, is_coarse=True)
