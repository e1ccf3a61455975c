"""Values at scattered points, interpolated linearly on their Delaunay simplices."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._mesh.nodes import spelt
from femdca._mesh.ordering import z_order
from femdca._mesh.rows import coordinate_keys, distinct
from femdca._readers.cell_kinds import Kind
from femdca._readers.fields.field import NEAR, in_space
from femdca._readers.fields.locator import Locator
from femdca._readers.fields.snapshot import Snapshot, Stencil
from femdca._readers.fields.triangulation import frame, triangulate

FEW_POINTS = 20_000
_MOST_POINTS = {2: 3_000_000, 3: 500_000}  # by the dimension that they span
_progress = logging.getLogger("femdca")
# A point farther than this many spacings from every datum lies in a gap. Random points stay below.
_GAP = 2.5
# In reference coordinates.
_EXTRAPOLATED = 0.25


class ScatteredRows:
    """Takes values with a row for each of some points, which may be repeated."""

    def __init__(self, points: Floats) -> None:
        _require_manageable(points)
        self._points = points
        self._first, self._index = distinct(coordinate_keys(points))

    @cached_property
    def _arranged(self) -> tuple["Triangulated", Indices]:
        kept = self._first
        if len(kept) > FEW_POINTS:
            _progress.info("Triangulating %s scattered points", f"{len(kept):,}")
            # Neighbours in space should be neighbours in memory.
            kept = kept[z_order(self._points[kept])]
        return Triangulated(self._points[kept]), kept

    def snapshot(self, values: Floats, place: Callable[[int], str]) -> Snapshot:
        """`place` names a row for a message."""
        twins = self._first[self._index]
        if found := disagreement(values, twins):
            row, component = found
            raise InputError(
                f"{place(twins[row])} and {place(row)} give the point {spelt(self._points[row])} "
                f"different values, {values[twins[row], component]:.12g} and "
                f"{values[row, component]:.12g}. Keep one, or their mean; or add the coordinate "
                "that tells them apart."
            )
        layout, kept = self._arranged
        return Snapshot(layout, values[kept], (values.min(axis=0), values.max(axis=0)))


class Triangulated:
    """Works in a frame whose first `dim` axes span the line, plane or space of the points."""

    def __init__(self, points: Floats) -> None:
        if len(points) < 2:
            raise InputError("it has fewer than two points. Give more, or a number instead.")
        self.points = in_space(points)
        self._origin = self.points[0]
        self._axes, self._dim = frame(self.points - self._origin)
        self._local = (self.points - self._origin) @ self._axes.T
        self._local[:, self._dim :] = 0
        self._kind = Kind(("interval", "triangle", "tetrahedron")[self._dim - 1])
        self._cells, self._spacing = triangulate(
            self._kind, self._local, shaken=len(points) > FEW_POINTS
        )

    @cached_property
    def _searches(self) -> tuple[Locator, Any]:
        from scipy.spatial import KDTree

        if len(self.points) > FEW_POINTS:
            _progress.info("Indexing their %s simplices", f"{len(self._cells):,}")
        return Locator(self._kind, self._local, self._cells), KDTree(self._local)

    def stencil(self, x: Floats, extend: bool) -> Stencil:
        locator, tree = self._searches
        x = (x - self._origin) @ self._axes.T
        if extend:
            x[:, self._dim :] = 0
        distance, nearest = tree.query(x)
        covered = (distance <= _GAP * self._spacing.max()) & (distance > 0)
        places = locator.locate(x[covered], NEAR * self._spacing.max())
        spacing = self._spacing[places.cell]
        on_hull = places.distance <= NEAR * np.minimum(spacing, locator.sizes[places.cell])
        good = on_hull & (distance[covered] <= _GAP * spacing)
        covered[covered] = good
        cell, reference = places.cell[good], places.reference[good]
        # Just outside a simplex its own plane is better than its closest point.
        (beside,) = np.nonzero(places.distance[good] > 1e-12 * spacing[good])
        exact = locator.unclamped(x[covered][beside], cell[beside])
        close = np.abs(exact - reference[beside]).max(axis=1) < _EXTRAPOLATED
        reference[beside[close]] = exact[close]
        found = Stencil.blank(len(x), self._dim + 1)
        found.rows[:, 0], found.weights[:, 0] = nearest, 1
        found.rows[covered], found.weights[covered] = self._cells[cell], locator.weights(reference)
        found.covered[:] = covered | (distance == 0)
        return found


def _require_manageable(points: Floats) -> None:
    if len(points) <= min(_MOST_POINTS.values()):
        return
    sample = in_space(points[np.random.default_rng(0).integers(len(points), size=5000)])
    if len(points) > (most := _MOST_POINTS.get(dim := frame(sample)[1], np.inf)):
        raise InputError(
            f"it has {len(points):,} scattered points, and in {dim}D at most {most:,} are "
            "triangulated. Thin them out, export them on a full grid along the axes, or save them "
            "with their mesh as VTU or XDMF."
        )


def disagreement(values: Floats, twins: Indices) -> tuple[int, int] | None:
    """The first row and component whose value is not that of the row's twin."""
    differs = np.abs(values - values[twins]) > 1e-12 * np.abs(values).max()
    return divmod(int(differs.argmax()), values.shape[1]) if differs.any() else None
