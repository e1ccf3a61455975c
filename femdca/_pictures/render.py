"""Renders panels with pyvista: live, or as images that Matplotlib sets with axes and labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from femdca._pictures.scenes import Panel

_PIXELS = 1000  # along the longer side
_MARGIN = 1.05
_OUTSIDE = "#ececec"
_VIEW = np.array([1.1, -1.6, 1.15])


def show(panels: Sequence[Panel]) -> None:
    columns = _columns(len(panels))
    plotter = pyvista.Plotter(shape=(len(panels) // columns, columns), title="femdca", border=False)
    for index, panel in enumerate(panels):
        plotter.subplot(*divmod(index, columns))
        _add(
            plotter,
            panel,
            {
                "title": panel.title,
                "color": "black",
                "n_labels": 3,
                "vertical": True,
                "position_x": 0.83,
            },
        )
        plotter.add_text(panel.title, font_size=11, color="black")
        if panel.parts:
            plotter.add_legend([(part.name, part.colour) for part in panel.parts], face="rectangle")
    plotter.show()


def compose(figure: Figure, panels: Sequence[Panel]) -> None:
    # VTK warns that there is no X server before it finds EGL.
    with pyvista.vtk_verbosity("error"):
        images = [_image(panel) for panel in panels]
    aspect = max(image.shape[0] / image.shape[1] for image, _ in images)
    columns = 1 if aspect < 0.35 else _columns(len(panels))
    rows, width = len(panels) // columns, 6.5 if aspect < 0.35 else 3.6 / max(aspect, 1) ** 0.5
    figure.set_size_inches(columns * (width + 1.9), rows * (width * aspect + 0.75))
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis, panel, (image, extent) in zip(axes, panels, images, strict=True):
        axis.imshow(image, extent=extent)
        axis.set_title(panel.title)
        if panel.flat:
            axis.set(xlabel="x", ylabel="y")
        else:
            axis.set_axis_off()
        if panel.scale is not None:
            colours = ScalarMappable(Normalize(*panel.scale.limits), panel.scale.colours)
            bar = axis.inset_axes((1.04, 0.0, 0.16 / width, 1.0))
            figure.colorbar(colours, cax=bar)
        else:
            keys = [Patch(color=part.colour, label=part.name) for part in panel.parts]
            keys.append(Patch(facecolor="white", edgecolor="0.4", label="u = 0"))
            if panel.outside is not None:
                keys.append(Patch(facecolor=_OUTSIDE, edgecolor="0.4", label="not controlled"))
            axis.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)


def _columns(panels: int) -> int:
    return 2 if panels == 4 else panels


def _image(panel: Panel) -> tuple[np.ndarray, Any]:
    """The rendered panel and, if it is flat, the coordinates of its edges."""
    size, extent = [_PIXELS, _PIXELS], None
    if panel.flat:
        low, high = np.reshape(panel.outline.bounds, (3, 2)).T[:, :2]
        sides = high - low + (_MARGIN - 1) * (high - low).max()
        size = np.maximum(np.rint(_PIXELS * sides / sides.max()), 2).astype(int).tolist()
        half, centre = sides[1] / 2 * np.array([size[0] / size[1], 1.0]), (low + high) / 2
        extent = tuple(np.column_stack([centre - half, centre + half]).ravel())
    plotter = pyvista.Plotter(off_screen=True, window_size=size)
    try:
        _add(plotter, panel, None)
        if panel.flat:
            plotter.camera.parallel_scale = half[1]
        else:
            plotter.add_axes(color="black", viewport=(0, 0, 0.2, 0.2))
        image = plotter.screenshot()
    finally:
        plotter.close()
    if not panel.flat:
        rows, columns = (np.flatnonzero((image < 255).any(axis=(k, 2))) for k in (1, 0))
        image = image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return image, extent


def _add(plotter: Any, panel: Panel, bar: dict[str, Any] | None) -> None:
    plotter.set_background("white")
    shade: dict[str, Any] = {"lighting": not panel.flat}
    shade |= {} if panel.flat else {"ambient": 0.75, "diffuse": 0.27}
    opaque = [mesh for mesh in (panel.coloured, *(part.mesh for part in panel.parts)) if mesh]
    if panel.scale is not None and panel.coloured.n_cells:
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
    if panel.outside is not None and panel.outside.n_cells:
        _bring_forward(plotter.add_mesh(panel.outside, color=_OUTSIDE, lighting=False), panel, -2)
    if panel.shell is not None and not any(m.n_cells == panel.shell.n_cells for m in opaque):
        actor = plotter.add_mesh(panel.shell, color="#9aa5b1", opacity=0.12)
        _bring_forward(actor, panel, -2)
    if panel.outline.n_cells:
        actor = plotter.add_mesh(panel.outline, color="#333333", line_width=2.5, lighting=False)
        _bring_forward(actor, panel, 0 if panel.flat else 1)
    if panel.flat:
        plotter.enable_parallel_projection()
        plotter.view_xy()
    else:
        plotter.view_vector(_VIEW, viewup=(0, 0, 1))


def _thickened(mesh: Any, panel: Panel) -> Any:
    """Values on lines are drawn as a band."""
    lines = mesh if isinstance(mesh, pyvista.PolyData) else None
    if lines is None and mesh.get_cell(0).dimension == 1:
        lines = mesh.extract_surface(algorithm="dataset_surface")
    if lines is None or lines.n_lines < lines.n_cells:
        return mesh
    whole = panel.outline if panel.shell is None else panel.shell
    return lines.tube(radius=0.012 * whole.length, n_sides=8, capping=True)


def _bring_forward(actor: Any, panel: Panel, steps: int) -> None:
    """Surfaces that coincide would flicker, so each moves a little towards the camera."""
    size = (panel.outline if panel.shell is None else panel.shell).length
    actor.position = (
        (0.02 if panel.flat else 1e-3)
        * steps
        * size
        * (np.array([0, 0, 1.0]) if panel.flat else _VIEW)
    )
