"""The `StateMap` of a linear equation that is stepped in time."""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import LinearSolver
from femdca._model.seams import ControlNodes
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
    nodes: ControlNodes
    steps: Steps
    is_initial: bool
    solves: int = 0  # walks through all steps

    @property
    def is_exact(self) -> bool:
        return self.solver.is_direct

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        self.solves += 1
        z = np.empty((self.steps.count + 1, self.carry.left.local_size))
        z[0] = self._start(u)
        for k in self.steps.walk("state"):
            z[k] = self.solver.solve(self._right_side(u, z, k), z[k - 1])
        return z.ravel()

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        self.solves += 1
        loads = self.steps.rows(load)
        adjoint, later = np.empty_like(loads), np.zeros(loads.shape[1])
        for k in self.steps.walk("adjoint", backwards=True):
            pull = loads[k] + self.carry.transposed_times(later)
            adjoint[k] = later = self.solver.solve(pull, later, transposed=True)
        adjoint[0] = loads[0] + self.carry.transposed_times(later)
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
            residual[k - 1] += self.carry.transposed_times(rows[k])
            residual[k] = self.solver.residual(residual[k], rows[k], transposed=True)
        return residual.ravel()

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        states, adjoints = self.steps.rows(z), self.steps.rows(adjoint)
        diagonal, weighted, terms = np.abs(self.solver.matrix.diagonal()), 0.0, 0.0
        for k in range(1, len(states)):
            weighted += adjoints[k] @ self.solver.residual(
                self._right_side(u, states, k), states[k]
            )
            terms += np.abs(adjoints[k] * states[k]) @ diagonal
        comm = self.nodes.comm
        return abs(total(comm, weighted)) + total(comm, np.finfo(float).eps * terms)

    def _start(self, u: Floats) -> Floats | float:
        return self.actuation @ u if self.is_initial else 0.0

    def _right_side(self, u: Floats, z: Floats, k: int) -> Floats:
        carried = self.carry @ z[k - 1]
        if self.is_initial:
            return carried
        slot = u.reshape(self.nodes.shape)[min(k, self.nodes.slots) - 1]
        return carried + self.actuation @ (self.steps.length * slot)
