"""The convex envelope of the L^q cost: τ|u| up to κ on each side of zero, and g beyond."""

import numpy as np

from femdca._arrays import Floats, Nodal, at
from femdca._penalties.convex import PiecewiseCost, Prox, WeightedL1, conjugate_by_prox
from femdca._penalties.power_law import PowerLaw

_MAX_NEWTON_STEPS = 50


def envelope(cost: PowerLaw) -> PiecewiseCost:
    if cost.is_convex:
        return WeightedL1(cost.alpha, cost.beta, cost.beta, cost.lower, cost.upper)
    return _Envelope(cost)


class _Side:
    """The envelope on one side of zero, in terms of |u|."""

    def __init__(self, cost: PowerLaw, sign: float, bound: Nodal) -> None:
        self.cost, self.sign, self.bound = cost, sign, bound
        self.kappa = np.minimum(bound, cost.free_knee)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.tau = np.where(self.kappa > 0, cost.of_size(self.kappa) / self.kappa, np.inf)

    def prox(self, phi: Floats, proximal: float, u: Floats, derivative: Floats) -> None:
        """Fill in the nodes that φ pulls to this side."""
        nodes = np.flatnonzero(phi < -self.tau if self.sign > 0 else phi > self.tau)
        pull, kappa = np.abs(phi.ravel()[nodes]), at(self.kappa, nodes)
        if self.cost.alpha > 0:
            size, slope = self._beyond_knee(pull, proximal, kappa, at(self.bound, nodes))
        else:
            size, slope = np.full(pull.shape, kappa), np.zeros_like(pull)
        if proximal > 0:
            linear = (pull - at(self.tau, nodes)) / proximal
            mixed = np.flatnonzero(linear < kappa)
            size[mixed], slope[mixed] = linear[mixed], 1 / proximal
        u.ravel()[nodes], derivative.ravel()[nodes] = self.sign * size, slope

    def _beyond_knee(
        self, pull: Floats, proximal: float, kappa: Nodal, bound: Nodal
    ) -> tuple[Floats, Floats]:
        """Solve g′(v) + proximal·v = pull on [κ, bound], and give dv/dpull."""
        q, curvature = self.cost.q, self.cost.alpha + proximal
        size = np.clip(pull / curvature, kappa, bound)
        # g′ is convex and the start lies right of the root, so Newton's steps fall monotonically.
        for _ in range(_MAX_NEWTON_STEPS):
            concave = self.cost.beta * q * size ** (q - 1)
            # Below the free κ, a bound pins the node; the floor keeps its step's sign right.
            second = np.maximum(curvature - (1 - q) * concave / size, curvature / 2)
            before, size = size, size - (curvature * size + concave - pull) / second
            np.clip(size, kappa, bound, out=size)
            if np.all(before - size <= 1e-6 * size):
                break
        return size, (size < bound) / second


class _Envelope:
    convexity = 0.0

    def __init__(self, cost: PowerLaw) -> None:
        self._cost, self.lower, self.upper = cost, cost.lower, cost.upper
        self._sides = _Side(cost, 1.0, cost.upper), _Side(cost, -1.0, np.negative(cost.lower))

    def density(self, u: Floats) -> Floats:
        g = np.zeros(u.shape)
        for side in self._sides:
            nodes = np.flatnonzero(u > 0 if side.sign > 0 else u < 0)
            size = np.abs(u.ravel()[nodes])
            chord = at(side.tau, nodes) * size
            is_mixed = size < at(side.kappa, nodes)
            g.ravel()[nodes] = np.where(is_mixed, chord, self._cost.of_size(size))
        return g

    def derivatives(self, sign: float, size: Floats) -> tuple[Floats, Floats]:
        cost, side = self._cost, self._sides[sign < 0]
        beyond, concave = size > side.kappa, cost.beta * cost.q * size ** (cost.q - 1)
        return (
            np.where(beyond, cost.alpha * size + concave, side.tau),
            np.where(beyond, np.maximum(cost.alpha - (1 - cost.q) * concave / size, 0.0), 0.0),
        )

    def prox(self, phi: Floats, proximal: float = 0.0) -> Prox:
        u, derivative = np.zeros(phi.shape), np.zeros(phi.shape)
        for side in self._sides:
            side.prox(phi, proximal, u, derivative)
        return Prox(u, derivative)

    def conjugate(self, slope: Floats) -> Floats:
        return conjugate_by_prox(self, slope)
