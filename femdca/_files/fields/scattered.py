"""Values at scattered points, interpolated linearly on their Delaunay simplices."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError
from femdca._files.fields.field import NEAR, in_space
from femdca._files.fields.locator import Locator, diameters
from femdca._files.meshes.checks import check_finite, spell
from femdca._files.meshes.kinds import Kind, stretch
from femdca._files.meshes.rows import coordinate_keys, distinct

# A point farther than this many spacings from every datum lies in a gap. Random points stay below.
_GAP = 2.5
# Points thinner than this share of their length may be a line or a plane with rounded digits.
_THIN = 1e-3


class ScatteredData:
    """Works in a frame whose first `dim` axes span the line, plane or space of the points."""

    def __init__(self, points: Floats, values: Floats, source: Callable[[int], str]) -> None:
        check_finite(points)
        points, self._values = _without_repeats(points, values, source)
        if len(points) < 2:
            raise InputError("it has fewer than two points. Give more, or a number instead.")
        self.points = in_space(points)
        self.components = values.shape[1]
        self._origin = self.points[0]
        self._axes, self._dim = _frame(self.points - self._origin)
        self._local = (self.points - self._origin) @ self._axes.T
        self._local[:, self._dim :] = 0
        self._kind = Kind(("interval", "triangle", "tetrahedron")[self._dim - 1])
        self._cells, self._spacing = _mesh(self._kind, self._local)

    @cached_property
    def _searches(self) -> tuple[Locator, Any]:
        from scipy.spatial import KDTree

        return Locator(self._kind, self._local, self._cells), KDTree(self._local)

    def sample(self, x: Floats, extend: bool) -> tuple[Floats, Mask]:
        locator, tree = self._searches
        x = (x - self._origin) @ self._axes.T
        if extend:
            x[:, self._dim :] = 0
        distance, nearest = tree.query(x)
        values = self._values[nearest]
        covered = (distance <= _GAP * self._spacing.max()) & (distance > 0)
        places = locator.locate(x[covered], NEAR * self._spacing.max())
        spacing = self._spacing[places.cell]
        on_hull = places.distance <= NEAR * np.minimum(spacing, locator.sizes[places.cell])
        good = on_hull & (distance[covered] <= _GAP * spacing)
        covered[covered] = good
        values[covered] = locator.interpolate(
            self._values, places.cell[good], places.reference[good]
        )
        return values, covered | (distance == 0)


def _without_repeats(
    points: Floats, values: Floats, source: Callable[[int], str]
) -> tuple[Floats, Floats]:
    # Points that differ by rounding alone are the same point.
    grain = 1e-12 * np.ptp(points, axis=0).max() or 1.0
    first, index = distinct(coordinate_keys(np.rint((points - points[0]) / grain)))
    differs = np.abs(values - values[first][index]) > 1e-12 * np.abs(values).max()
    if differs.any():
        row, component = np.argwhere(differs)[0]
        twin = first[index[row]]
        raise InputError(
            f"{source(twin)} and {source(row)} give the point {spell(points[row])} different "
            f"values, {values[twin, component]:.12g} and {values[row, component]:.12g}. Keep one, "
            "or their mean; or add the coordinate that tells them apart."
        )
    return points[first], values[first]


def _frame(points: Floats) -> tuple[Floats, int]:
    """Orthonormal axes as rows, and how many of them the points spread along."""
    from scipy.spatial import KDTree

    centred = points - points.mean(axis=0)
    axes = np.linalg.svd(np.linalg.qr(centred, mode="r"))[2]
    turned = centred @ axes.T
    extents = np.ptp(turned, axis=0)
    dim = 3
    while dim > 1 and extents[dim - 1] <= _THIN * extents[0]:
        if extents[dim - 1] > 1e-10 * extents[0]:
            # The layers of a thin plate fall on each other when flattened; a rough plane does not.
            flat = turned[:, : dim - 1]
            if extents[dim - 1] > 0.5 * np.median(KDTree(flat).query(flat, [2])[0]):
                break
        dim -= 1
    varies = np.ptp(points, axis=0) > 0
    if np.count_nonzero(varies) == dim:
        # Turning would blur a regular grid.
        axes = np.eye(3)[np.argsort(~varies, kind="stable")]
    return axes, dim


def _mesh(kind: Kind, points: Floats) -> tuple[Indices, Floats]:
    """Simplices that fill the hull, and the spacing of the data around each."""
    cells = _simplices(points[:, : kind.dim])
    sizes = diameters(kind, points, cells)
    volumes = np.abs(np.linalg.det((points[cells[:, 1:]] - points[cells[:, :1]])[..., : kind.dim]))
    # A regular grid yields flat simplices, which hold nothing.
    solid = volumes > 1e-12 * sizes**kind.dim
    cells, sizes, volumes = cells[solid], sizes[solid], volumes[solid]

    # The smallest simplex at a point does not span a gap beside it, yet grows with graded data.
    smallest = np.full(len(points), np.inf)
    np.minimum.at(smallest, cells, sizes[:, None])
    # Random gaps along a line vary far more than random simplices do.
    typical = np.quantile(sizes, 0.95 if kind.dim == 1 else 0.5, method="lower")
    # Points on a closed curve or surface have only large simplices, but say nothing of the inside.
    even = (volumes.sum() / math.factorial(kind.dim) / len(points)) ** (1 / kind.dim)
    limit = max(1.5 * even, np.ptp(points, axis=0).max() / 12)
    spacing = np.minimum(np.maximum(smallest[cells].max(axis=1), typical), limit)

    # Rounded points on a straight edge yield long slivers, which would skip the points between.
    is_long = sizes > 1.5 * smallest[cells].max(axis=1)
    keep = ~(
        is_long & (volumes < _THIN * _largest_facets(points, cells) * _shortest(points, cells))
    )
    return cells[keep], spacing[keep]


def _largest_facets(points: Floats, cells: Indices) -> Floats:
    """Scaled like a determinant, so that dividing one by it gives the least height."""
    largest = np.zeros(len(cells)) if cells.shape[1] > 2 else np.ones(len(cells))
    for left_out in range(cells.shape[1] if cells.shape[1] > 2 else 0):
        facet = points[np.delete(cells, left_out, axis=1)]
        largest = np.maximum(largest, np.linalg.norm(stretch(facet[:, 1:] - facet[:, :1]), axis=1))
    return largest


def _shortest(points: Floats, cells: Indices) -> Floats:
    """For each simplex, the least distance from one of its vertices to any other point."""
    from scipy.spatial import KDTree

    return KDTree(points).query(points, [2])[0][cells, 0].min(axis=1)


def _simplices(points: Floats) -> Indices:
    from scipy.spatial import Delaunay, QhullError

    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    try:
        return Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:
        raise InputError(
            "its points cannot be triangulated, as they lie almost on a line or a plane. Put them "
            "exactly on it."
        ) from None
