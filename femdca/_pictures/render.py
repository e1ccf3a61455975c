"""Renders panels with pyvista: live, or as images for Matplotlib to set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyvista

from femdca._arrays import Floats
from femdca._pictures.panel import Panel

_PIXELS = 1000  # along the longer side
_MARGIN = 0.025
_VIEW = np.array([1.1, -1.6, 1.15])
_LINES = "#333333"


@dataclass(frozen=True)
class Image:
    pixels: np.ndarray
    extent: tuple[float, float, float, float]
    project: Callable[[Floats], Floats]  # from the mesh's coordinates to those of `extent`


def columns_for(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def show(panels: Sequence[Panel]) -> None:
    columns = columns_for(len(panels))
    plotter = pyvista.Plotter(
        shape=(-(-len(panels) // columns), columns), title="femdca", border=False
    )
    for index, panel in enumerate(panels):
        plotter.subplot(*divmod(index, columns))
        bar = {"title": panel.title, "color": "black", "n_labels": 3, "vertical": True}
        _add(plotter, panel, bar | {"position_x": 0.83})
        _add_lines(plotter, panel)
        plotter.add_text(panel.title, font_size=11, color="black")
        for marks in panel.marks:
            style: dict[str, Any] = {"color": marks.colour if marks.colour != "white" else "black"}
            if marks.values is not None and panel.scale is not None:
                style = {
                    "scalars": marks.values,
                    "cmap": panel.scale.colours,
                    "clim": panel.scale.limits,
                }
                style |= {"scalar_bar_args": bar | {"position_x": 0.83}}
            plotter.add_points(marks.points, point_size=2 * marks.size**0.5, **style)
        if panel.numbered is not None:
            numbers = range(1, len(panel.numbered) + 1)
            plotter.add_point_labels(panel.numbered, list(map(str, numbers)), always_visible=True)
        if panel.parts:
            plotter.add_legend([(part.name, part.colour) for part in panel.parts], face="rectangle")
        plotter.show_bounds(color="black", location="outer")
        _look(plotter, panel)
    plotter.show()


def image_of(panel: Panel) -> Image:
    """Without what Matplotlib draws better: marks, numbers, axes and the lines of a flat mesh."""
    size, (low, high) = [_PIXELS, _PIXELS], panel.extent[:, :2]
    if panel.flat:
        sides = high - low + 2 * _MARGIN * (high - low).max() * (panel.window is None)
        size = np.maximum(np.rint(_PIXELS * sides / sides.max()), 2).astype(int).tolist()
    # VTK warns that there is no X server before it finds EGL.
    with pyvista.vtk_verbosity("error"):
        plotter = pyvista.Plotter(off_screen=True, window_size=size)
        try:
            _add(plotter, panel, None)
            if not panel.flat:
                _add_lines(plotter, panel)
            _look(plotter, panel)
            camera = plotter.camera
            if panel.flat:
                camera.parallel_scale = sides[1] / 2
            pixels = plotter.screenshot()
        finally:
            plotter.close()
    centre, ahead = np.array(camera.focal_point), np.array(camera.direction)
    right = np.cross(ahead, camera.up)
    axes = np.array([right, np.cross(right, ahead)]) / np.linalg.norm(right)
    half = camera.parallel_scale * np.array([size[0] / size[1], 1.0])
    (left, bottom), (end, top) = axes @ centre - half, axes @ centre + half
    return Image(pixels, (left, end, bottom, top), lambda points: points @ axes.T)


def _look(plotter: Any, panel: Panel) -> None:
    plotter.enable_parallel_projection()
    if panel.flat:
        plotter.view_xy()
    else:
        plotter.view_vector(_VIEW, viewup=(0, 0, 1))
    if panel.flat or panel.window is not None:
        plotter.reset_camera(bounds=panel.extent.T.ravel().tolist())
        plotter.reset_camera_clipping_range()


def _add(plotter: Any, panel: Panel, bar: dict[str, Any] | None) -> None:
    plotter.set_background("white")
    shade: dict[str, Any] = {"lighting": not panel.flat}
    shade |= {} if panel.flat else {"ambient": 0.75, "diffuse": 0.27}
    opaque = [mesh for mesh in (panel.coloured, *(part.mesh for part in panel.parts)) if mesh]
    if panel.scale is not None and panel.coloured is not None and panel.coloured.n_cells:
        plotter.add_mesh(
            _thickened(panel.coloured, panel),
            scalars="value",
            cmap=panel.scale.colours,
            clim=panel.scale.limits,
            nan_color="white",
            show_scalar_bar=bar is not None,
            scalar_bar_args=bar,
            **shade,
        )
    for layer, part in enumerate(panel.parts):
        if part.mesh.n_cells:
            actor = plotter.add_mesh(
                _thickened(part.mesh, panel), color=part.colour, opacity=part.opacity, **shade
            )
            _bring_forward(actor, panel, layer)
    if panel.outside is not None and panel.outside.mesh.n_cells:
        actor = plotter.add_mesh(panel.outside.mesh, color=panel.outside.colour, lighting=False)
        _bring_forward(actor, panel, -2)
    if panel.shell is not None and not any(m.n_cells == panel.shell.n_cells for m in opaque):
        _bring_forward(plotter.add_mesh(panel.shell, color="#9aa5b1", opacity=0.12), panel, -2)


def _add_lines(plotter: Any, panel: Panel) -> None:
    """As tubes, since a surface would hide a line that lies in it here and there."""
    if panel.edges is not None and panel.edges.n_cells:
        _bring_forward(plotter.add_mesh(panel.edges, color=_LINES, lighting=False), panel, 1)
    for lines, width in ((panel.outline, 1.6e-3), (panel.borders, 1e-3)):
        if lines is not None and lines.n_cells:
            tubes = lines.tube(radius=width * _size(panel), n_sides=6, capping=True)
            _bring_forward(plotter.add_mesh(tubes, color=_LINES, lighting=False), panel, 1)


def _thickened(mesh: Any, panel: Panel) -> Any:
    """Values on lines are drawn as a band."""
    lines = mesh if isinstance(mesh, pyvista.PolyData) else None
    if lines is None and mesh.get_cell(0).dimension == 1:
        lines = mesh.extract_surface(algorithm="dataset_surface")
    if lines is None or lines.n_lines < lines.n_cells:
        return mesh
    return lines.tube(radius=0.012 * _size(panel), n_sides=8, capping=True)


def _bring_forward(actor: Any, panel: Panel, steps: int) -> None:
    """Surfaces that coincide would flicker, so each moves a little towards the camera."""
    towards = 0.02 * np.array([0, 0, 1.0]) if panel.flat else 1e-3 * _VIEW
    actor.position = steps * _size(panel) * towards


def _size(panel: Panel) -> float:
    return float(np.linalg.norm(np.ptp(panel.extent, axis=0)))
