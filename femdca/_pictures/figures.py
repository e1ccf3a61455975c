"""Sets rendered panels in a Matplotlib figure, with their axes, lines, marks and keys."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Polygon
from matplotlib.transforms import ScaledTranslation

from femdca._arrays import Floats
from femdca._pictures.panel import Panel
from femdca._pictures.render import Image, columns_for, image_of

_INK = "#333333"
_LABEL: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "zorder": 6,
    "annotation_clip": False,
}
_BADGE = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": _INK, "lw": 0.5}


def compose(figure: Figure, panels: Sequence[Panel], charts: int = 0) -> list[Axes]:
    """Give empty axes for so many `charts` after the panels."""
    images = [image_of(panel) for panel in panels]
    views = [_view(panel, image) for panel, image in zip(panels, images, strict=True)]
    aspects = [np.ptp(view[:, 1]) / np.ptp(view[:, 0]) for view in views]
    columns = 1 if max(aspects) < 0.4 else columns_for(len(panels) + charts)
    rows = -(-(len(panels) + charts) // columns)
    width = 6.5 if max(aspects) < 0.4 else 3.8 / max(*aspects, 1) ** 0.5
    height = max(width * max(aspects), 1.8 * bool(charts))
    figure.set_size_inches(columns * (width + 1.7), rows * (height + 1.1))
    for index, (panel, image, view) in enumerate(zip(panels, images, views, strict=True)):
        axis = figure.add_subplot(rows, columns, index + 1)
        axis.imshow(image.pixels, extent=image.extent)
        axis.set_title(panel.title + panel.unit)
        (_flat_axes if panel.flat else _solid_axes)(axis, panel, image)
        _annotate(axis, panel, image, np.ptp(view, axis=0).max())
        axis.set(xlim=view[:, 0], ylim=view[:, 1])
        _keys(figure, axis, panel, width)
    return [figure.add_subplot(rows, columns, len(panels) + 1 + index) for index in range(charts)]


def _view(panel: Panel, image: Image) -> Floats:
    """The lower left and upper right corners of what is shown."""
    if panel.flat:
        return np.reshape(image.extent, (2, 2)).T
    shown = _corners(panel.extent)
    if panel.shell is None and panel.coloured is not None:
        shown = np.vstack([shown, panel.coloured.points])
    seen = image.project(shown)
    pad = 0.09 * np.ptp(seen, axis=0).max()
    return np.array([seen.min(axis=0) - pad, seen.max(axis=0) + np.array([1.3 * pad, pad / 3])])


def _corners(box: Floats) -> Floats:
    return np.array(list(itertools.product(*box.T)))


def _flat_axes(axis: Axes, panel: Panel, image: Image) -> None:
    axis.set(xlabel=f"x{panel.length_unit}", ylabel=f"y{panel.length_unit}")
    axis.locator_params(nbins=5)
    for lines, width in ((panel.edges, 0.2), (panel.borders, 0.5), (panel.outline, 0.9)):
        if lines is not None and lines.n_cells:
            segments = image.project(lines.points)[lines.lines.reshape(-1, 3)[:, 1:]]
            style: dict[str, Any] = {"colors": _INK, "linewidths": width, "capstyle": "round"}
            axis.add_collection(LineCollection(list(segments), **style))


def _solid_axes(axis: Axes, panel: Panel, image: Image) -> None:
    """Three edges of the bounding box, moved clear of it, with the values at their ends."""
    axis.set_axis_off()
    (x0, y0, z0), (x1, y1, z1) = box = panel.extent
    edges = [(x0, y0, z0), (x1, y0, z0)], [(x1, y0, z0), (x1, y1, z0)], [(x0, y0, z0), (x0, y0, z1)]
    seen = image.project(_corners(box))
    for name, edge, ends in zip("xyz", edges, box.T, strict=True):
        first, last = image.project(np.array(edge))
        if ends[0] == ends[1]:
            continue
        out = np.array([[0, 1], [-1, 0]]) @ (last - first) * (-1 if name == "z" else 1)
        out *= 0.035 * np.ptp(seen, axis=0).max() / np.linalg.norm(out)
        ticks = np.array([first + 1.4 * out, first + out, last + out, last + 1.4 * out])
        axis.plot(*ticks.T, color="0.45", linewidth=0.7, clip_on=False)
        for place, text in ((first, f"{ends[0]:.4g}"), (last, f"{ends[1]:.4g}")):
            axis.annotate(text, place + 2.6 * out, color="0.3", fontsize=7, **_LABEL)
        middle = (first + last) / 2 + 2.2 * out
        axis.annotate(name, middle, **_LABEL)


def _annotate(axis: Axes, panel: Panel, image: Image, size: float) -> None:
    for marks in panel.marks:
        style: dict[str, Any] = {"color": marks.colour, "label": marks.name}
        if marks.values is not None and panel.scale is not None:
            style = {"c": marks.values, "cmap": panel.scale.colours}
            style["norm"] = Normalize(*panel.scale.limits)
        edge = 0.6 if marks.size > 10 else 0.0
        x, y = image.project(marks.points).T
        axis.scatter(
            x,
            y,
            marks.size,
            marker=marks.symbol,
            edgecolors=_INK,
            linewidths=edge,
            zorder=4,
            **style,
        )
    if panel.frame is not None:
        (left, bottom), (right, top) = (
            f(image.project(_corners(panel.frame)), axis=0) for f in (np.min, np.max)
        )
        outline = [(left, bottom), (right, bottom), (right, top), (left, top)]
        axis.add_patch(Polygon(outline, fill=False, linestyle="--", linewidth=0.8, edgecolor=_INK))
    if panel.numbered is None:
        return
    anchors = image.project(panel.numbered)
    taken, centre = list(anchors), image.project(panel.extent.mean(axis=0)[None])[0]
    turns = np.exp(1j * (np.pi / 4 + np.arange(8) * np.pi / 4))
    for number, anchor in enumerate(anchors, 1):
        # The freest of eight places around it, and of equals the one towards the middle.
        spots = anchor + 0.055 * size * np.column_stack([turns.real, turns.imag])
        room = np.minimum(np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1), 0.05 * size)
        taken.append(spots[np.argmax(room - 1e-3 * np.linalg.norm(spots - centre, axis=1))])
        line = {"arrowstyle": "-", "linewidth": 0.6, "color": _INK, "shrinkA": 0, "shrinkB": 1}
        axis.annotate(
            str(number),
            tuple(anchor),
            tuple(taken[-1]),
            arrowprops=line,
            bbox=_BADGE,
            fontsize=8,
            **_LABEL,
        )


def _keys(figure: Figure, axis: Axes, panel: Panel, width: float) -> None:
    if panel.scale is not None:
        low, high = panel.scale.limits
        values = [m.values for m in panel.marks if m.values is not None]
        if panel.coloured is not None and panel.coloured.n_cells:
            values.append(panel.coloured["value"])
        shown = np.concatenate([[], *values])
        slack = 1e-6 * (high - low)
        beyond = int((shown < low - slack).any()) + 2 * int((shown > high + slack).any())
        colours = ScalarMappable(Normalize(low, high), panel.scale.colours)
        bar = axis.inset_axes((1.04, 0.0, 0.16 / width, 1.0))
        figure.colorbar(colours, cax=bar, extend=("neither", "min", "max", "both")[beyond])
    keys: list[Any] = [
        Patch(color=part.colour, label=part.name) for part in panel.parts if part.name
    ]
    if panel.outside is not None and panel.window is None:
        keys.append(
            Patch(facecolor=panel.outside.colour, edgecolor="0.4", label=panel.outside.name)
        )
    if keys := keys + axis.get_legend_handles_labels()[0]:
        below = axis.get_xaxis_transform() + ScaledTranslation(
            0, -0.5 if panel.flat else -0.1, figure.dpi_scale_trans
        )
        axis.legend(
            handles=keys,
            loc="upper center",
            bbox_to_anchor=(np.mean(axis.get_xlim()), 0),
            bbox_transform=below,
            ncols=3,
            handlelength=1,
            columnspacing=1,
            fontsize=9,
            borderaxespad=0,
        )
