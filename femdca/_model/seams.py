"""All that the solvers know of the equation and of the fit. The third seam is `Penalty`.

With y₀ the state of the zero control, a state is held as z = y − y₀ = Su. That keeps small
improvements of a large cost accurate. Arrays hold the entries that a rank owns, and every method
is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices, Mask, Nodal
from femdca._parallel import total


@dataclass(frozen=True)
class ControlLayout:
    """Where the control's values lie, one row of `points` each, and their lumped weights m.

    A control that varies in time has a value at each of them for one slot after the other.
    """

    comm: MPI.Comm
    weights: Floats
    points: Floats
    slots: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.slots, len(self.weights)

    def zeros(self) -> Floats:
        return np.zeros(self.slots * len(self.weights))

    def integral(self, density: Floats) -> float:
        return total(self.comm, density.reshape(self.shape) @ self.weights)

    def norm(self, values: Floats) -> float:
        return self.integral(values * values) ** 0.5


class StateMap(Protocol):
    """The map S from control to state, through K z = B u, and its transpose.

    `rtol` is the share of the guess's error that may stay; None asks for all digits.
    """

    @property
    def is_exact(self) -> bool:
        """Whether every solve gives all digits, whatever `rtol` allows."""

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        """Su."""

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        """The solution a of Kᵀa = `load`."""

    def gradient(self, adjoint: Floats) -> Floats:
        """φ = Bᵀa/m: the adjoint as the control sees it."""

    def adjoint_residual(self, load: Floats, adjoint: Floats) -> Floats:
        """`load` − Kᵀa."""

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        """How far load·z may be from load·Su, for the load that has this adjoint."""


class Fit(Protocol):
    """How well a state fits: T(y₀ + z) = T(y₀) + r₀·z + ½ z·Mz."""

    @property
    def slope(self) -> Floats:
        """r₀."""

    def curvature(self, z: Floats) -> Floats:
        """Mz."""

    @property
    def diagonal(self) -> Floats:
        """About M's diagonal, and zero at the entries that M ignores."""

    def distance(self, load: Floats) -> float:
        """How far a state has to move, in the norm of M, to change its slope by `load`."""


class Coupled(Protocol):
    """A model's sparse matrices, where the state and the adjoint can be factorised together."""

    def inverse(self, derivative: Floats, stiffening: Floats) -> Callable[[Floats], Floats] | None:
        """The all but exact inverse of I + S D S* (M + a diagonal), for a diagonal D."""

    def joined(self, on_state: Any, on_control: Any) -> "Coupled | None":
        """With further entries of the state, from a matrix on it and one on the control."""


class Levels(Protocol):
    """Cheaper stand-ins for a model. They change the work, and never the answer."""

    @property
    def coarser(self) -> "Coarser | None": ...

    def preconditioner(self, derivative: Floats) -> Callable[[Floats], Floats] | None:
        """An approximate inverse of I + S D S*, for a diagonal D, if one is cheap."""

    @property
    def coupled(self) -> Coupled | None: ...


class NoLevels:
    coarser = None
    coupled = None

    def preconditioner(self, derivative: Floats) -> None:
        return None


@dataclass(frozen=True)
class CoupledLevels(NoLevels):
    coupled: Coupled | None = None  # type: ignore[assignment]


class GradientTerm(Protocol):
    """A quadratic cost ½ uᵀAu that couples the control's nodes, divided by their weights."""

    @property
    def row_bound(self) -> Floats:
        """A diagonal that dominates A."""

    def apply(self, u: Floats) -> Floats: ...

    def least_curvature(self, free: Mask) -> float:
        """An estimate of A's smallest eigenvalue on the free nodes."""

    def inverse(self, free: Mask, diagonal: Floats) -> Callable[[Floats], Floats]:
        """Solves with A + `diagonal` on the free nodes, giving zero elsewhere."""


@dataclass(frozen=True)
class Validity:
    """Among which controls a linearisation's bound holds for the nonlinear equation."""

    low: float  # those whose state stays from `low` to `high`
    high: float
    reach: float  # and those whose state stays this near to the one that was linearised about
    holds_its_state: bool  # whether that one is from `low` to `high`
    is_global: bool


class NonlinearMap(Protocol):
    """A nonlinear map from control to state. The `Model` beside it is its tangent at u = 0."""

    def state(self, u: Floats, guess: Floats | None = None) -> Floats | None:
        """None where Newton's method finds none."""

    def tangent(self, u: Floats, z: Floats, *, is_frozen: bool = False) -> "tuple[Model, Floats]":
        """At a control and its state; with the offset in z ≈ offset + Su.

        A frozen one has the same matrices in all steps of time, and is right only in its value.
        """

    def derivative(self, z: Floats) -> StateMap:
        """The tangent's map alone."""

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float: ...

    def validity(
        self, z: Floats, adjoint: Floats, share: float, bounds: tuple[Nodal, Nodal]
    ) -> Validity | None:
        """Where adjoint × what the tangent at z misses is within a `share` of the fit's square."""


@dataclass(frozen=True, eq=False)
class Model:
    """An equation and a fit, put together."""

    nodes: ControlLayout
    equation: StateMap
    fit: Fit
    levels: Levels = NoLevels()  # noqa: RUF009  (it has no state)

    @property
    def comm(self) -> MPI.Comm:
        return self.nodes.comm

    @cached_property
    def adjoint_at_zero(self) -> Floats:
        return self.equation.adjoint(self.fit.slope)

    @cached_property
    def observed(self) -> Mask:
        return self.fit.diagonal > 0

    def load(self, z: Floats) -> Floats:
        """The fit's slope at y₀ + z."""
        return self.fit.slope + self.fit.curvature(z)

    def adjoint(self, z: Floats, guess: Floats, rtol: float | None = None) -> Floats:
        return self.equation.adjoint(self.load(z), guess, rtol)

    def adjoint_change(self, dz: Floats, rtol: float) -> Floats:
        return self.equation.adjoint(self.fit.curvature(dz), None, rtol)

    def inner(self, first: Floats, second: Floats) -> float:
        return total(self.comm, first @ self.fit.curvature(second))

    def norm(self, z: Floats) -> float:
        return max(self.inner(z, z), 0.0) ** 0.5

    def fit_change(self, z: Floats) -> float:
        """T(y₀ + z) − T(y₀)."""
        return total(self.comm, z @ (self.fit.slope + 0.5 * self.fit.curvature(z)))


@dataclass(frozen=True)
class Coarser:
    """The same problem on a coarser level."""

    model: Model
    group: Indices  # for each control node of the finer model, the one that stands for it here
    # A state or an adjoint, to the finer model. In time only controls pass between the levels.
    prolong: Callable[[Floats], Floats] | None = None
