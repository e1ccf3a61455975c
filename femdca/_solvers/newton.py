"""Solves min T(y₀ + Su) + Σ m cost(u), for a convex cost, on the dual in a growing subspace.

The dual point z gives φ(z), φ gives the best control u, and the solution has z = Su. Each step
finds the best z that the subspace allows, solves for the state of its control, and adds what the
subspace lacked of that. A cost with little curvature gets a proximal term ε/2 ‖u − centre‖², which
shrinks as the centre follows u.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import Model
from femdca._penalties.convex import Proximable
from femdca._solvers.directions import Directions
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Stall
from femdca._solvers.projected_newton import Projected
from femdca._solvers.subspace import Subspace

_MOST_SHRINK = 16  # of the proximal weight, at each move of the centre
_LEAST_SHRINK = 1.5
_SMALLEST_PROXIMAL = 1e-14  # times ‖S‖²; below it rounding errors in φ swamp the control
_USUAL_PROXIMAL = 1e-6  # times ‖S‖², towards the end
_PATIENCE = 60  # steps without a clear new low of the residual


@dataclass(frozen=True)
class NewtonStep:
    number: int
    iterate: Iterate  # its adjoint is no more than a guess
    mismatch: float  # ‖Su − z‖
    centre: Floats
    proximal: float
    residual: float  # a bound on the norm of the optimality residual at the control
    is_centred: bool  # whether the centre moves to this control


def newton_steps(
    model: Model,
    subspace: Subspace,
    cost: Proximable,
    start: Iterate,
    *,
    gain: float,
    proximal: float,
    enough: float,
    is_resumed: bool = False,
) -> Iterator[NewtonStep]:
    """Yield ever better iterates, from the start's dual point and with its control as centre.

    The caller decides when they are good enough. The iteration ends by itself only when
    rounding errors stop its progress. `enough` is a mismatch that would do. A start that
    `is_resumed` is one of these iterates, and comes first.
    """
    z, adjoint, phi, drift = start.dual, start.adjoint, start.phi, start.drift
    u = centre = start.control
    proximal, state = _useful(proximal, cost, gain), start.state
    defect, unseen = subspace.coordinates(state - z), enough
    stall, directions = Stall(0.9), Directions(model, gain)
    for number in itertools.count():
        problem = Projected(subspace, model.nodes, cost, centre, proximal)
        if is_resumed and number == 0:
            move, prox = 0 * defect, problem.prox(phi)
        else:
            move, phi, prox = problem.solve(phi, u, defect, 0.03 * unseen)
        subspace.steps += 1
        u, z = prox.control, np.where(model.observed, z + subspace.state(move), state)
        drift += subspace.error(move)
        state = model.equation.state(u, z, rtol=0.03)
        mismatch = model.norm(state - z)
        moved = model.nodes.norm(u - centre) if proximal else 0.0
        residual = gain**0.5 * mismatch + proximal * moved
        # Rockafellar's rule: the proximal problem is solved well enough to move on.
        is_centred = mismatch <= proximal**0.5 * moved and proximal > 0
        iterate = Iterate(u, state, z, adjoint, phi, drift=drift)
        yield NewtonStep(number, iterate, mismatch, centre, proximal, residual + drift, is_centred)

        if stall.idle(number, residual) >= _PATIENCE or (residual == 0 and drift == 0):
            return
        curvature = min(cost.convexity, gain) + min(proximal, _USUAL_PROXIMAL * gain)
        subspace.make_room(prox)
        needless = 0.1 * max(proximal**0.5 * moved, 0.01 * mismatch)
        resolution, better = (
            0.1 * curvature**0.5,
            directions.improved(state - z, prox, is_centred=is_centred),
        )
        if better is None:
            defect, unseen = subspace.learn(state - z, above=needless, resolution=resolution)
        else:
            subspace.learn(better, above=0.0, resolution=resolution)
            defect, unseen = subspace.coordinates(state - z), mismatch
        if drift > 0.1 * (curvature**0.5 * mismatch + proximal * moved):
            adjoint, before = model.adjoint(z, adjoint, rtol=1e-3), adjoint
            phi = model.equation.gradient(adjoint)
            drift = 1e-3 * model.nodes.norm(model.equation.gradient(adjoint - before))
        if is_centred:
            # The weight stands in for the curvature that the subspace lacks.
            lacking = (mismatch / moved) ** 2 if moved else 0.0
            weight = min(max(lacking, proximal / _MOST_SHRINK), proximal / _LEAST_SHRINK)
            centre, proximal = u, _useful(weight, cost, gain)


def _useful(proximal: float, cost: Proximable, gain: float) -> float:
    if cost.convexity > 0 and proximal <= 10 * cost.convexity:
        return 0.0
    return max(proximal, _SMALLEST_PROXIMAL * gain)
