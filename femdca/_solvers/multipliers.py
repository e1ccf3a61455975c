"""The multipliers in φ + αu + β(δζ − w) + λ_b − λ_a = 0."""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import largest
from femdca._penalties.regularised import Huber
from femdca._solvers.model import Iterate
from femdca._solvers.objective import Objective


@dataclass(frozen=True)
class Multipliers:
    delta: float
    zeta: Floats
    w: Floats
    lambda_a: Floats
    lambda_b: Floats


def multipliers(objective: Objective, huber: Huber, iterate: Iterate) -> Multipliers:
    cost, u = objective.cost, iterate.control
    force = -objective.smooth_gradient(iterate) - cost.alpha * u
    sign, slope, delta = np.sign(u), np.where(u == 0, 0.0, huber.slope(u)), huber.delta
    if np.isinf(delta):
        # For γ = ∞ the system holds with every δ from this one up.
        needed = np.where(u == 0, np.abs(force) / cost.beta, slope) if cost.beta else slope
        delta = largest(objective.model.comm, needed) or 1.0
    threshold = cost.beta * delta
    zeta = np.where(u == 0, np.clip(force / threshold, -1, 1), sign) if threshold else sign
    rest = force - np.where(u == 0, threshold * zeta, cost.beta * slope * sign)
    return Multipliers(
        delta,
        zeta,
        w=(delta - slope) * sign,
        lambda_a=np.where(u <= cost.lower, np.maximum(-rest, 0.0), 0.0),
        lambda_b=np.where(u >= cost.upper, np.maximum(rest, 0.0), 0.0),
    )
