"""Which pictures there are, and where each goes. Matplotlib and VTK load only when one is drawn."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from femdca import _checks
from femdca._errors import InputError
from femdca._mesh import vtk_grid
from femdca._parallel import on_root
from femdca._pictures.subject import Subject

CHARTS = ("convergence", "penalty")
KINDS = (
    *("overview", "control", "support", "state", "error", "magnitude", "surface", "slices"),
    *CHARTS,
)
FILES = tuple(f"{kind}.png" for kind in KINDS)
_ONLY_IN = {"surface": (2, 2), "slices": (3, 3)}  # topological and geometric dimension
_OF_A_FIELD = ("support", "magnitude", "surface", "penalty")


def _lacking(kind: str, subject: Subject) -> str | None:
    dims = subject.mesh.topology.dim, subject.mesh.geometry.dim
    if _ONLY_IN.get(kind, dims) != dims:
        return f"a mesh in {_ONLY_IN[kind][0]}D"
    if kind in _OF_A_FIELD and subject.is_counted:
        return "a control that is a field"
    return (
        "a target or sensors"
        if kind == "error" and not (subject.has_target or subject.sensors)
        else None
    )


def kinds_for(subject: Subject) -> list[str]:
    return [kind for kind in KINDS if not _lacking(kind, subject)]


def usual_kinds(subject: Subject) -> list[str]:
    """What a solve leaves in its folder."""
    usual = ("convergence", "overview", "control", "support", "slices")
    return [kind for kind in usual if kind in kinds_for(subject)]


def draw(subject: Subject, wanted: Mapping[str, Path | None]) -> None:
    """Draw each kind to its file, or on screen."""
    files = {_checks.choice(kind, "kind", KINDS): path for kind, path in wanted.items()}
    for kind in files.keys() - set(kinds_for(subject)):
        raise InputError(f"'{kind}' needs {_lacking(kind, subject)}. Choose another.", "kind")
    comm, whole = subject.mesh.comm, None
    if files.keys() - set(CHARTS):
        whole = vtk_grid.gathered(comm, vtk_grid.share_of(subject.functions))
    on_root(comm, lambda: _draw_on_root(subject, whole, files))


def _module(name: str) -> Any:
    return import_module(f"femdca._pictures.{name}")


def _draw_on_root(
    subject: Subject, whole: vtk_grid.VtkGrid | None, files: dict[str, Path | None]
) -> None:
    output, scene = _module("output"), None
    for path in files.values():
        output.check_suffix(path)
    for kind, path in files.items():
        if kind in CHARTS:
            output.deliver(getattr(_module("charts"), kind), path, subject)
        elif whole is not None and whole.layout.dimension == 1:
            output.deliver(_module("charts").profiles, path, whole, subject, kind)
        else:
            output.require_renderer()
            scene = scene or _module("scenes").Scene(whole, subject)
            if path is None:
                _module("render").show(scene.panels(kind))
            else:
                output.deliver(_module("figures").compose, path, scene.panels(kind))


def draw_sweep(parameter: str, rows: Sequence[Any], path: Path | None) -> None:
    """Rank-local."""
    _module("output").check_suffix(path)
    _module("output").deliver(_module("charts").sweep, path, parameter, rows)
