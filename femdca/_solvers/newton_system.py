"""Conjugate gradients for the Newton equation (I + S D S*) dz = defect."""

from collections.abc import Callable

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import Model
from femdca._penalties.convex import Response

_MAX_STEPS = 400
_WEAK = 30  # steps that show a preconditioner to be so


class NewtonSystem:
    """Keeps a preconditioner from step to step, and renews it once CG has cost as much."""

    def __init__(self, model: Model, gain: float, cancelled: Callable[[], bool]) -> None:
        self._model, self._gain, self._cancelled = model, gain, cancelled
        self.steps, self._strong = 0, False
        self._preconditioner: Callable[[Floats], Floats] | None = None

    def solve(self, response: Response, defect: Floats, forcing: float) -> tuple[Floats, Floats]:
        """dz, leaving at most the share `forcing` of the defect, and the adjoint's change."""
        model, rtol = self._model, self._linear_tolerance(response)
        dz, change = np.zeros_like(defect), np.zeros_like(defect)
        goal = forcing**2 * model.inner(defect, defect)
        remainder, direction, product = defect, np.zeros_like(defect), np.inf
        for step in range(_MAX_STEPS if goal > 0 else 0):
            price = model.levels.preconditioner_price
            price = price and (_WEAK // 2 if self._strong else price)
            is_due = price is not None and (step == price or (step == _WEAK and not self._strong))
            if is_due and not callable(response.derivative):
                self._strong |= step == _WEAK
                self._preconditioner = model.levels.preconditioner(
                    response.derivative, strong=self._strong
                )
                product = np.inf
            self.steps += 1
            improved = self._preconditioner(remainder) if self._preconditioner else remainder
            before, product = product, model.inner(remainder, improved)
            if not product > 0:
                break
            # CG has no hold on entries that its inner product ignores, and they would grow.
            direction = (improved + product / before * direction) * model.observed
            adjoint = model.adjoint_change(direction, rtol)
            phi = model.equation.gradient(adjoint)
            reaction = response.times(phi)
            length = product / (
                model.inner(direction, direction) + model.nodes.integral(phi * reaction)
            )
            dz += length * direction
            change += length * adjoint
            remainder = remainder - length * (direction + model.equation.state(reaction, rtol=rtol))
            # A remainder that explodes means that rounding errors have taken over.
            if not goal < model.inner(remainder, remainder) < 1e20 * goal or self._cancelled():
                break
        return dz, change

    def _linear_tolerance(self, response: Response) -> float:
        """Errors of the PDE solves are amplified by the operator's condition number."""
        model, ones = self._model, np.ones_like(self._model.nodes.weights)
        mean_derivative = model.nodes.integral(response.times(ones)) / model.nodes.integral(ones)
        return float(np.clip(0.1 / (1 + self._gain * mean_derivative), 1e-9, 0.03))
