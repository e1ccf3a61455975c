"""All that the solvers know of the PDE.

With y₀ the state of the zero control and z = y − y₀ = Su, the tracking term is
T(y₀) + r₀·z + ½‖z‖². Working with z keeps small improvements of a large cost accurate.
Arrays hold the entries that a rank owns, and every method is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._parallel import total


class Stiffness(Protocol):
    """A quadratic cost ½ uᵀAu that couples the control's nodes, divided by their weights."""

    @property
    def row_bound(self) -> Floats:
        """A diagonal that dominates A."""

    def apply(self, u: Floats) -> Floats: ...

    def least_curvature(self, free: Mask) -> float:
        """An estimate of A's smallest eigenvalue on the free nodes."""

    def inverse(self, free: Mask, diagonal: Floats) -> Callable[[Floats], Floats]:
        """Solves with A + `diagonal` on the free nodes, giving zero elsewhere."""


class Model(Protocol):
    @property
    def comm(self) -> MPI.Comm: ...

    @property
    def weights(self) -> Floats:
        """The lumped weights m of the control's nodes."""

    @property
    def points(self) -> Floats:
        """Where the control's nodes lie, one row each."""

    @property
    def adjoint_at_zero(self) -> Floats: ...

    @property
    def is_exact(self) -> bool:
        """Whether every solve gives all digits, whatever `rtol` allows."""

    @property
    def coarser(self) -> "CoarseModel | None":
        """A cheaper model of the same problem, if there is one."""

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        """Su. `rtol` is the share of the guess's error that may stay; None asks for all digits."""

    def adjoint(self, z: Floats, guess: Floats, rtol: float | None = None) -> Floats:
        """The adjoint of the state y₀ + z."""

    def adjoint_change(self, dz: Floats, rtol: float) -> Floats:
        """How the adjoint changes when z changes by dz."""

    def adjoint_defect(self, z: Floats, adjoint: Floats) -> float:
        """How far from z, at most, the state lies whose exact adjoint is `adjoint`."""

    def tracking_defect(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        """How far T(y₀ + z) may be from T(y₀ + Su), given the adjoint at z."""

    def gradient(self, adjoint: Floats) -> Floats:
        """φ: the adjoint as the control sees it."""

    @property
    def observed(self) -> Mask:
        """The entries of a state that the inner product sees."""

    def inner(self, first: Floats, second: Floats) -> float:
        """The observation's inner product of two states."""

    @property
    def preconditioner_price(self) -> int | None:
        """About how many CG steps building a preconditioner costs; None if there is none."""

    def preconditioner(self, derivative: Floats) -> Callable[[Floats], Floats] | None:
        """An approximate inverse of I + S D S*, for the diagonal D."""

    def tracking_change(self, z: Floats) -> float:
        """T(y₀ + z) − T(y₀)."""


class CoarseModel(Model, Protocol):
    @property
    def group(self) -> Indices:
        """For each control node of the finer model, the node that stands for it here."""

    def prolong(self, state: Floats) -> Floats:
        """A state or adjoint of this model as one of the finer model."""


@dataclass(frozen=True)
class Iterate:
    """A control with its state Su, and a dual point z with its adjoint and φ."""

    control: Floats
    state: Floats
    dual: Floats
    adjoint: Floats
    phi: Floats


def at_zero(model: Model) -> Iterate:
    adjoint = model.adjoint_at_zero
    z = np.zeros_like(adjoint)
    return Iterate(np.zeros_like(model.weights), z, z, adjoint, model.gradient(adjoint))


def evaluate(model: Model, u: Floats, near: Iterate) -> Iterate:
    """The iterate whose dual point is the state of u, solved to all digits from `near`."""
    z = model.state(u, near.state)
    adjoint = model.adjoint(z, near.adjoint)
    return Iterate(u, z, z, adjoint, model.gradient(adjoint))


def with_dual(model: Model, u: Floats, z: Floats) -> Iterate:
    """The iterate of a control and a dual point that were stored apart from the rest."""
    adjoint = model.adjoint(z, model.adjoint_at_zero)
    return Iterate(u, model.state(u, z), z, adjoint, model.gradient(adjoint))


def integral(model: Model, density: Floats) -> float:
    return total(model.comm, model.weights @ density)


def norm(model: Model, values: Floats) -> float:
    """The lumped L² norm in the control space."""
    return integral(model, values * values) ** 0.5


def state_norm(model: Model, z: Floats) -> float:
    return max(model.inner(z, z), 0.0) ** 0.5


def gain(model: Model) -> float:
    """An estimate of ‖S‖², from the direction of steepest descent at zero."""
    direction = model.gradient(model.adjoint_at_zero)
    if norm(model, direction) == 0:
        direction = np.ones_like(direction)
    size = norm(model, direction)
    if not np.isfinite(size):
        return np.inf
    z = model.state(direction / size, rtol=0.03)
    return model.inner(z, z) or 1.0
