"""Semismooth Newton on the dual problem within a subspace, which needs no PDE solve."""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import ControlLayout
from femdca._penalties.convex import Prox, Proximable
from femdca._solvers.subspace import Subspace

_MAX_STEPS = 12
_MAX_TRIALS = 60


@dataclass(frozen=True)
class Projected:
    """Maximises the dual of the cost plus proximal/2 ‖u − centre‖², over z + the subspace."""

    subspace: Subspace
    nodes: ControlLayout
    cost: Proximable
    centre: Floats
    proximal: float

    def prox(self, phi: Floats) -> Prox:
        return self.cost.prox(phi - self.proximal * self.centre, self.proximal)

    def solve(
        self, phi: Floats, known: Floats, defect: Floats, enough: float
    ) -> tuple[Floats, Floats, Prox]:
        """The coordinates of z's move, with the new φ and its prox.

        `defect` holds the coordinates of Su − z for the control `known`. The steps end when the
        prox's own is `enough`, or too small to keep the centre from moving.
        """
        subspace, prox = self.subspace, self.prox(phi)
        move = np.zeros(subspace.size)
        for step in range(_MAX_STEPS if subspace.size else 0):
            u = prox.control
            slope = defect + subspace.coordinates_of_control(u - known) - move
            moved = self.nodes.norm(u - self.centre) if self.proximal and step else 0.0
            if step and np.linalg.norm(slope) <= max(enough, 0.5 * self.proximal**0.5 * moved):
                break
            direction = subspace.newton_direction(prox, slope)
            dphi = direction @ subspace.effects
            line = _Line(self, phi, dphi, float(slope @ direction), float(direction @ direction))
            if (found := line.search(u)) is None:
                break
            length, prox = found
            move, phi = move + length * direction, phi + length * dphi
        return move, phi, prox


@dataclass(frozen=True)
class _Line:
    """The concave dual objective along a direction, with its first slope and z's own curvature."""

    problem: Projected
    phi: Floats
    dphi: Floats
    ascent: float
    curvature: float

    def search(self, u: Floats) -> tuple[float, Prox] | None:
        """A step length that raises the objective well, or None if there is no ascent."""
        ascent, nodes = self.ascent, self.problem.nodes
        if not ascent > 0:
            return None
        low, high, length = (0.0, ascent), (1.0, 0.0), 1.0
        best = None
        for _ in range(_MAX_TRIALS):
            trial = self.problem.prox(self.phi + length * self.dphi)
            v = trial.control
            slope = ascent - length * self.curvature + nodes.integral((v - u) * self.dphi)
            if slope >= 0:
                # Before the maximum of a concave function, so above its start.
                best, low = (length, trial), (length, slope)
                if length == 1 or slope <= 0.2 * ascent:
                    break
            else:
                high = length, slope
                if slope >= -0.5 * ascent and self._rises(u, v, length):
                    return length, trial
            length = next_length(low, high, length)
        return best

    def _rises(self, u: Floats, v: Floats, length: float) -> bool:
        """Armijo's condition, with the rise summed from nodal differences to avoid cancellation."""
        it, before = self.problem, self.problem.cost.density(u)
        force = self.phi + length * self.dphi + it.proximal * ((u + v) / 2 - it.centre)
        saving = force * (v - u) + (it.cost.density(v) - before)
        rise = length * self.ascent - length**2 / 2 * self.curvature + it.nodes.integral(saving)
        rounding = 1e-15 * it.nodes.integral(np.abs(before))
        return rise >= 1e-4 * length * self.ascent - rounding


def next_length(low: tuple[float, float], high: tuple[float, float], last: float) -> float:
    """Between two step lengths, each with its slope."""
    # The slope may be flat and then drop, which would hold plain regula falsi at one end.
    share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9 if last == 1 else 0.5)
    return float(low[0] + share * (high[0] - low[0]))
