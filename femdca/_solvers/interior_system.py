"""The linear algebra of an interior-point step: how control and state follow the multipliers.

With the diagonals D and h of the barriers and H = M + h, it solves

    du = ρ − D dφ,      dφ = S*(H dz + η) + dν,      dz = S du + defect.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import Model
from femdca._parallel import total

_RESTART = 80
_MAX_STEPS = 800
_MAX_PRECONDITIONED_STEPS = 12
_LOOSE = 1e-9  # for iterative PDE solves, whose errors the operator amplifies


@dataclass(frozen=True)
class Change:
    state: Floats
    adjoint: Floats
    phi: Floats

    def plus(self, factor: float, other: "Change") -> "Change":
        return Change(
            self.state + factor * other.state,
            self.adjoint + factor * other.adjoint,
            self.phi + factor * other.phi,
        )


class InteriorSystem:
    def __init__(
        self, model: Model, derivative: Floats, stiffening: Floats, cancelled: Callable[[], bool]
    ) -> None:
        self._model, self._derivative, self._stiffening = model, derivative, stiffening
        self._diagonal, self._cancelled = model.fit.diagonal + stiffening, cancelled
        self._inverse = (coupled := model.levels.coupled) and coupled.inverse(
            derivative, stiffening
        )
        # Directions with their images, orthonormal in H; they serve every later right side too.
        self._basis: list[tuple[Change, Floats, Floats]] = []

    def solve(self, rho: Floats, eta: Floats, defect: Floats, enough: float, nu: float) -> Change:
        """Leaves a state defect whose square in H is at most `enough`, or 1e-6 of the first.

        With no `enough`, the change is one to be scaled later, so the defect is small against it.
        """
        model, seen = self._model, self._diagonal > 0
        # Starting where H dz + η all but vanishes keeps the huge entries of h out of the residual.
        dz = np.divide(-eta, self._diagonal, out=np.zeros_like(eta), where=seen)
        adjoint = model.equation.adjoint(self._metric(dz) + eta, None, _LOOSE)
        change = Change(dz, adjoint, model.equation.gradient(adjoint) + nu)
        du = rho - self._derivative * change.phi
        remainder = defect + model.equation.state(du, None, _LOOSE) - dz
        is_scaled, enough = enough == np.inf, min(enough, 1e-6 * self._square(remainder))
        for direction, image, weighted in self._basis:
            length = total(model.comm, weighted @ remainder)
            change, remainder = change.plus(length, direction), remainder - length * image
        for _ in range(_MAX_PRECONDITIONED_STEPS if self._inverse else _MAX_STEPS):
            goal = min(enough, 1e-8 * self._square(change.state)) if is_scaled else enough
            if self._square(remainder) <= goal or self._cancelled():
                break
            if not self._extend(self._inverse(remainder) if self._inverse else remainder * seen):
                break
            direction, image, weighted = self._basis[-1]
            length = total(model.comm, weighted @ remainder)
            change, remainder = change.plus(length, direction), remainder - length * image
        # Where H sees nothing, the remainder is simply what the state still has to move.
        return Change(change.state + remainder * ~seen, change.adjoint, change.phi)

    def _extend(self, dz: Floats) -> bool:
        """A step of the generalised conjugate residual method, which takes any preconditioner."""
        model, equation = self._model, self._model.equation
        adjoint = equation.adjoint(self._metric(dz), None, _LOOSE)
        direction = Change(dz, adjoint, equation.gradient(adjoint))
        image = dz + equation.state(self._derivative * direction.phi, None, _LOOSE)
        before = self._square(image)
        if len(self._basis) >= _RESTART:
            del self._basis[_RESTART // 2 :]
        for earlier, its_image, weighted in self._basis:
            overlap = total(model.comm, weighted @ image)
            direction, image = direction.plus(-overlap, earlier), image - overlap * its_image
        size = self._square(image)
        if not size > 1e-20 * before:
            return False
        unit = Change(*(part / size**0.5 for part in vars(direction).values()))
        self._basis.append((unit, image / size**0.5, self._metric(image) / size**0.5))
        return True

    def _metric(self, z: Floats) -> Floats:
        return self._model.fit.curvature(z) + self._stiffening * z

    def _square(self, z: Floats) -> float:
        return total(self._model.comm, z @ self._metric(z))
