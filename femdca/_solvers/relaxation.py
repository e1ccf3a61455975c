"""The convex problem with the envelope in place of the L^q cost, from coarse grids to fine."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from femdca._parallel import count
from femdca._penalties.convex import fenchel_gap
from femdca._penalties.penalty import is_mixed_region, mixed_nodes
from femdca._solvers.iterate import Iterate
from femdca._solvers.newton import NewtonStep
from femdca._solvers.objective import MAX_NEWTON_STEPS, Objective
from femdca._solvers.rounding import sum_up_rounding

_COARSE = 10  # how much looser each coarser grid is solved
_MISLEADING = 100  # the gap of a start that costs more to mend than to drop
_BLURRED = 0.1  # the share of the support that is mixed
_FADING = 0.12  # a blur shrinks at least with this power of the proximal weight
_CHEAP = 50_000  # unknowns
_DWARFED = 3e-3  # a share of what rounding loses, below which the relaxation's gap is idle
_COUNTABLE = 2_000  # mixed nodes; rounding more loses little


@dataclass(frozen=True)
class Start:
    """A dual point, a proximal centre as the control, and the proximal weight to go on with."""

    iterate: Iterate
    proximal: float
    is_coarse: bool = False  # whether it comes from a coarser level
    is_resumed: bool = False
    beta: float = math.nan  # that it was found for


@dataclass(frozen=True)
class RelaxedStep:
    newton: NewtonStep
    value: float  # the relaxed cost less J(0)
    gap: float
    shortfall: float  # the gap, or more where the cost's own gap is too wide
    is_solved: bool
    is_last: bool


def relax(
    objective: Objective, start: Start, tolerance: float, *, for_rounding: bool = False
) -> Iterator[RelaxedStep]:
    """Yield iterates until the relaxed problem's own relative gap is at most `tolerance`.

    A solution `for_rounding` ends sooner where that loses far more anyway. It goes on longer where
    the cost is so flat that the proximal term still blurs solid patches into a mixed region.
    """
    model, cost = objective.model, objective.penalty.envelope()
    # The improvement is at least ½‖z‖².
    enough, blur = tolerance**0.5 * model.norm(start.iterate.dual), _Blur(objective)
    for step in objective.newton(
        cost, start.iterate, start.proximal, enough, is_resumed=start.is_resumed
    ):
        iterate = step.iterate
        value, slack = value_and_slack(objective, iterate, step.mismatch)
        bound = objective.bound(value, slack)
        gap = objective.shortfall(bound)
        if start.is_coarse and step.number == 0 and bound.gap > _MISLEADING:
            # A control that is far narrower than the coarse boxes.
            cold = Start(objective.zero, objective.gain)
            yield from relax(objective, cold, tolerance, for_rounding=for_rounding)
            return
        is_solved = is_last = gap <= tolerance
        if for_rounding:
            is_last &= not (blur.remains(step, gap / tolerance) and gap > 1e-5 * tolerance)
            if not is_solved and step.is_centred and gap <= _DWARFED:
                is_solved = is_last = slack <= _DWARFED * _rounding_loss(objective, iterate)
        is_last |= step.number >= MAX_NEWTON_STEPS
        yield RelaxedStep(step, value, bound.gap, gap, is_solved, is_last)
        if is_last:
            return


def value_and_slack(objective: Objective, iterate: Iterate, mismatch: float) -> tuple[float, float]:
    """The relaxed cost less J(0), and how far that lies above the dual point's bound."""
    model, cost, u = objective.model, objective.penalty.envelope(), iterate.control
    density = cost.density(u)
    value = model.fit_change(iterate.state) + model.nodes.integral(density)
    return value, mismatch**2 / 2 + model.nodes.integral(fenchel_gap(cost, iterate.phi, u, density))


def _rounding_loss(objective: Objective, relaxed: Iterate) -> float:
    """The part of it that the subspace sees."""
    nodes, u = objective.model.nodes, relaxed.control
    if count(nodes.comm, mixed_nodes(objective.penalty, u)) > _COUNTABLE:
        return 0.0
    change = sum_up_rounding(nodes, u, objective.penalty.knee(u)) - u
    return float(np.sum(objective.subspace.coordinates_of_control(change) ** 2)) / 2


class _Blur:
    """Tells a mixed region that is the proximal term's doing from one that stays."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._seen: list[tuple[float, int]] = []  # proximal weights, with their mixed nodes
        self._is_fading, self._has_held_up = True, False

    def remains(self, step: NewtonStep, closeness: float) -> bool:
        """`closeness` is the gap as a share of the tolerance."""
        comm, u = self._objective.model.comm, step.iterate.control
        mixed = count(comm, mixed_nodes(self._objective.penalty, u))
        is_slight = mixed < _BLURRED * count(comm, u) and not self._has_held_up
        if is_slight or not is_mixed_region(mixed, comm.allreduce(len(u))):
            return False
        if step.is_centred or closeness <= 1:
            earlier = [each for each in self._seen if each[0] >= 3 * step.proximal]
            if earlier:
                proximal, before = earlier[-1]
                self._is_fading = mixed < before * (step.proximal / proximal) ** _FADING
            self._seen.append((step.proximal, mixed))
        self._has_held_up |= closeness <= 1 and self._is_fading
        # Where it is cheap, go on a little anyway, so that a region's size is told well.
        return self._is_fading or (
            closeness > 0.2 and comm.allreduce(len(step.iterate.state)) <= _CHEAP
        )


def coarser(objective: Objective) -> Objective | None:
    """The same problem on the next coarser grid. Limits at the mesh's nodes have none."""
    if objective.constraints or (coarse := objective.model.levels.coarser) is None:
        return None
    weights = objective.model.nodes.weights
    penalty = objective.penalty.mapped(
        lambda values: (
            np.bincount(coarse.group, weights * values) / np.bincount(coarse.group, weights)
        )
    )
    return replace(objective, model=coarse.model, penalty=penalty)


def cold_start(objective: Objective, tolerance: float) -> Start:
    """The solution on the next coarser grid, to a relative gap of `tolerance`, or else zero."""
    model, coarse, below = objective.model, objective.model.levels.coarser, coarser(objective)
    if coarse is None or coarse.prolong is None or below is None:
        return Start(objective.zero, objective.gain)
    for step in relax(below, cold_start(below, _COARSE * tolerance), tolerance):
        found = step.newton
        if objective.cancelled():
            break
    z = coarse.prolong(found.iterate.dual)
    change = coarse.model.adjoint(found.iterate.dual, found.iterate.adjoint, 1e-3)
    guess = objective.zero.adjoint + coarse.prolong(change - below.zero.adjoint)
    adjoint = model.adjoint(z, guess, 0.03)
    phi, centre = model.equation.gradient(adjoint), found.iterate.control[coarse.group]
    if found.proximal:
        # Wherever φ alone decides the control, drop the coarse grid's steps from the centre.
        pull = phi - found.proximal * centre
        u = objective.penalty.envelope().prox(pull, found.proximal).control
        centre = np.where(np.abs(u) > objective.penalty.knee(u), u, centre)
    drift = 0.0
    if not model.equation.is_exact:
        drift = 0.03 * model.nodes.norm(phi - model.equation.gradient(guess))
    return Start(Iterate(centre, z, z, adjoint, phi, drift=drift), found.proximal, is_coarse=True)
