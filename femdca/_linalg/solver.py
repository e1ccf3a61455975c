"""Checked Krylov or direct solves, applied to NumPy arrays."""

import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import InputError, SolverError
from femdca._linalg.matrix import Matrix, combined, placed
from femdca._linalg.options import (
    DIRECT_LIMIT,
    FACTORISATIONS,
    LAST_RESORT,
    LEAN_FACTORS,
    PREFIX,
    on_each_rank,
    options_for,
    price_of_lean_factors,
    with_more_room,
)

_FACTORISATION_PRICE = {1: 0, 2: 80, 3: 300}  # in cycles of multigrid
_FULL_ACCURACY = 1e-8  # relative residual
_WORST_ROUNDING = 1e-4  # a residual that stalls above this is no rounding error
_MAX_REFINEMENTS = 200
_PIVOTING = {"pc_type": "lu", "mat_mumps_icntl_14": 200}  # room for the fill that it brings
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_MOST_HELD, _MOST_HELD_UNKNOWNS = 100, 100_000  # about 70 MB of factors in 2D
_serial_numbers = itertools.count()


@dataclass(frozen=True)
class CoarseOperator:
    """A coarser level: its Galerkin operator, and the prolongation to the level above."""

    operator: PETSc.Mat
    prolongation: PETSc.Mat


class Pool:
    """Of many solvers, the first few keep their factors. The others take turns."""

    def __init__(self) -> None:
        self._held, self._unknowns = 0, 0
        self._turn: Callable[[], LinearSolver | None] = lambda: None

    def admit(self, solver: "LinearSolver") -> None:
        self._held, self._unknowns = self._held + 1, self._unknowns + solver.matrix.mat.getSize()[0]
        if self._held > 1 and (self._held > _MOST_HELD or self._unknowns > _MOST_HELD_UNKNOWNS):
            solver.pool = self
            self.claim(solver)

    def claim(self, solver: "LinearSolver") -> None:
        if (before := self._turn()) is not solver:
            if before is not None:
                before.release()
            self._turn = weakref.ref(solver)


class LinearSolver:
    """Solves with a matrix and its transpose, after one factorisation or multigrid set-up."""

    def __init__(
        self,
        mat: PETSc.Mat,
        *,
        dim: int,
        symmetric: bool,
        levels: Sequence[CoarseOperator] = (),
        overrides: Mapping[str, Any] | None = None,
        pivoting: bool = False,
        levels_on_trial: bool = False,
    ) -> None:
        """`pivoting` asks for a factorisation of a matrix whose diagonal may be far too small.

        With `levels_on_trial`, a factorisation takes over once multigrid has cost as much.
        """
        self.matrix, self.solves, self.iterations = Matrix(mat), 0, 0
        self._symmetric, self._size = symmetric, mat.getSize()[0]
        self._overrides, self._dim = dict(overrides or {}), dim
        is_on_trial = levels_on_trial and self._size <= DIRECT_LIMIT[dim]
        self._patience = _FACTORISATION_PRICE[dim] if is_on_trial else np.inf
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self.pool: Pool | None = None
        self._ksp: PETSc.KSP = None
        self._transposed_ksp: PETSc.KSP = None
        self._configure(levels, _PIVOTING if pivoting else self._overrides)

    def release(self) -> None:
        """Free the factors, until the next solve."""
        for ksp in (self._ksp, self._transposed_ksp) if self._size else ():
            ksp.destroy()
        self._is_released = True

    def _configure(self, levels: Sequence[CoarseOperator], chosen: Mapping[str, Any]) -> None:
        mat, self._configuration, self._is_released = self.matrix.mat, (levels, chosen), False
        options = options_for(self._size, self._dim, self._symmetric, bool(levels), chosen)
        self.description = f"{options['ksp_type']} + {options['pc_type']}"
        self.is_direct = self._size == 0 or (
            options["ksp_type"] == "preonly" and options["pc_type"] in FACTORISATIONS
        )
        if options.get("pc_factor_mat_solver_type") == "petsc" and mat.comm.size > 1:
            options = on_each_rank(options)
        price = (
            0 if chosen else price_of_lean_factors(options, self._size, self._dim, mat.comm.size)
        )
        self._refactorising_at = self.solves + price if price else None
        if self._size:
            self._ksp = self._transposed_ksp = self._set_up(mat, options, levels)
        if not (self._symmetric or self.is_direct):
            self._transposed_ksp = self._set_up(mat.transpose(PETSc.Mat()), options, ())

    def solve(
        self,
        rhs: Floats,
        guess: Floats | None = None,
        rtol: float | None = None,
        *,
        transposed: bool = False,
    ) -> Floats:
        """Cut the error of `guess` to the share `rtol`, or, with None, solve to full accuracy.

        Full accuracy is checked on the true residual, whatever the PETSc options say.
        """
        if self.pool is not None:
            self.pool.claim(self)
        if self._is_released:
            self._configure(*self._configuration)
        self.solves += 1
        if self.iterations > self._patience:
            self._gives_up_levels()
        if self.is_direct:
            if self.solves == self._refactorising_at:
                self._refactorise()
            return self._apply(rhs, 0.0, transposed)
        if rtol is None:
            return self._refined(rhs, guess, transposed)
        if self._overrides:
            # The user's options may not heed a tolerance.
            left = rhs if guess is None else self.residual(rhs, guess, transposed)
            change = self._refined(left, None, transposed, rtol)
            return change if guess is None else guess + change
        if guess is None:
            return self._apply(rhs, rtol, transposed)
        return guess + self._apply(self.residual(rhs, guess, transposed), rtol, transposed)

    def residual(self, rhs: Floats, x: Floats, transposed: bool = False) -> Floats:
        return rhs - self.matrix.times(x, transposed and not self._symmetric)

    def is_singular_for(self, rhs: Floats) -> bool:
        """A factorisation of a singular matrix may pass, but its solutions do not fit."""
        try:
            residual = self.residual(rhs, self._apply(rhs, 0.0, False))
        except SolverError:
            return True
        diagonal = np.abs(self.matrix.diagonal())
        left, right = (
            self.matrix.norm_of(x / np.where(diagonal, diagonal, 1)) for x in (residual, rhs)
        )
        return not left <= _WORST_ROUNDING * right

    def _refined(
        self, rhs: Floats, guess: Floats | None, transposed: bool, accuracy: float = _FULL_ACCURACY
    ) -> Floats:
        scale, before = self.matrix.norm_of(rhs), np.inf
        x = np.zeros_like(rhs) if guess is None or scale == 0 else guess
        for _ in range(_MAX_REFINEMENTS):
            residual = self.residual(rhs, x, transposed)
            size = self.matrix.norm_of(residual)
            stalled = size > 0.9 * before
            if size <= max(_WORST_ROUNDING * stalled, accuracy) * scale:
                return x
            if stalled and self._gives_up_levels():
                return self._refined(rhs, None, transposed)
            rtol = min(0.5 * accuracy * scale / size, 0.1)
            x, before = x + self._apply(residual, rtol, transposed, true_residual=True), size
        raise self._failure(f"its relative residual stays at {size / scale:.1e}")

    def _apply(
        self, rhs: Floats, rtol: float, transposed: bool, *, true_residual: bool = False
    ) -> Floats:
        x = np.zeros_like(rhs)
        if self._size == 0:
            return x
        ksp, b, solution = self._ksp, self.matrix.left, self.matrix.right
        if transposed:
            ksp = self._transposed_ksp
        if not self.is_direct and "ksp_rtol" not in self._overrides:
            ksp.setTolerances(rtol=rtol)
        if ksp.getType() == "cg" and "ksp_norm_type" not in self._overrides:
            # With multigrid the preconditioned residual measures the error, which is far smaller.
            norms = PETSc.KSP.NormType
            ksp.setNormType(norms.UNPRECONDITIONED if true_residual else norms.PRECONDITIONED)
        flipped = transposed and self.is_direct and not self._symmetric
        with placed(b, rhs), placed(solution, x):
            try:
                (ksp.solveTranspose if flipped else ksp.solve)(b, solution)
            except PETSc.Error as error:
                raise self._failure(_last_words(error)) from error
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() >= 0:
            return x
        reason = _REASONS.get(ksp.getConvergedReason(), "a failure")
        if "INDEFINITE" in reason and not self._overrides and self._size <= LAST_RESORT[self._dim]:
            self._configure((), {"pc_type": "lu"})
            return self._apply(rhs, rtol, transposed)
        if self._gives_up_levels():
            return self._apply(rhs, rtol, transposed, true_residual=true_residual)
        raise self._failure(f"PETSc reports {reason}")

    def _refactorise(self) -> None:
        """With factors that solve faster, unless their want of pivoting costs digits."""
        probe, before = np.ones(self.matrix.left.local_size), self._ksp
        options = {"ksp_type": "preonly", "pc_type": before.getPC().getType()} | LEAN_FACTORS
        options = on_each_rank(options) if self.matrix.comm.size > 1 else options

        def error() -> float:
            return self.matrix.norm_of(self.residual(probe, self._apply(probe, 0.0, False)))

        allowed = 10 * error()
        with suppress(SolverError):
            self._ksp = self._transposed_ksp = self._set_up(self.matrix.mat, options, ())
            if error() <= allowed:
                return
        self._ksp = self._transposed_ksp = before

    def _gives_up_levels(self) -> bool:
        """Boxes do not suit every mesh: long, thin cells defeat their smoothers."""
        if self.description != "cg + mg" or self._overrides:
            return False
        self._configure((), {})
        if self.is_direct and self.is_singular_for(np.ones(self.matrix.left.local_size)):
            raise self._failure("the problem is singular")
        return True

    def _failure(self, what: str) -> SolverError:
        cure = "Check that each piece of the mesh has a Dirichlet or Robin part or a reaction"
        if self._overrides:
            cure = f"Try without the PETSc options {', '.join(self._overrides)}. {cure}"
        cure += ', or choose a direct solver with the PETSc option pc_type = "lu"' * (
            not self.is_direct
        )
        return SolverError(
            f"the linear solver ({self.description}) did not converge: {what}. {cure}."
        )

    def _set_up(
        self, mat: PETSc.Mat, options: Mapping[str, Any], levels: Sequence[CoarseOperator]
    ) -> PETSc.KSP:
        if self._symmetric and options.get("pc_factor_mat_solver_type") == "petsc":
            # Rounding may leave an entry whose mirror image is missing, and the ordering hangs.
            mat = combined(0.5, Matrix(mat), 0.5, Matrix(mat.transpose(PETSc.Mat()))).mat
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ksp = PETSc.KSP().create(mat.comm)
        ksp.setOperators(mat)
        prefix = f"_{PREFIX}{next(_serial_numbers)}_"
        ksp.setOptionsPrefix(prefix)
        if options["pc_type"] == "mg" and levels:
            _attach(ksp.getPC(), levels)
        database = PETSc.Options(prefix)
        try:
            for name, value in options.items():
                database[name] = value
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            unused = [name for name in self._overrides if not PETSc.Options().used(prefix + name)]
        except PETSc.Error as error:
            told = _last_words(error)
            if self._overrides:
                raise InputError(
                    f"PETSc refuses {self._overrides}: {told}", "petsc_options"
                ) from None
            raise self._failure(told) from error
        finally:
            for name in options:
                del database[name]
        if unused:
            raise InputError(
                f"the solver ({self.description}) has no use for {', '.join(unused)}. Check the "
                "spelling, or set pc_type and ksp_type too.",
                "petsc_options",
            )
        is_cramped = ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        if is_cramped and (roomier := with_more_room(options)):
            return self._set_up(mat, roomier, levels)
        return ksp


def _last_words(error: PETSc.Error) -> str:
    return " ".join(str(error).splitlines()[-1].split()[1:])


def _attach(pc: PETSc.PC, levels: Sequence[CoarseOperator]) -> None:
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    for level, coarse in enumerate(reversed(levels)):
        pc.getMGSmoother(level).setOperators(coarse.operator)
        pc.setMGInterpolation(level + 1, coarse.prolongation)
