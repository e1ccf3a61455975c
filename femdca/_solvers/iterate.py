"""A control together with what the PDE solves have found out about it."""

from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._model.seams import Model


@dataclass(frozen=True)
class Iterate:
    """A control with its state Su, and a dual point z with its adjoint and φ.

    With constraints, the adjoint and φ include their `multipliers`.
    """

    control: Floats
    state: Floats
    dual: Floats
    adjoint: Floats
    phi: Floats
    multipliers: Multipliers | None = None
    drift: float = 0.0  # about how far inexact solves have left φ from that of z


def at_zero(model: Model) -> Iterate:
    adjoint = model.adjoint_at_zero
    u, z = model.nodes.zeros(), np.zeros_like(adjoint)
    return Iterate(u, z, z, adjoint, model.equation.gradient(adjoint))


def evaluate(model: Model, u: Floats, near: Iterate) -> Iterate:
    """The iterate whose dual point is the state of u, solved to all digits from `near`."""
    z = model.equation.state(u, near.state)
    return with_adjoint(model, replace(near, control=u, state=z, dual=z))


def with_adjoint(model: Model, iterate: Iterate) -> Iterate:
    """The iterate with the adjoint of its dual point and its multipliers, solved to all digits."""
    multipliers, load = iterate.multipliers, model.load(iterate.dual)
    adjoint = model.equation.adjoint(
        load + multipliers.load if multipliers else load, iterate.adjoint
    )
    phi = model.equation.gradient(adjoint)
    return replace(
        iterate, adjoint=adjoint, phi=phi + multipliers.pull if multipliers else phi, drift=0.0
    )


def with_dual(model: Model, u: Floats, z: Floats) -> Iterate:
    """The iterate of a control and a dual point that were stored apart from the rest."""
    adjoint = model.adjoint(z, model.adjoint_at_zero)
    return Iterate(u, model.equation.state(u, z), z, adjoint, model.equation.gradient(adjoint))


def gain(model: Model) -> float:
    """An estimate of ‖S‖², from the direction of steepest descent at zero."""
    direction = model.equation.gradient(model.adjoint_at_zero)
    if model.nodes.norm(direction) == 0:
        direction = np.ones_like(direction)
    size = model.nodes.norm(direction)
    if not np.isfinite(size):
        return np.inf
    z = model.equation.state(direction / size, rtol=0.03)
    return model.inner(z, z) or 1.0
