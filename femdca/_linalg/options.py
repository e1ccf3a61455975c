"""Chooses PETSc's options for a matrix, from its size and from what this PETSc has."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from femdca._errors import InputError

PREFIX = "femdca_"
FACTORISATIONS = "cholesky", "lu"
# Unknowns up to which a factorisation repays itself, by dimension.
DIRECT_LIMIT = {1: np.inf, 2: 1_500_000, 3: 20_000}
LAST_RESORT = DIRECT_LIMIT | {3: 60_000}  # where multigrid is less at home
_DIRECT_LIMIT_WITH_LEVELS = {1: np.inf, 2: 40_000, 3: 3_000}
LEAN_FACTORS = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
_LEAN_LIMIT = 300_000
# Up to the size of a coarsest grid, MUMPS's messages take longer than a whole solve on each rank.
_COARSEST = 5_000
_MOST_CYCLES = 100  # of multigrid on boxes, before another solver takes over
# Thin coarse levels: its own defaults take a third of the cycles and up to 1.7 times the time.
_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "strong_threshold": 0.5,
    "agg_nl": 1,
}


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def option_overrides(given: Any) -> dict[str, Any]:
    """PETSc's own options that start with the prefix, then the user's table."""
    if not isinstance(given, Mapping | None):
        raise InputError("expected a table such as {'pc_type': 'gamg'}.", "petsc_options")
    database = PETSc.Options()
    names = [name for name in database.getAll() if name.startswith(PREFIX)]
    ambient = {name.removeprefix(PREFIX): database.getString(name) or None for name in names}
    return ambient | {str(name).lstrip("-"): value for name, value in (given or {}).items()}


def options_for(
    size: int, dim: int, symmetric: bool, has_levels: bool, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """The defaults that go with the chosen preconditioner, under the user's own."""
    limit = (_DIRECT_LIMIT_WITH_LEVELS if has_levels else DIRECT_LIMIT)[dim]
    limit = limit if symmetric else LAST_RESORT[dim]
    direct = "cholesky" if symmetric else "lu"
    is_for_gamg = any("mg_" in name and "hypre" not in name for name in overrides)
    algebraic = "hypre" if has_package("hypre") and not is_for_gamg else "gamg"
    pc = overrides.get("pc_type", direct if size <= limit else "mg" if has_levels else algebraic)
    if pc in FACTORISATIONS:
        return {"pc_type": pc, "ksp_type": "preonly"} | _package(dim) | dict(overrides)
    options: dict[str, Any] = {"pc_type": pc, "ksp_max_it": 2000, "ksp_atol": 0}
    options["ksp_type"] = "cg" if symmetric else "gmres"
    if pc == "mg" and not overrides:
        options["ksp_max_it"] = _MOST_CYCLES
    if pc == "mg" and has_levels and not any(name.startswith("mg_levels") for name in overrides):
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


def _package(dim: int) -> dict[str, Any]:
    if has_package("mumps"):
        # In 2D, minimum fill orders in a third of nested dissection's time, to the same effect.
        return {"pc_factor_mat_solver_type": "mumps"} | (
            {"mat_mumps_icntl_7": 2} if dim < 3 else {}
        )
    if has_package("superlu_dist"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    return LEAN_FACTORS


def price_of_lean_factors(options: Mapping[str, Any], size: int, dim: int, ranks: int) -> int:
    """The solves after which PETSc's own factors are worth making; 0 for never.

    They are serial and take several times as long to make as MUMPS's, and a third as long to use.
    """
    is_mumps = options.get("pc_factor_mat_solver_type") == "mumps"
    is_suited = is_mumps and dim < 3 and 0 < size <= (_LEAN_LIMIT if ranks == 1 else _COARSEST)
    return int(10 + size**0.5 / 5) * is_suited


def on_each_rank(options: Mapping[str, Any]) -> dict[str, Any]:
    """PETSc's own factorisations are serial, so every rank must do the whole of one."""
    inner = {
        f"redundant_{name}": value for name, value in options.items() if name.startswith("pc_")
    }
    return {**options, **inner, "pc_type": "redundant"}


def with_more_room(options: Mapping[str, Any]) -> dict[str, Any] | None:
    """MUMPS guesses its workspace, and pivots or an uneven sharing among ranks may overrun it."""
    percent = 4 * max(int(options.get("mat_mumps_icntl_14", 0)), 50)
    if options.get("pc_factor_mat_solver_type") != "mumps" or percent > 5_000:
        return None
    return {**options, "mat_mumps_icntl_14": percent}
