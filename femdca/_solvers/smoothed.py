"""A weighted L¹ cost plus ½ uᵀAu, minimised by an active-set Newton method on the nodal values."""

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import GradientTerm, Model
from femdca._parallel import count
from femdca._penalties.convex import Prox, WeightedL1

_MAX_STEPS = 2000
_MAX_HALVINGS = 30


class Smoothed:
    """A convex cost like the pointwise ones, so that the same dual Newton method serves."""

    convexity = np.inf  # the Poincaré inequality makes proximal steps needless

    def __init__(
        self, model: Model, gradient_term: GradientTerm, nodal: WeightedL1, start: Floats
    ) -> None:
        self._model, self._gradient_term, self._nodal = model, gradient_term, nodal
        self._latest = np.clip(start, nodal.lower, nodal.upper)

    def density(self, u: Floats) -> Floats:
        return self._nodal.density(u) + 0.5 * u * self._gradient_term.apply(u)

    def prox(self, phi: Floats, proximal: float = 0.0) -> Prox:
        nodal, gradient_term, u = self._nodal, self._gradient_term, self._latest
        curvature = nodal.alpha + nodal.extra + proximal + np.zeros_like(u)
        face, settled = np.zeros_like(u), False
        for _ in range(_MAX_STEPS):
            # A proximal-gradient step lowers the cost and names the face: free, and with what sign.
            pull = phi + gradient_term.apply(u) - gradient_term.row_bound * u
            v = nodal.prox(pull, gradient_term.row_bound + proximal).control
            free = (v != 0) & (v > nodal.lower) & (v < nodal.upper)
            before, face = face, np.sign(v) * (1 + free)
            if settled and not count(self._model.comm, face != before):
                break
            inverse = gradient_term.inverse(free, curvature)
            step = -inverse(phi + curvature * v + nodal.slope(v) + gradient_term.apply(v))
            u, settled = self._projected_search(phi + proximal / 2 * v, v, step)
        self._latest = u
        return Prox(u, inverse)

    def _projected_search(self, phi: Floats, v: Floats, step: Floats) -> tuple[Floats, bool]:
        """Descend along `step` without leaving the face; also whether the whole step was taken."""
        nodal, model = self._nodal, self._model
        # Only a kink stops a node at zero.
        kink = np.add(nodal.up, nodal.down) > 0
        lower = np.where(kink & (v >= 0), 0.0, nodal.lower)
        upper = np.where(kink & (v <= 0), 0.0, nodal.upper)
        here = phi * v + self.density(v)
        for halving in range(_MAX_HALVINGS):
            wanted = v + 0.5**halving * step
            u = np.clip(wanted, lower, upper)
            if not count(model.comm, u != wanted):
                return u, halving == 0
            if model.nodes.integral(phi * u + self.density(u) - here) < 0:
                return u, False
        return v, True
