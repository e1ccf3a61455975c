"""Which pictures there are, and where each goes. Matplotlib and VTK load only when one is drawn."""

from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from femdca import _checks
from femdca._errors import InputError
from femdca._mesh import vtk_grid
from femdca._parallel import on_root
from femdca._pictures.subject import Subject

CHARTS = ("convergence", "penalty")
_IN_TIME = ("schedule", "animation")
KINDS = (
    *("overview", "control", "support", "state", "error", "magnitude", "surface", "slices"),
    *CHARTS,
    *_IN_TIME,
    "mesh",
)
_ONLY_IN = {"surface": (2, 2), "slices": (3, 3)}  # topological and geometric dimension
_OF_A_FIELD = ("support", "magnitude", "surface", "penalty")
_MOST_FRAMES = 31


def file_name(kind: str, suffix: str = "png") -> str:
    return f"{kind}.{'gif' if kind == 'animation' else suffix}"


OF_CASES = tuple(f"case-{number}.png" for number in range(2, 7))  # overviews beside the first's
FILES = (*map(file_name, KINDS), *OF_CASES)


def _lacking(kind: str, subject: Subject) -> str | None:
    dims = subject.mesh.topology.dim, subject.mesh.geometry.dim
    if _ONLY_IN.get(kind, dims) != dims:
        return f"a mesh in {_ONLY_IN[kind][0]}D"
    if kind in _IN_TIME and subject.series is None:
        return "a problem with time"
    if kind == "mesh" and "error_indicator" not in subject.functions:
        return "a solve with an estimate or an accuracy"
    if kind in _OF_A_FIELD and subject.is_counted:
        return "a control that is a field"
    return (
        "a target or sensors"
        if kind == "error" and not (subject.has_target or subject.sensors)
        else None
    )


def kinds_for(subject: Subject) -> list[str]:
    return [kind for kind in KINDS if not _lacking(kind, subject)]


def require_kinds(subject: Subject, kinds: Iterable[str], key: str) -> None:
    for kind in kinds:
        if lacking := _lacking(kind, subject):
            raise InputError(f"'{kind}' needs {lacking}. Choose another.", key)


def usual_kinds(subject: Subject) -> list[str]:
    """What a solve leaves in its folder."""
    usual = ("convergence", "overview", "control", "support", "slices", "schedule", "mesh")
    return [kind for kind in usual[subject.is_given :] if kind in kinds_for(subject)]


def draw(subject: Subject, wanted: Mapping[str, Path | None]) -> None:
    """Draw each kind to its file, or on screen."""
    files = {_checks.choice(kind, "kind", KINDS): path for kind, path in wanted.items()}
    require_kinds(subject, files, "kind")
    comm, whole, frames = subject.mesh.comm, None, {}
    if "animation" in files:
        if (path := files["animation"]) is None or path.suffix.lower() != ".gif":
            raise InputError("an animation needs a file that ends in .gif.", "file")
        series = subject.series
        assert series is not None
        for k in np.unique(np.linspace(0, len(series.times) - 1, _MOST_FRAMES).round().astype(int)):
            grid = vtk_grid.gathered(comm, vtk_grid.share_of(series.frame(k)))
            frames[int(k)] = grid.values if grid else {}
    if files.keys() - set(CHARTS):
        whole = vtk_grid.gathered(comm, vtk_grid.share_of(subject.functions))
    animated = files.pop("animation", None)
    on_root(comm, lambda: _draw_on_root(subject, whole, files))
    if animated is not None:
        on_root(comm, lambda: _module("in_time").animate(animated, subject, whole, frames))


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
        elif kind == "schedule":
            output.deliver(_module("in_time").schedule, path, subject, whole)
        elif kind == "mesh":
            output.deliver(_module("mesh").mesh, path, subject, whole)
        elif whole is not None and whole.layout.dimension == 1:
            output.deliver(_module("charts").profiles, path, whole, subject, kind)
        else:
            output.require_renderer()
            scene = scene or _module("scenes").Scene(whole, subject)
            if path is None:
                _module("render").show(scene.panels(kind))
            else:
                output.deliver(_module("figures").compose, path, scene.panels(kind))


def draw_sweep(parameter: str, rows: Sequence[Any], aim: str | None, path: Path | None) -> None:
    """Rank-local. `aim` titles the objective."""
    _module("output").check_suffix(path)
    if aim or rows[0].value is not None:
        _module("output").deliver(_module("trade_off").trade_off, path, parameter, rows, aim)
    else:
        _module("output").deliver(_module("charts").sweep, path, parameter, rows)
