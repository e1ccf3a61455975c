"""A few nodes of a field, each off or on with some size, as a dense problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats


@dataclass(frozen=True)
class Switches:
    """Minimise Σ weights (g(x) − pulls x) + ½ (x, 1)·quadratic·(x, 1), for 0 ≤ x ≤ bounds."""

    weights: Floats
    pulls: Floats
    knees: Floats
    bounds: Floats
    relaxed: Floats  # the solution for g's envelope
    quadratic: Floats
    moves: Floats  # maps (x, 1) to the coordinates of the dual point's move

    @property
    def hessian(self) -> Floats:
        return self.quadratic[:-1, :-1]

    @property
    def slope(self) -> Floats:
        """Of all but g, at zero."""
        return self.quadratic[:-1, -1] - self.weights * self.pulls

    def value(self, x: Floats, g: Callable[[Floats], Floats]) -> float:
        """Less that of zero."""
        on = x > 0
        return float(x @ (self.slope + self.hessian @ x / 2) + self.weights[on] @ g(x[on]))

    def move(self, x: Floats) -> Floats:
        return self.moves @ np.append(x, 1.0)
