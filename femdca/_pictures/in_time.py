"""The pictures of a result in time: the places beside their schedules, and an animation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femdca._arrays import Floats
from femdca._mesh.vtk_grid import VtkGrid
from femdca._pictures import charts, output
from femdca._pictures.subject import Subject

_CURVES = 8
_COLOURS = colormaps["tab10"]


def schedule(figure: Figure, subject: Subject, whole: VtkGrid) -> None:
    fills = [_strengths, *[_readings] * any(row.t is not None for row in subject.sensors)]
    if whole.layout.dimension == 1:
        axes = charts.profiles(figure, whole, subject, "control", len(fills))
    else:
        output.require_renderer()
        from femdca._pictures import figures, scenes

        axes = figures.compose(figure, [scenes.Scene(whole, subject).places()], len(fills))
    for fill, axis in zip(fills, axes, strict=True):
        fill(axis, subject)


def _strengths(axis: Axes, subject: Subject) -> None:
    series = subject.series
    assert series is not None
    columns = series.schedule.T
    if series.is_initial:
        numbers = np.arange(len(columns)) + 1
        axis.bar(numbers, series.schedule[0])
        axis.set(title="What each adds at t = 0", xlabel="actuator", xticks=numbers[:_CURVES])
        return
    for index, column in enumerate(columns[:_CURVES]):
        axis.stairs(
            column, series.times, baseline=None, color=_COLOURS(index), label=index + 1, lw=1.6
        )
    if len(rest := columns[_CURVES:]):
        label = f"{len(rest)} more"
        axis.stairs(rest.sum(axis=0), series.times, baseline=None, color="k", ls=":", label=label)
    axis.axhline(0, color="0.8", lw=0.8, zorder=0)
    title, label = f"Strengths{subject.unit('strength')}", f"t{subject.unit('time')}"
    axis.set(title=title, xlabel=label, xlim=series.times[[0, -1]])
    if len(columns):
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)


def _readings(axis: Axes, subject: Subject) -> None:
    table = np.array([(r.x, r.y, r.z, r.t, r.reading, r.state) for r in subject.sensors])
    table = table[np.argsort(table[:, 3], kind="stable")]
    stations = np.unique(table[:, :3], axis=0, return_inverse=True)[1].ravel()
    for station in range(stations.max() + 1):
        t, reading, state = table[stations == station, 3:].T
        axis.plot(t, reading, ".", markersize=3, color=_COLOURS(station % 10))
        axis.plot(t, state, "-" if len(t) > 1 else "_", lw=1, color=_COLOURS(station % 10))
    axis.set(
        title=f"Readings (dots) and the state{subject.unit('state')}",
        xlabel=f"t{subject.unit('time')}",
    )


def animate(
    path: Path, subject: Subject, whole: VtkGrid, frames: Mapping[int, dict[str, Floats]]
) -> None:
    """`frames` holds the values on the whole grid at some steps."""
    series = subject.series
    assert series is not None
    ranges = {
        name: np.array([end(frame[name]) for frame in frames.values() for end in (np.min, np.max)])
        for name in ("control", "state")
    }

    def fill(k: int, figure: Figure) -> None:
        grid = replace(whole, values=whole.values | frames[k])
        strengths = series.schedule[max(k, 1) - 1 if not series.is_initial else 0]
        if whole.layout.dimension == 1:
            _curves(figure, grid, ranges)
        else:
            _panels(figure, grid, subject, strengths * (not (series.is_initial and k)), ranges)
        figure.suptitle(f"t = {series.times[k]:.4g}")

    output.deliver_film((partial(fill, k) for k in frames), path)


def _curves(figure: Figure, grid: VtkGrid, ranges: Mapping[str, Floats]) -> None:
    figure.set_size_inches(7.4, 3.2)
    for axis, (name, values) in zip(figure.subplots(1, 2), ranges.items(), strict=True):
        margin = 0.05 * np.ptp(values) or 1.0
        axis.plot(*charts.curve_of(grid, name))
        axis.set(
            title=name.title(), xlabel="x", ylim=(values.min() - margin, values.max() + margin)
        )


def _panels(
    figure: Figure, grid: VtkGrid, subject: Subject, strengths: Floats, ranges: Mapping[str, Floats]
) -> None:
    output.require_renderer()
    from femdca._pictures import figures, panel, scenes

    assert subject.series is not None
    control = subject.series.schedule if subject.is_counted else ranges["control"]
    scales = panel.signed_scale(control), panel.field_scale(ranges["state"])
    figures.compose(figure, scenes.Scene(grid, subject).moment(strengths, *scales))
