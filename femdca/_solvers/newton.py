"""Semismooth Newton on the dual of min T(y₀ + Su) + Σ m cost(u), for a convex cost.

The dual point z gives φ(z), φ gives the best control u, and the solution has z = Su. A cost with
little curvature gets a proximal term ε/2 ‖u − centre‖², which shrinks as the centre follows u.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import Model
from femdca._penalties.convex import ConvexCost, Response
from femdca._solvers.iterate import Iterate
from femdca._solvers.newton_system import NewtonSystem

_SHRINK = 4  # of the proximal weight, at each move of the centre
_FORCING = 0.1
_SMALLEST_PROXIMAL = 1e-14  # times ‖S‖²; below it rounding errors in φ swamp the control
_MAX_TRIALS = 60
_PATIENCE = 60  # steps without a clear new low of the residual


@dataclass(frozen=True)
class NewtonStep:
    number: int
    newton_steps: int  # so far; the other steps moved the centre
    cg_steps: int  # so far
    iterate: Iterate
    mismatch: float  # ‖Su − z‖
    centre: Floats
    proximal: float
    residual: float  # a bound on the norm of the optimality residual at the control


def newton_steps(
    model: Model,
    cost: ConvexCost,
    start: Iterate,
    *,
    gain: float,
    proximal: float,
    enough: float,
    cancelled: Callable[[], bool],
) -> Iterator[NewtonStep]:
    """Yield ever better iterates, from the start's dual point and with its control as centre.

    The caller decides when they are good enough. The iteration ends by itself only when
    rounding errors stop its progress. `enough` is a mismatch that would do; CG aims no lower.
    """
    z, adjoint, phi, centre = start.dual, start.adjoint, start.phi, start.control
    proximal = _useful(proximal, cost, gain)
    response = cost.respond(phi - proximal * centre, proximal)
    system, taken = NewtonSystem(model, gain, cancelled), 0
    lowest, lowest_at = np.inf, 0
    was_exact = model.equation.is_exact  # it may become so on the way
    for number in itertools.count():
        u = response.control
        state = model.equation.state(u, z, rtol=0.03)
        defect = state - z
        mismatch = model.norm(defect)
        moved = model.nodes.norm(u - centre) if proximal else 0.0
        residual = gain**0.5 * mismatch + proximal * moved
        iterate = Iterate(u, state, z, adjoint, phi)
        yield NewtonStep(number, taken, system.steps, iterate, mismatch, centre, proximal, residual)

        if residual < 0.9 * lowest:
            lowest, lowest_at = residual, number
        if number - lowest_at >= _PATIENCE:
            return
        # Rockafellar's rule: the proximal problem is solved well enough to move on.
        if proximal and mismatch <= proximal**0.5 * moved:
            centre, proximal = u, _useful(proximal / _SHRINK, cost, gain)
            response = cost.respond(phi - proximal * centre, proximal)
            continue
        forcing = _forcing(model, state, mismatch, proximal, enough)
        dz, change = system.solve(response, defect, forcing)
        line = _Line(model, cost, proximal, centre, dz, phi, model.equation.gradient(change))
        found = line.search(response, ascent=model.inner(defect, dz))
        if found is None:
            return
        length, response = found
        taken += 1
        z = np.where(model.observed, z + length * dz, state)
        adjoint, phi = adjoint + length * change, phi + length * line.dphi
        if not was_exact:
            # Inexact solves let the carried adjoint drift.
            adjoint = model.adjoint(z, adjoint, rtol=0.1)
            phi = model.equation.gradient(adjoint)
            response = cost.respond(phi - proximal * centre, proximal)


def _useful(proximal: float, cost: ConvexCost, gain: float) -> float:
    if cost.convexity > 0 and proximal <= 100 * cost.convexity:
        return 0.0
    return max(proximal, _SMALLEST_PROXIMAL * gain)


def _forcing(model: Model, state: Floats, mismatch: float, proximal: float, enough: float) -> float:
    """The share of the defect that CG may leave; it shrinks with it, for fast convergence."""
    size, forcing = model.norm(state), _FORCING
    if size and not proximal:
        forcing = min(max((mismatch / size) ** 0.5, 1e-3), _FORCING)
    return max(forcing, 0.3 * enough / max(mismatch, enough)) if enough else forcing


@dataclass(frozen=True)
class _Line:
    """The concave dual objective along a Newton direction. Evaluating it needs no PDE solve."""

    model: Model
    cost: ConvexCost
    proximal: float
    centre: Floats
    dz: Floats
    phi: Floats
    dphi: Floats

    def search(self, here: Response, ascent: float) -> tuple[float, Response] | None:
        """A step length that raises the objective well, or None if there is no ascent."""
        model, u = self.model, here.control
        curvature = model.inner(self.dz, self.dz)
        if not ascent > 0:
            return None
        force = self.phi - self.proximal * self.centre
        low, high, length = (0.0, ascent), (1.0, 0.0), 1.0
        best = None
        for _ in range(_MAX_TRIALS):
            trial = self.cost.respond(force + length * self.dphi, self.proximal)
            v = trial.control
            slope = ascent - length * curvature + model.nodes.integral((v - u) * self.dphi)
            if slope >= 0:
                # Before the maximum of a concave function, so above its start.
                best, low = (length, trial), (length, slope)
                if length == 1 or slope <= 0.2 * ascent:
                    break
            else:
                high = length, slope
                if slope >= -0.5 * ascent and self._rises(u, v, force, length, ascent, curvature):
                    return length, trial
            # The slope may be flat and then drop, which would hold plain regula falsi at one end.
            share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9 if length == 1 else 0.5)
            length = float(low[0] + share * (high[0] - low[0]))
        return best

    def _rises(
        self, u: Floats, v: Floats, force: Floats, length: float, ascent: float, curvature: float
    ) -> bool:
        """Armijo's condition, with the rise summed from nodal differences to avoid cancellation."""
        before = self.cost.density(u)
        saving = (force + length * self.dphi + self.proximal / 2 * (u + v)) * (v - u)
        saving += self.cost.density(v) - before
        rise = length * ascent - length**2 / 2 * curvature + self.model.nodes.integral(saving)
        rounding = 1e-15 * self.model.nodes.integral(np.abs(before))
        return rise >= 1e-4 * length * ascent - rounding
