"""What each picture of a field shows, as pyvista meshes with their colours."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyvista

from femdca._arrays import Floats
from femdca._mesh.vtk_grid import VtkGrid

_SIGNED = "coolwarm"  # grey in the middle, so that small values stand out from the blank zero set
_PARTS = {
    "u > 0": "#f0a08a",
    "u < 0": "#93b8e0",
    "upper bound": "#a5141e",
    "lower bound": "#173f8a",
    "mixed": "#e6b800",
}


@dataclass(frozen=True)
class Scale:
    colours: str
    limits: tuple[float, float]


@dataclass(frozen=True)
class Part:
    name: str
    mesh: Any
    colour: str
    opacity: float


@dataclass
class Panel:
    """`coloured` is painted by its array "value" on `scale`; `parts` have a colour and a name."""

    title: str
    outline: Any
    flat: bool
    shell: Any = None
    coloured: Any = None
    scale: Scale | None = None
    outside: Any = None  # where the field does not exist
    parts: list[Part] = field(default_factory=list)


class Scene:
    def __init__(self, whole: VtkGrid, has_mixed_region: bool = False) -> None:
        self._has_mixed_region = has_mixed_region
        self._whole, self._values = whole, whole.values
        self._flat = whole.layout.dimension == 2
        self._solid = whole.layout.cell in ("tetrahedron", "hexahedron")
        self._is_on_boundary = whole.layout.degrees.get("control_region") == 1
        cells = np.column_stack([np.full(len(whole.cells), whole.cells.shape[1]), whole.cells])
        types = np.full(len(cells), whole.layout.vtk_type, dtype=np.uint8)
        self._grid = pyvista.UnstructuredGrid(cells.ravel(), types, whole.points)

    def panels(self, kind: str) -> list[Panel]:
        if kind == "overview":
            return [self._control(), self._support(), *self._states()]
        if kind == "state":
            return self._states()
        if kind == "slices":
            return [self._control(sliced=True), *self._states(sliced=True)]
        return [getattr(self, f"_{kind}")()]

    def _control(self, *, sliced: bool = False) -> Panel:
        u = self._values["control"]
        size = float(np.abs(u).max()) or 1.0
        shown = self._where(u != 0, u)
        if sliced and not self._is_on_boundary:
            shown = self._sliced(shown)
        return self._panel("Control", shown, Scale(_SIGNED, (-size, size)))

    def _magnitude(self) -> Panel:
        """On a logarithmic scale, small values differ from exact zeros."""
        u = self._values["control"]
        digits = np.log10(np.abs(u), where=u != 0, out=np.zeros_like(u))
        top = float(digits[u != 0].max()) if u.any() else 0.0
        scale = Scale("viridis", (top - 6, top))
        return self._panel("log₁₀ |u|; exact zeros are blank", self._where(u != 0, digits), scale)

    def _surface(self) -> Panel:
        u = self._values["control"]
        size = float(np.abs(u).max()) or 1.0
        graph = self._with("control", value=u)
        if self._whole.layout.degrees["control"] == 0:
            graph = graph.separate_cells().cell_data_to_point_data()
        graph = graph.warp_by_scalar("value", factor=0.3 * graph.length / size, normal=(0, 0, 1))
        scale = Scale(_SIGNED, (-size, size))
        return Panel("Control", self._outline, False, None, _drawable(graph), scale)

    def _support(self) -> Panel:
        u, active = self._values["control"], self._values["active"]
        # Between the control's nodes, a sign may differ from those at them.
        corners = self._whole.cells[:, : self._whole.layout.corner_weights().shape[1]]
        nodes = corners if self._whole.layout.degrees["control"] else slice(None)
        flags = {
            "u > 0": (u > 0) & (active == 0),
            "u < 0": (u < 0) & (active == 0),
            "upper bound": active > 0,
            "lower bound": active < 0,
        }
        mixed = self._values.get("mixed", np.zeros_like(u)) > 0.999
        if self._has_mixed_region:
            flags["mixed"] = mixed & (u == 0)
        panel = self._panel("Support", None, None)
        # Each sign is drawn whole beneath its bound, so that no seam opens between them.
        drawn = flags | {"u > 0": u > 0, "u < 0": u < 0}
        hidden = self._solid and active.any() and not self._is_on_boundary
        for name in (name for name in flags if flags[name][nodes].any()):
            opacity = 0.35 if hidden and "bound" not in name else 1.0
            panel.parts.append(Part(name, self._where(drawn[name], u), _PARTS[name], opacity))
        return panel

    def _states(self, *, sliced: bool = False) -> list[Panel]:
        state = self._with("state", value=self._values["state"])
        # The surface of a solid may show next to nothing, as with y = 0 on the boundary.
        sliced |= self._solid and np.ptp(_drawable(state)["value"]) < np.ptp(state["value"]) / 2
        target = self._on("observation_region", "target", value=self._values["target"])
        scales = [_scale(state["value"]), _scale(target["value"])]
        spans = [np.ptp(scale.limits) for scale in scales]
        both = _scale(np.concatenate([state["value"], target["value"]]))
        # A shared scale makes them comparable, unless it would wash out the state.
        if spans[0] > np.ptp(both.limits) / 3:
            scales = [both, both]
        panels = []
        for title, mesh, scale in zip(("State", "Target"), (state, target), scales, strict=True):
            cut = sliced and mesh.get_cell(0).dimension == 3
            region = "observation_region" if mesh is target else ""
            panels.append(self._panel(title, self._sliced(mesh) if cut else mesh, scale, region))
        return panels

    def _panel(
        self, title: str, coloured: Any, scale: Scale | None, region: str = "control_region"
    ) -> Panel:
        shell = None if self._flat else self._skin
        coloured = None if coloured is None else _drawable(coloured)
        return Panel(
            title, self._outline, self._flat, shell, coloured, scale, self._outside(region)
        )

    def _with(self, like: str, **arrays: Floats) -> Any:
        """The grid with arrays that lie where the field `like` does."""
        mesh = self._grid.copy(deep=False)
        (mesh.point_data if self._whole.layout.degrees[like] else mesh.cell_data).update(arrays)
        return mesh

    def _on(self, region: str, like: str, **arrays: Floats) -> Any:
        """The cells or the boundary facets of a region, with some arrays."""
        mesh = self._with(like, **arrays)
        if region not in self._values:
            return mesh
        if self._whole.layout.degrees[region] == 0:
            return mesh.extract_cells(np.flatnonzero(self._values[region]))
        mesh.point_data["inside"] = self._values[region]
        facets = _drawable(mesh) if self._solid else _edges(_drawable(mesh), None)
        return facets.threshold(0.999, scalars="inside", all_scalars=True)

    def _where(self, flags: Any, values: Floats) -> Any:
        """The part of the control region that flagged nodes stand for: halfway to the rest."""
        flag, value = self._from_corners(flags * 1.0), self._from_corners(flags * values)
        mesh = self._on("control_region", "control", flag=flag, value=value)
        if "flag" in mesh.cell_data:
            return mesh.threshold(0.5, scalars="flag")
        part = mesh.threshold(1e-9, scalars="flag")
        if part.n_cells == 0:
            return part
        # Short of a half, so that a lone edge between flagged nodes does not vanish.
        part = part.clip_scalar(scalars="flag", value=0.499, invert=False)
        if part.n_points:
            # Undo the interpolation towards the zeros, which would fade the rim.
            part["value"] = part["value"] / np.maximum(part["flag"], 0.499)
        return part

    def _from_corners(self, values: Floats) -> Floats:
        """On cells of a higher degree, only the corners are the control's nodes."""
        layout, cells = self._whole.layout, self._whole.cells
        if layout.degree == 1 or layout.degrees["control"] == 0:
            return values
        weights, nodes = layout.corner_weights(), cells[:, layout.vtk_places(cells.shape[1])]
        spread = np.zeros_like(values)
        spread[nodes] = values[nodes[:, : weights.shape[1]]] @ weights.T
        return spread

    def _outside(self, region: str) -> Any:
        """The cells of a flat mesh that a region leaves out."""
        if not self._flat or region not in self._values:
            return None
        if self._whole.layout.degrees[region]:
            return self._skin
        return _drawable(self._grid.extract_cells(np.flatnonzero(self._values[region] == 0)))

    def _sliced(self, mesh: Any) -> Any:
        if mesh.n_cells == 0:
            return mesh
        x, y, z = self._focus
        return pyvista.merge(mesh.slice_orthogonal(x=x, y=y, z=z))

    @cached_property
    def _focus(self) -> Floats:
        """Where the control is strongest, moved off the mesh's own planes."""
        whole, size = self._whole, np.abs(self._values["control"])
        points = (
            whole.points if whole.layout.degrees["control"] else whole.points[whole.cells[:, 0]]
        )
        centre, strongest = np.array(self._grid.center), points[size >= 0.9 * size.max()]
        nearest = strongest[np.argmin(np.linalg.norm(strongest - strongest.mean(axis=0), axis=1))]
        return nearest + 1e-3 * (centre - nearest) + 1e-6 * self._grid.length

    @cached_property
    def _skin(self) -> Any:
        return _drawable(self._grid)

    @cached_property
    def _outline(self) -> Any:
        if self._flat:
            return _edges(self._skin, None)
        # Facets that face opposite ways would pass for creases.
        return _edges(self._skin.compute_normals(point_normals=False), 35)


def _drawable(mesh: Any) -> Any:
    return mesh.extract_surface(nonlinear_subdivision=2, algorithm="dataset_surface")


def _edges(surface: Any, crease: float | None) -> Any:
    return surface.extract_feature_edges(
        crease or 180,
        feature_edges=crease is not None,
        manifold_edges=False,
        non_manifold_edges=False,
    )


def _scale(values: Floats) -> Scale:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    if min(-low, high) > 0.05 * (high - low):
        return Scale("RdBu_r", (-max(-low, high), max(-low, high)))
    if high - low <= 1e-12 * abs(high):
        low, high = low - (0.1 * abs(low) or 1.0), high + (0.1 * abs(high) or 1.0)
    return Scale("viridis", (low, high))
