"""Which pictures there are, and where each goes. Matplotlib and VTK load only when one is drawn."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from femdca import _checks
from femdca._core.solution import Solution, comm_of, functions
from femdca._core.sweeps import SweepRow
from femdca._core.verdict import MIXED
from femdca._errors import InputError
from femdca._fem import grid
from femdca._parallel import on_root

CHARTS = ("convergence", "penalty")
KINDS = ("overview", "control", "support", "state", "magnitude", "surface", "slices", *CHARTS)
FILES = tuple(f"{kind}.png" for kind in KINDS)
_ONLY_IN = {"surface": (2, 2), "slices": (3, 3)}  # topological and geometric dimension


def kinds_for(solution: Solution) -> list[str]:
    mesh = solution.control.function_space.mesh
    dims = mesh.topology.dim, mesh.geometry.dim
    return [kind for kind in KINDS if _ONLY_IN.get(kind, dims) == dims]


def usual_kinds(solution: Solution) -> list[str]:
    """What a solve leaves in its folder."""
    usual = ("convergence", "overview", "control", "support", "slices")
    return [kind for kind in usual if kind in kinds_for(solution)]


def draw(solution: Solution, wanted: Mapping[str, Path | None]) -> None:
    """Draw each kind to its file, or on screen."""
    files = {_checks.choice(kind, "kind", KINDS): path for kind, path in wanted.items()}
    for kind in files.keys() - set(kinds_for(solution)):
        raise InputError(f"'{kind}' needs a mesh in {_ONLY_IN[kind][0]}D. Choose another.", "kind")
    comm, whole = comm_of(solution), None
    if files.keys() - set(CHARTS):
        whole = grid.gathered(comm, grid.share_of(functions(solution)))
    on_root(comm, lambda: _draw_on_root(solution, whole, files))


def _module(name: str) -> Any:
    return import_module(f"femdca._pictures.{name}")


def _draw_on_root(
    solution: Solution, whole: grid.Grid | None, files: dict[str, Path | None]
) -> None:
    output, scene = _module("output"), None
    for path in files.values():
        output.check_suffix(path)
    for kind, path in files.items():
        if kind in CHARTS:
            output.deliver(getattr(_module("charts"), kind), path, solution)
        elif whole is not None and whole.layout.dimension == 1:
            output.deliver(_module("charts").profiles, path, whole, kind)
        else:
            output.require_renderer()
            scene = scene or _module("scenes").Scene(
                whole, any(MIXED in note for note in solution.notes)
            )
            if path is None:
                _module("render").show(scene.panels(kind))
            else:
                output.deliver(_module("render").compose, path, scene.panels(kind))


def draw_sweep(parameter: str, rows: Sequence[SweepRow], path: Path | None) -> None:
    """Rank-local."""
    _module("output").check_suffix(path)
    _module("output").deliver(_module("charts").sweep, path, parameter, rows)
