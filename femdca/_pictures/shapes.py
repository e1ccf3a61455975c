"""The parts of a result's mesh that pictures show, as pyvista meshes."""

from functools import cached_property
from typing import Any

import numpy as np
import pyvista

from femdca._arrays import Floats
from femdca._mesh.vtk_grid import VtkGrid


class Shapes:
    def __init__(self, whole: VtkGrid) -> None:
        self.whole, self.values = whole, whole.values
        self.flat = whole.layout.dimension == 2
        self.solid = whole.layout.cell in ("tetrahedron", "hexahedron")
        cells = np.column_stack([np.full(len(whole.cells), whole.cells.shape[1]), whole.cells])
        types = np.full(len(cells), whole.layout.vtk_type, dtype=np.uint8)
        self._grid = pyvista.UnstructuredGrid(cells.ravel(), types, whole.points)

    def carrying(self, like: str, **arrays: Floats) -> Any:
        """The grid with arrays that lie where the field `like` does."""
        mesh = self._grid.copy(deep=False)
        (mesh.point_data if self.whole.layout.degrees[like] else mesh.cell_data).update(arrays)
        return mesh

    def on(self, region: str, like: str, **arrays: Floats) -> Any:
        """The cells or the boundary facets of a region, with some arrays."""
        mesh = self.carrying(like, **arrays)
        if region not in self.values:
            return mesh
        if self.whole.layout.degrees[region] == 0:
            return mesh.extract_cells(np.flatnonzero(self.values[region]))
        mesh.point_data["inside"] = self.values[region]
        facets = drawable(mesh) if self.solid else _edges(drawable(mesh), None)
        return facets.threshold(0.999, scalars="inside", all_scalars=True)

    def where(self, flags: Any, values: Floats) -> Any:
        """The part of the control region that flagged nodes stand for: halfway to the rest."""
        flag, value = self._from_corners(flags * 1.0), self._from_corners(flags * values)
        mesh = self.on("control_region", "control", flag=flag, value=value)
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
        layout, cells = self.whole.layout, self.whole.cells
        if layout.degree == 1 or layout.degrees["control"] == 0:
            return values
        weights, nodes = layout.corner_weights(), cells[:, layout.vtk_places(cells.shape[1])]
        spread = np.zeros_like(values)
        spread[nodes] = values[nodes[:, : weights.shape[1]]] @ weights.T
        return spread

    def outside(self, region: str) -> Any:
        """The cells of a flat mesh that a region leaves out."""
        if not self.flat or region not in self.values:
            return None
        if self.whole.layout.degrees[region]:
            return self.skin
        return drawable(self._grid.extract_cells(np.flatnonzero(self.values[region] == 0)))

    def sliced(self, mesh: Any) -> Any:
        if mesh.n_cells == 0:
            return mesh
        x, y, z = self._focus
        return pyvista.merge(mesh.slice_orthogonal(x=x, y=y, z=z))

    def opened(self, mesh: Any) -> Any:
        """Of a solid, the cells that lie behind its smallest one."""
        if not self.solid:
            return mesh
        corners = self.whole.points[self.whole.cells]
        y, smallest = corners[:, :, 1].mean(axis=1), np.ptp(corners, axis=1).max(axis=1).argmin()
        return mesh.extract_cells(np.flatnonzero(y >= min(y[smallest], np.quantile(y, 0.75))))

    def places(self, like: str) -> Floats:
        """Where the values of a field lie."""
        whole = self.whole
        return (
            whole.points if whole.layout.degrees[like] else whole.points[whole.cells].mean(axis=1)
        )

    @cached_property
    def _focus(self) -> Floats:
        """Where the control is strongest, moved off the mesh's own planes."""
        points, size = self.places("control"), np.abs(self.values["control"])
        centre, strongest = np.array(self._grid.center), points[size >= 0.9 * size.max()]
        nearest = strongest[np.argmin(np.linalg.norm(strongest - strongest.mean(axis=0), axis=1))]
        return nearest + 1e-3 * (centre - nearest) + 1e-6 * self._grid.length

    @cached_property
    def skin(self) -> Any:
        return drawable(self._grid)

    @cached_property
    def borders(self) -> Any:
        """The outlines of the materials, if there are several."""
        if "material" not in self.values:
            return None
        materials = self.values["material"]
        parts = (
            self._grid.extract_cells(np.flatnonzero(materials == m)) for m in np.unique(materials)
        )
        return pyvista.merge([self._outline_of(drawable(part)) for part in parts])

    @cached_property
    def outline(self) -> Any:
        return self._outline_of(self.skin)

    def _outline_of(self, surface: Any) -> Any:
        if self.flat or not surface.GetNumberOfPolys():
            return surface if surface.n_lines else _edges(surface, None)
        # Facets that face opposite ways would pass for creases.
        return _edges(surface.compute_normals(point_normals=False), 35)


def drawable(mesh: Any) -> Any:
    return mesh.extract_surface(nonlinear_subdivision=2, algorithm="dataset_surface")


def all_edges(mesh: Any) -> Any:
    """Those of the cells that can be seen, as chords."""
    return mesh.extract_surface(
        nonlinear_subdivision=0, algorithm="dataset_surface"
    ).extract_all_edges()


def _edges(surface: Any, crease: float | None) -> Any:
    return surface.extract_feature_edges(
        crease or 180,
        feature_edges=crease is not None,
        manifold_edges=False,
        non_manifold_edges=False,
    )
