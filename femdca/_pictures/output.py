"""Puts a Matplotlib figure on screen or into a file, and finds out whether VTK can render."""

import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from femdca._errors import InputError, OutputError

_SUFFIXES = (".png", ".pdf", ".svg")
_STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "legend.frameon": False,
    "axes.prop_cycle": cycler(color=["#1f5fa8", "#c8402f", "#2e8b57", "#e69f00"]),
    "pdf.fonttype": 42,
}
# VTK's own modules load in a tenth of the time that pyvista takes.
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


def check_suffix(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"'{path}' must end in {', '.join(_SUFFIXES)}.", "file")


def deliver(fill: Callable[..., object], path: Path | None, *arguments: Any) -> None:
    """Let `fill` draw into a new figure, then show or save that."""
    with mpl.rc_context(_STYLE):
        if path is None:
            from matplotlib import pyplot

            fill(pyplot.figure(layout="constrained"), *arguments)
            pyplot.show()
            return
        figure = Figure(layout="constrained")
        fill(figure, *arguments)
        suffix = path.suffix.lower()
        metadata = {"Software" if suffix == ".png" else "Creator": "femdca"}
        with _replacing(path) as partial:
            figure.savefig(
                partial, format=suffix[1:], dpi=200, metadata=metadata, bbox_inches="tight"
            )


def deliver_film(fills: Iterable[Callable[[Figure], None]], path: Path) -> None:
    """A GIF with a frame from each."""
    from PIL import Image

    images = []
    with mpl.rc_context(_STYLE):
        for fill in fills:
            canvas = FigureCanvasAgg(figure := Figure(layout="constrained", dpi=90))
            fill(figure)
            canvas.draw()
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    options = {"append_images": images[1:], "duration": 160, "loop": 0, "comment": "femdca"}
    with _replacing(path) as partial:
        images[0].save(partial, "GIF", save_all=True, **options)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise OutputError(f"cannot write '{path}': {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()


@cache
def _can_render() -> bool:
    """Tried in another process, because VTK crashes where it finds no OpenGL."""
    try:
        return not subprocess.run(
            [sys.executable, "-c", _PROBE], capture_output=True, timeout=120
        ).returncode
    except (OSError, subprocess.TimeoutExpired):
        return False


def require_renderer() -> None:
    if not _can_render():
        raise OutputError(
            "pyvista cannot render here. Install Mesa (on Debian and Ubuntu: apt install libegl1 "
            "libgl1 libgl1-mesa-dri), then draw the saved result with `femdca plot FOLDER`."
        )
