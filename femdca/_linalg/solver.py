"""Checked Krylov or direct solves, applied to NumPy arrays."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import InputError, SolverError
from femdca._linalg.matrix import Matrix, placed

PREFIX = "femdca_"
# Unknowns up to which a factorisation repays itself, by dimension.
_DIRECT_LIMIT = {1: np.inf, 2: 1_500_000, 3: 20_000}
_LAST_RESORT = _DIRECT_LIMIT | {3: 60_000}  # where multigrid is less at home
_DIRECT_LIMIT_WITH_LEVELS = {1: np.inf, 2: 40_000, 3: 3_000}
_FACTORISATION_PRICE = {1: 0, 2: 80, 3: 300}  # in cycles of multigrid
_FULL_ACCURACY = 1e-8  # relative residual
_WORST_ROUNDING = 1e-4  # a residual that stalls above this is no rounding error
_MAX_REFINEMENTS = 200
_MOST_CYCLES = 100  # of multigrid on boxes, before another solver takes over
_PIVOTING = {"pc_type": "lu", "mat_mumps_icntl_14": 200}  # room for the fill that it brings
# Thin coarse levels: its own defaults take a third of the cycles and up to 1.7 times the time.
_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "strong_threshold": 0.5,
    "agg_nl": 1,
}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_serial_numbers = itertools.count()


@dataclass(frozen=True)
class CoarseOperator:
    """A coarser level: its Galerkin operator, and the prolongation to the level above."""

    operator: PETSc.Mat
    prolongation: PETSc.Mat


def option_overrides(given: Any) -> dict[str, Any]:
    """PETSc's own options that start with the prefix, then the user's table."""
    if not isinstance(given, Mapping | None):
        raise InputError("expected a table such as {'pc_type': 'gamg'}.", "petsc_options")
    database = PETSc.Options()
    names = [name for name in database.getAll() if name.startswith(PREFIX)]
    ambient = {name.removeprefix(PREFIX): database.getString(name) or None for name in names}
    return ambient | {str(name).lstrip("-"): value for name, value in (given or {}).items()}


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
        is_on_trial = levels_on_trial and self._size <= _DIRECT_LIMIT[dim]
        self._patience = _FACTORISATION_PRICE[dim] if is_on_trial else np.inf
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._configure(levels, _PIVOTING if pivoting else self._overrides)

    def _configure(self, levels: Sequence[CoarseOperator], chosen: Mapping[str, Any]) -> None:
        options, mat = (
            _options(self._size, self._dim, self._symmetric, bool(levels), chosen),
            self.matrix.mat,
        )
        self.description = f"{options['ksp_type']} + {options['pc_type']}"
        self.is_direct = self._size == 0 or self.description in (
            "preonly + lu",
            "preonly + cholesky",
        )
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
        self.solves += 1
        if self.iterations > self._patience:
            self._gives_up_levels()
        if self.is_direct:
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
        flipped = transposed and not self._symmetric
        return rhs - (self.matrix.transposed_times(x) if flipped else self.matrix @ x)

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
            (ksp.solveTranspose if flipped else ksp.solve)(b, solution)
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() >= 0:
            return x
        reason = _REASONS.get(ksp.getConvergedReason(), "a failure")
        if "INDEFINITE" in reason and not self._overrides and self._size <= _LAST_RESORT[self._dim]:
            self._configure((), {"pc_type": "lu"})
            return self._apply(rhs, rtol, transposed)
        if self._gives_up_levels():
            return self._apply(rhs, rtol, transposed, true_residual=true_residual)
        raise self._failure(f"PETSc reports {reason}")

    def _gives_up_levels(self) -> bool:
        """Boxes do not suit every mesh: long, thin cells defeat their smoothers."""
        if self.description != "cg + mg" or self._overrides:
            return False
        self._configure((), {})
        if self.is_direct and self.is_singular_for(np.ones(self.matrix.left.local_size)):
            raise self._failure("the problem is singular")
        return True

    def _failure(self, what: str) -> SolverError:
        return SolverError(
            f"the linear solver ({self.description}) did not converge: {what}. Check that each "
            "piece of the mesh has a Dirichlet or Robin part or a reaction, or choose a direct "
            'solver with the PETSc option pc_type = "lu".'
        )

    def _set_up(
        self, mat: PETSc.Mat, options: Mapping[str, Any], levels: Sequence[CoarseOperator]
    ) -> PETSc.KSP:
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
            told = " ".join(str(error).splitlines()[-1].split()[1:])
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
        return ksp


def _attach(pc: PETSc.PC, levels: Sequence[CoarseOperator]) -> None:
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    for level, coarse in enumerate(reversed(levels)):
        pc.getMGSmoother(level).setOperators(coarse.operator)
        pc.setMGInterpolation(level + 1, coarse.prolongation)


def _options(
    size: int, dim: int, symmetric: bool, has_levels: bool, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """The defaults that go with the chosen preconditioner, under the user's own."""
    limit = (_DIRECT_LIMIT_WITH_LEVELS if has_levels else _DIRECT_LIMIT)[dim]
    limit = limit if symmetric else _LAST_RESORT[dim]
    direct = "cholesky" if symmetric else "lu"
    is_for_gamg = any("mg_" in name and "hypre" not in name for name in overrides)
    algebraic = "hypre" if PETSc.Sys.hasExternalPackage("hypre") and not is_for_gamg else "gamg"
    pc = overrides.get("pc_type", direct if size <= limit else "mg" if has_levels else algebraic)
    options: dict[str, Any] = {"pc_type": pc}
    if pc in ("cholesky", "lu"):
        options["ksp_type"] = "preonly"
        if PETSc.Sys.hasExternalPackage("mumps"):
            options["pc_factor_mat_solver_type"] = "mumps"
            # In 2D, minimum fill orders in a third of nested dissection's time, to the same effect.
            options |= {"mat_mumps_icntl_7": 2} if dim < 3 else {}
    else:
        options |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000, "ksp_atol": 0}
    if pc == "mg" and not overrides:
        options["ksp_max_it"] = _MOST_CYCLES
    if pc == "mg" and not any(name.startswith("mg_levels") for name in overrides):
        # One Gauss-Seidel sweep on the way down and its mirror image on the way up.
        options["pc_mg_distinct_smoothup"] = None
        for side, sweep in (("mg_levels", "forward"), ("mg_levels_up", "backward")):
            options |= {f"{side}_ksp_type": "richardson", f"{side}_ksp_max_it": 1}
            options |= {f"{side}_pc_type": "sor", f"{side}_pc_sor_local_{sweep}": None}
    if pc == "gamg" and not symmetric:
        options |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}
        options |= {"pc_gamg_agg_nsmooths": 0, "ksp_gmres_restart": 60}
    if pc == "hypre" and "pc_type" not in overrides:
        options |= {f"pc_hypre_boomeramg_{name}": value for name, value in _BOOMERAMG.items()}
    return options | dict(overrides)
