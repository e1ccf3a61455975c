"""PETSc's SNES, on NumPy arrays and with a `LinearSolver` that is renewed only when it must be."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import SolverError
from femdca._linalg.solver import LinearSolver

ROUNDING = 2e-14  # of a residual, against its terms
_SLOW = 0.25  # of the residual that is left by a step, after which the Jacobian is renewed
_MAX_STEPS = 80


class NoRoot(SolverError):
    """Newton's method has failed; the message says how."""

    def __init__(self, why: str, last: Floats) -> None:
        super().__init__(why)
        self.last = last


@dataclass
class Newton:
    """`solver` is that of the Jacobian at some earlier point."""

    residual: Callable[[Floats], Floats]
    linearise: Callable[[Floats], LinearSolver]
    solver: LinearSolver
    _has_failed: bool = False  # in a linear solve

    def root(self, guess: Floats, goal: float) -> Floats:
        """With a residual whose norm is at most `goal`."""
        try:
            return self._run(guess, goal, is_lazy=True)
        except NoRoot:
            return self._run(guess, goal, is_lazy=False)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.matrix.mat.mult(x, y)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array[:] = self.solver.solve(x.array_r.copy(), None, 1e-2)
        except SolverError:
            # An exception must not pass through PETSc. With no step, the line search ends it.
            y.array[:], self._has_failed = 0.0, True

    def _run(self, guess: Floats, goal: float, *, is_lazy: bool) -> Floats:
        mat, self._has_failed = self.solver.matrix.mat, False

        def residual(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            with np.errstate(all="ignore"):
                f.array[:] = self.residual(x.array_r.copy())

        def renew(_: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            if not is_lazy or (len(norms) > 1 and norms[-1] > _SLOW * norms[-2]):
                try:
                    self.solver = self.linearise(x.array_r.copy())
                except SolverError:
                    self._has_failed = True

        snes, (x, f) = PETSc.SNES().create(mat.comm), mat.createVecs()
        shell = PETSc.Mat().createPython(mat.getSizes(), self, mat.comm).setUp()
        norms: list[float] = []
        snes.setFunction(residual, f)
        snes.setJacobian(renew, shell)
        snes.setMonitor(lambda _, step, norm: norms.append(norm))
        snes.setTolerances(rtol=0.0, atol=goal, stol=0.0, max_it=_MAX_STEPS)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self)
        x.array[:] = guess
        try:
            snes.solve(None, x)
            reason, found = snes.getConvergedReason(), x.array.copy()
        finally:
            for each in (snes, shell, x, f):
                each.destroy()
        if reason > 0 and norms[-1] <= goal:
            return found
        if not norms:
            raise NoRoot("the equation is NaN or infinite at the first guess", found)
        if self._has_failed:
            raise NoRoot("its Jacobian becomes singular", found)
        told = f"Newton's method stalls after {len(norms) - 1} steps"
        raise NoRoot(f"{told}, with {norms[-1] / norms[0]:.2g} of its first residual", found)
