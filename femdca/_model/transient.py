"""The `StateMap` of a linear equation that is stepped in time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._linalg.lagged import LaggedSolver
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import LinearSolver
from femdca._model.seams import ControlLayout
from femdca._model.steps import Steps
from femdca._parallel import total


@dataclass(eq=False)
class TransientMap:
    """(C + θτK) zₖ = (C − (1 − θ)τK) zₖ₋₁ + τ B uₖ from z₀ = 0, on the free nodes.

    A control with one slot acts in every step or, if it `is_initial`, only through z₀ = B u.
    """

    solver: LinearSolver  # of the matrix on the left
    carry: Matrix  # the one on the right
    actuation: Matrix  # B
    nodes: ControlLayout
    steps: Steps
    is_initial: bool
    solves: int = 0  # walks through all steps
    counted: "TransientMap | None" = None  # which counts them in its place

    @property
    def is_exact(self) -> bool:
        return self.solver.is_direct

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        (self.counted or self).solves += 1
        z = np.empty((self.steps.count + 1, self.carry.left.local_size))
        z[0] = self.start(u)
        for k in self.steps.walk("state"):
            z[k] = self._solved(k, self._right_side(u, z, k), z[k - 1])
        return z.ravel()

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        (self.counted or self).solves += 1
        loads = self.steps.rows(load)
        adjoint, later = np.empty_like(loads), np.zeros(loads.shape[1])
        for k in self.steps.walk("adjoint", backwards=True):
            pull = loads[k] + self._carried(k, later, transposed=True)
            adjoint[k] = later = self._solved(k, pull, later, transposed=True)
        adjoint[0] = loads[0] + self._carried(0, later, transposed=True)
        return adjoint.ravel()

    def gradient(self, adjoint: Floats) -> Floats:
        rows, weights = self.steps.rows(adjoint), self.nodes.weights
        if self.is_initial:
            return self.actuation.transposed_times(rows[0]) / weights
        phi = np.empty(self.nodes.shape)
        for slot, row in enumerate(rows[1:] if len(phi) > 1 else [rows[1:].sum(axis=0)]):
            phi[slot] = self.actuation.transposed_times(row) * (self.steps.length / weights)
        return phi.ravel()

    def adjoint_residual(self, load: Floats, adjoint: Floats) -> Floats:
        rows, residual = self.steps.rows(adjoint), self.steps.rows(load).copy()
        residual[0] -= rows[0]
        for k in range(1, len(rows)):
            residual[k - 1] += self._carried(k - 1, rows[k], transposed=True)
            residual[k] = self._residual(k, residual[k], rows[k], transposed=True)
        return residual.ravel()

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        states, adjoints = self.steps.rows(z), self.steps.rows(adjoint)
        diagonal, weighted, terms = np.abs(self.solver.matrix.diagonal()), 0.0, 0.0
        for k in range(1, len(states)):
            weighted += adjoints[k] @ self._residual(k, self._right_side(u, states, k), states[k])
            terms += np.abs(adjoints[k] * states[k]) @ diagonal
        comm = self.nodes.comm
        return abs(total(comm, weighted)) + total(comm, np.finfo(float).eps * terms)

    def start(self, u: Floats) -> Floats | float:
        return self.actuation @ u if self.is_initial else 0.0

    def push(self, u: Floats, k: int) -> Floats | float:
        """The control's load in step k."""
        if self.is_initial:
            return 0.0
        slot = u.reshape(self.nodes.shape)[min(k, self.nodes.slots) - 1]
        return self.actuation @ (self.steps.length * slot)

    def _right_side(self, u: Floats, z: Floats, k: int) -> Floats:
        return self._carried(k - 1, z[k - 1]) + self.push(u, k)

    # The matrices that act on row k, which a subclass may vary.

    def _carried(self, k: int, x: Floats, *, transposed: bool = False) -> Floats:
        return self.carry.times(x, transposed)

    def _solved(self, k: int, rhs: Floats, guess: Floats, *, transposed: bool = False) -> Floats:
        return self.solver.solve(rhs, guess, transposed=transposed)

    def _residual(self, k: int, rhs: Floats, x: Floats, *, transposed: bool = False) -> Floats:
        return self.solver.residual(rhs, x, transposed)


@dataclass(eq=False, kw_only=True)
class VaryingMap(TransientMap):
    """The same with a term τAₖ added to τK in row k. `solver` only holds the matrix without it."""

    added: Callable[[int], Matrix]
    lagged: LaggedSolver

    @property
    def is_exact(self) -> bool:
        return True

    def _carried(self, k: int, x: Floats, *, transposed: bool = False) -> Floats:
        carried, explicit = super()._carried(k, x, transposed=transposed), 1 - self.steps.implicit
        return carried - explicit * self.added(k).times(x, transposed) if explicit else carried

    def _solved(self, k: int, rhs: Floats, guess: Floats, *, transposed: bool = False) -> Floats:
        return self.lagged.solve(self.added(k), rhs, guess, transposed)

    def _residual(self, k: int, rhs: Floats, x: Floats, *, transposed: bool = False) -> Floats:
        return self.lagged.residual(self.added(k), rhs, x, transposed)
