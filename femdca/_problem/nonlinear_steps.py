"""One step in time of a nonlinear equation, whose term is weighted between the step's two ends."""

from dataclasses import dataclass

from femdca._arrays import Floats
from femdca._assembly.system import StateSystem
from femdca._linalg.lagged import ACCURACY, LaggedSolver
from femdca._linalg.matrix import Matrix
from femdca._linalg.roots import Newton
from femdca._model.steps import Steps


@dataclass(frozen=True)
class NonlinearSteps:
    """A state is y on all owned nodes, plus z on the free ones. Row k is at the end of step k."""

    system: StateSystem
    steps: Steps
    lagged: LaggedSolver  # of C + θτK on the free nodes

    def whole(self, y: Floats, z: Floats | float) -> Floats:
        y = y.copy()
        y[self.system.free] += z
        return y

    def term(self, k: int, y: Floats, z: Floats | float = 0.0) -> Floats:
        """τN."""
        return self.steps.length * self.system.term(self.whole(y, z), k * self.steps.length)

    def slope(self, k: int, y: Floats, z: Floats | float = 0.0) -> Matrix:
        """τN′."""
        slope = self.system.slope(self.whole(y, z), k * self.steps.length)
        slope.scale(self.steps.length)
        return Matrix(slope)

    def residual(self, k: int, y: Floats, z: Floats, load: Floats) -> Floats:
        return self.lagged.fixed @ z + self.steps.implicit * self.term(k, y, z) - load

    def solved(self, k: int, y: Floats, guess: Floats, load: Floats, size: Floats) -> Floats:
        """The z with no residual, against `size`. Raises `NoRoot`."""
        lagged = self.lagged
        noise = lagged.noise(y[self.system.free] + guess)
        newton = Newton(
            lambda z: self.residual(k, y, z, load),
            lambda z: lagged.renewed(self.slope(k, y, z)),
            lagged.latest,
        )
        return newton.root(guess, max(ACCURACY * lagged.fixed.norm_of(size), noise) + 1e-300)
