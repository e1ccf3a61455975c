"""Which panels each picture has. None repeats another, and none is of one flat colour."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps

from femdca._arrays import Floats
from femdca._mesh.vtk_grid import VtkGrid
from femdca._pictures.panel import (
    Marks,
    Panel,
    Part,
    Scale,
    error_scale,
    field_scale,
    is_flat,
    signed_scale,
)
from femdca._pictures.shapes import Shapes, all_edges, drawable
from femdca._pictures.subject import Subject

_COLOURS = {
    "u > 0": "#f0a08a",
    "u < 0": "#93b8e0",
    "upper bound": "#a5141e",
    "lower bound": "#173f8a",
    "mixed": "#e6b800",
    "outside": "#ececec",
    "limit": "#ff2fb0",
}
_NUMBERED = 12
_SMALL = 0.3  # of the domain's size: what is smaller is shown enlarged
_MET = 5e-3  # of the state's range: a node this near to a limit meets it


class Scene:
    def __init__(self, whole: VtkGrid, subject: Subject) -> None:
        self._shapes, self._subject, self._values = Shapes(whole), subject, whole.values
        self._degrees = whole.layout.degrees
        self._is_on_boundary = self._degrees.get("control_region") == 1

    def panels(self, kind: str) -> list[Panel]:
        if kind == "overview":
            panels = self._design()
            if panels[0].coloured is not None and self._says_more(support := self._support()):
                panels.append(replace(support, window=panels[-1].window))
            # A constant target leaves the error looking just like the state.
            is_shifted = self._has_constant_target and "observation_region" not in self._values
            states = [] if is_shifted and self._error() else self._state()
            return panels + states + self._error()
        if kind == "state":
            return self._state() + self._target() or [self._blank("The state is constant")]
        if kind == "error":
            return self._error() or [self._blank("The error is constant")]
        if kind == "slices":
            return [
                self._control(sliced=True),
                *self._state(sliced=True),
                *self._error(sliced=True),
            ]
        return self._design() if kind == "control" else [getattr(self, f"_{kind}")()]

    def places(self) -> Panel:
        """The numbered actuators, as large as they can be shown."""
        return self._control()

    def cells(self) -> list[Panel]:
        """The mesh, and each cell's error. A solid is cut open through its smallest cell."""
        errors, shapes = self._values["error_indicator"], self._shapes
        top = float(np.log10(errors.max() or 1.0))
        digits = np.log10(np.maximum(errors, 10 ** (top - 9)))
        shown = shapes.opened(shapes.carrying("error_indicator", value=digits))
        bare = self._blank("")
        mesh = replace(bare, title=f"The mesh: {len(errors):,} cells", edges=all_edges(shown))
        mesh.parts = [] if shapes.flat else [Part("", drawable(shown), "#dfe5ec")]
        scale, title = Scale(colormaps["magma_r"], (top - 4, top)), "log₁₀ of each cell's error"
        return [mesh, replace(bare, title=title, coloured=drawable(shown), scale=scale)]

    def moment(self, strengths: Floats, control: Scale, state: Scale) -> list[Panel]:
        """The control and the state of one frame, on scales that hold for all frames."""
        u, panel = self._values["control"], self._panel("Control", "control_region")
        if self._subject.is_counted and len(strengths):
            panel.marks = [Marks("", _places(self._subject.actuators), "o", 70, values=strengths)]
        else:
            panel.coloured = drawable(self._shapes.where(u != 0, u))
        values = self._shapes.carrying("state", value=self._values["state"])
        return [replace(panel, scale=control), self._field("State", values, state, "", False)]

    def _design(self) -> list[Panel]:
        """The control, and an enlargement where it has little room."""
        whole, places = (
            self._control(),
            self._shapes.places("control")[self._values["control"] != 0],
        )
        if "control_region" in self._values:
            region = self._shapes.places("control_region")[self._values["control_region"] > 0]
            places = region if self._window(region) is not None else places
        if (window := self._window(places)) is None or (
            self._subject.is_counted and len(self._subject.actuators) < 2
        ):
            return [whole]
        enlarged = replace(whole, title=f"{whole.title}, enlarged", window=window)
        small = [replace(marks, size=min(marks.size, 12)) for marks in whole.marks]
        return [replace(whole, numbered=None, frame=window, marks=small), enlarged]

    def _control(self, *, sliced: bool = False) -> Panel:
        u, rows, shapes = self._values["control"], self._subject.actuators, self._shapes
        panel = self._panel(self._subject.control_title if rows else "No control", "control_region")
        panel.marks, panel.numbered = self._sensors(), self._anchors()
        if self._subject.is_counted and rows:
            strengths = np.array([row.strength for row in rows])
            shown = "totals" if self._subject.series else "strengths"
            panel.title, panel.scale = f"Actuators and their {shown}", signed_scale(strengths)
            panel.unit = "" if self._subject.series else self._subject.unit("strength")
            panel.marks.append(Marks("", _places(rows), "o", 70, values=strengths))
            if rows[0].measure:
                panel.parts.append(Part("their extent", shapes.where(self._cores(), u), "#c9b8d8"))
            return panel
        shown = shapes.where(u != 0, u)
        shown = shapes.sliced(shown) if sliced and not self._is_on_boundary else shown
        levels = [u[sign * u > 0] for sign in (1, -1) if (sign * u > 0).any()]
        if not all(
            np.quantile(np.abs(level), 0.05) > 0.999 * np.abs(level).max() for level in levels
        ):
            return replace(panel, coloured=drawable(shown), scale=signed_scale(u))
        # On or off: a legend says that better than a colour bar.
        for level in levels:
            peak = level[np.abs(level).argmax()]
            part = shapes.where(u * peak > 0, u)
            part = shapes.sliced(part) if sliced and not self._is_on_boundary else part
            colour = _COLOURS["upper bound" if peak > 0 else "lower bound"]
            panel.parts.append(Part(f"u = {peak:.4g}", part, colour))
        panel.parts += [part for part in self._support().parts if part.name == "mixed"]
        return panel

    def _cores(self) -> Any:
        """Where each actuator's density is near its peak; it fades over a cell beyond its rim."""
        size, rows = np.abs(self._values["control"]), self._subject.actuators
        on, cores = np.flatnonzero(size), np.zeros(len(size), dtype=bool)
        offsets = self._shapes.places("control")[on, None] - _places(rows)
        nearest, peaks = np.linalg.norm(offsets, axis=2).argmin(axis=1), np.zeros(len(rows))
        np.maximum.at(peaks, nearest, size[on])
        cores[on] = size[on] > 0.45 * np.minimum(peaks, [abs(row.peak) for row in rows])[nearest]
        return cores

    def _magnitude(self) -> Panel:
        """On a logarithmic scale, small values differ from exact zeros."""
        u = self._values["control"]
        digits = np.log10(np.abs(u), where=u != 0, out=np.zeros_like(u))
        top = float(digits[u != 0].max()) if u.any() else 0.0
        panel = self._panel("log₁₀ |u|; exact zeros are blank", "control_region")
        shown = drawable(self._shapes.where(u != 0, digits))
        return replace(panel, coloured=shown, scale=Scale(colormaps["viridis"], (top - 6, top)))

    def _surface(self) -> Panel:
        u = self._values["control"]
        graph = self._shapes.carrying("control", value=u)
        if self._degrees["control"] == 0:
            graph = graph.separate_cells().cell_data_to_point_data()
        factor = 0.3 * graph.length / (float(np.abs(u).max()) or 1.0)
        graph = drawable(graph.warp_by_scalar("value", factor=factor, normal=(0, 0, 1)))
        return Panel("Control", self._shapes.outline, False, coloured=graph, scale=signed_scale(u))

    def _support(self) -> Panel:
        u, whole = self._values["control"], self._shapes.whole
        active = self._values.get("active", np.zeros_like(u))
        # Between the control's nodes, a sign may differ from those at them.
        corners = whole.cells[:, : whole.layout.corner_weights().shape[1]]
        nodes = corners if self._degrees["control"] else slice(None)
        flags = {
            "u > 0": (u > 0) & (active == 0),
            "u < 0": (u < 0) & (active == 0),
            "upper bound": active > 0,
            "lower bound": active < 0,
        }
        if self._subject.mixed_region:
            flags["mixed"] = (self._values["mixed"] > 0.999) & (u == 0)
        panel = self._panel("Support", "control_region")
        # Each sign is drawn whole beneath its bound, so that no seam opens between them.
        drawn = flags | {"u > 0": u > 0, "u < 0": u < 0}
        hidden = self._shapes.solid and active.any() and not self._is_on_boundary
        for name in (name for name in flags if flags[name][nodes].any()):
            opacity = 0.35 if hidden and "bound" not in name else 1.0
            panel.parts.append(
                Part(name, self._shapes.where(drawn[name], u), _COLOURS[name], opacity)
            )
        return panel

    def _says_more(self, support: Panel) -> bool:
        """Than the control's own panel: where a bound is met, if it is not met everywhere."""
        on = self._values["control"] != 0
        met = (
            np.mean(self._values["active"][on] != 0) if on.any() and "active" in self._values else 0
        )
        return any(part.name == "mixed" for part in support.parts) or 0.05 < met < 0.7

    def _state(self, *, sliced: bool = False) -> list[Panel]:
        if is_flat(self._values["state"]):
            return []
        state = self._shapes.carrying("state", value=self._values["state"])
        panel = self._field(
            self._subject.state_title, state, field_scale(state["value"]), "", sliced
        )
        panel.marks = [*self._sensors(), *self._limits()]
        limited = np.isfinite(self._values.get("limit_margin", np.empty(0)))
        places = self._shapes.places("state")
        if not limited.any() or (window := self._window(places[limited])) is None:
            return [panel]
        inside = ((places >= window[0]) & (places <= window[1])).all(axis=1)
        scale = field_scale(self._values["state"][inside])
        return [
            replace(panel, title=f"{panel.title}, where it is limited", window=window, scale=scale)
        ]

    def _target(self) -> list[Panel]:
        if not self._subject.has_target or self._has_constant_target:
            return []
        target = self._observed(self._values["target"])
        scale = field_scale(target["value"])
        return [self._field("Target", target, scale, "observation_region", sliced=False)]

    def _error(self, *, sliced: bool = False) -> list[Panel]:
        panels, sensors = [], self._subject.sensors
        errors = self._observed(self._values["state"] - self._values["target"])
        if self._subject.has_target and not is_flat(errors["value"]):
            title = f"{self._subject.state_title} − target"
            if self._has_constant_target:
                title += f" of {np.nanmax(self._observed(self._values['target'])['value']):.6g}"
            panel = self._field(
                title, errors, error_scale(errors["value"]), "observation_region", sliced
            )
            panels.append(replace(panel, marks=self._limits(), window=self._window(errors.points)))
        if sensors:
            # Of the readings at one station, the worst comes out on top.
            sensors = sorted(sensors, key=lambda row: abs(row.error))
            values = np.array([row.error for row in sensors])
            marks = [Marks("", _places(sensors), "^", 70, values=values)]
            panel = self._panel("State − reading, at the sensors", "")
            panels.append(
                replace(
                    panel, marks=marks, scale=error_scale(values), unit=self._subject.unit("state")
                )
            )
        return panels

    def _field(self, title: str, mesh: Any, scale: Scale, region: str, sliced: bool) -> Panel:
        if self._shapes.solid and mesh.get_cell(0).dimension == 3:
            # The surface of a solid may show next to nothing, as with y = 0 on the boundary.
            inside, outside = (np.nanstd(each["value"]) for each in (mesh, drawable(mesh)))
            mesh = self._shapes.sliced(mesh) if sliced or outside < inside / 2 else mesh
        unit = "" if region == "control_region" else self._subject.unit("state")
        return replace(self._panel(title, region), coloured=drawable(mesh), scale=scale, unit=unit)

    def _panel(self, title: str, region: str) -> Panel:
        shapes, outside = self._shapes, self._shapes.outside(region)
        name = "not controlled" if region == "control_region" else "not observed"
        return Panel(
            title,
            shapes.outline,
            shapes.flat,
            borders=shapes.borders,
            shell=None if shapes.flat else shapes.skin,
            outside=None if outside is None else Part(name, outside, _COLOURS["outside"]),
            length_unit=self._subject.unit("length"),
        )

    def _blank(self, title: str) -> Panel:
        return self._panel(title, "")

    def _observed(self, values: Floats) -> Any:
        return self._shapes.on("observation_region", "target", value=values)

    @cached_property
    def _has_constant_target(self) -> bool:
        return self._subject.has_target and is_flat(self._observed(self._values["target"])["value"])

    def _sensors(self) -> list[Marks]:
        sensors = self._subject.sensors
        return [Marks("sensor", _places(sensors), "^", 22)] if sensors else []

    def _limits(self) -> list[Marks]:
        if "limit_margin" not in self._values:
            return []
        margin, broken = self._values["limit_margin"], self._subject.broken_by
        near = _MET * min(
            np.ptp(self._values["state"]), 20 * np.nanmedian(np.abs(margin)) or np.inf
        )
        is_broken = (margin < -1e-3 * broken) & (broken > 0)
        kinds = {
            "limit met": ((margin <= near) & ~is_broken, "o"),
            "limit broken": (is_broken, "X"),
        }
        return [
            Marks(name, self._shapes.places("state")[flags], symbol, 9, _COLOURS["limit"])
            for name, (flags, symbol) in kinds.items()
            if flags.any()
        ]

    def _anchors(self) -> Floats | None:
        """Where each number points: the centre of a ring is not on it."""
        rows, u = self._subject.actuators[:_NUMBERED], self._values["control"]
        if not rows or self._subject.is_counted:
            return _places(rows) if rows else None
        places, anchors = self._shapes.places("control"), []
        for row, centre in zip(rows, _places(rows), strict=True):
            # Other patches may lie inside the ring, and seldom have the same peak.
            misses = np.abs(u - row.peak) if self._subject.series is None else 1.0 * (u == 0)
            on = places[misses <= misses.min() + min(1e-9 * abs(row.peak), 0.5)]
            anchors.append(on[np.linalg.norm(on - centre, axis=1).argmin()])
        return np.array(anchors)

    def _window(self, points: Floats) -> Floats | None:
        """The corners of a box round the points, if it is a small part of the domain."""
        whole = np.reshape(self._shapes.skin.bounds, (3, 2)).T
        size = np.ptp(points, axis=0).max() if len(points) else 0.0
        if not 0 < size < _SMALL * np.ptp(whole, axis=0).max():
            return None
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        half = np.maximum(np.ptp(points, axis=0), size / 2) / 2 + 0.15 * size
        return np.clip([centre - half, centre + half], *whole)


def _places(rows: Any) -> Floats:
    return np.array([[row.x, row.y, row.z] for row in rows])
