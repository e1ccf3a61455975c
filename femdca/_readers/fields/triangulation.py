"""The line, plane or space that scattered points span, and simplices that fill their hull."""

import math

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError
from femdca._readers.cell_kinds import Kind, stretch
from femdca._readers.fields.locator import diameters

# Points thinner than this share of their length may be a line or a plane with rounded digits.
_THIN = 1e-3
_SHAKE = 1e-8  # of their extent


def frame(points: Floats) -> tuple[Floats, int]:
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


def triangulate(kind: Kind, points: Floats, *, shaken: bool) -> tuple[Indices, Floats]:
    """Simplices that fill the hull, and the spacing of the data around each.

    Qhull is far slower where many points lie on one sphere, as on a grid, unless they are `shaken`.
    """
    given = points[:, : kind.dim]
    if shaken and kind.dim > 1:
        given = given + np.random.default_rng(0).uniform(-1, 1, given.shape) * _SHAKE * np.ptp(
            given, axis=0
        )
    cells, neighbours = _delaunay(given)
    sizes = diameters(kind, points, cells)
    volumes = _spans(points, cells)
    # A regular grid yields flat simplices, which hold nothing.
    keep = volumes > 1e-12 * sizes**kind.dim

    # The smallest simplex at a point does not span a gap beside it, yet grows with graded data.
    smallest = np.full(len(points), sizes.max())
    np.minimum.at(smallest, cells[keep], sizes[keep, None])
    local = smallest[cells].max(axis=1)
    # Random gaps along a line vary far more than random simplices do.
    typical = np.quantile(sizes[keep], 0.95 if kind.dim == 1 else 0.5, method="lower")
    # Points on a closed curve or surface have only large simplices, but say nothing of the inside.
    even = (volumes.sum() / math.factorial(kind.dim) / len(points)) ** (1 / kind.dim)
    limit = max(1.5 * even, np.ptp(points, axis=0).max() / 12)
    spacing = np.minimum(np.maximum(local, typical), limit)

    if neighbours is not None:
        # Rounded points on a straight edge yield long slivers, which skip the points between.
        slivers = ~keep | ((sizes > 1.2 * local) & _is_thin(points, cells, volumes))
        keep &= ~_reached_from_outside(slivers, neighbours)
    return cells[keep], spacing[keep]


def _delaunay(points: Floats) -> tuple[Indices, Indices | None]:
    from scipy.spatial import Delaunay, QhullError

    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]]), None
    try:
        delaunay = Delaunay(points - points.mean(axis=0))
    except QhullError:
        raise InputError(
            "its points cannot be triangulated, as they lie almost on a line or a plane. Put them "
            "exactly on it."
        ) from None
    return delaunay.simplices, delaunay.neighbors


def _spans(points: Floats, simplices: Indices) -> Floats:
    """The measure of each simplex, times the factorial of its dimension."""
    return np.linalg.norm(stretch(points[simplices[:, 1:]] - points[simplices[:, :1]]), axis=1)


def _is_thin(points: Floats, cells: Indices, volumes: Floats) -> Mask:
    """Whether a simplex is far lower than its vertices are from their nearest neighbours."""
    from scipy.spatial import KDTree

    bases = [_spans(points, np.delete(cells, apex, axis=1)) for apex in range(cells.shape[1])]
    apart = KDTree(points).query(points, [2])[0][cells, 0].min(axis=1)
    return volumes < 0.01 * apart * np.max(bases, axis=0)


def _reached_from_outside(candidates: Mask, neighbours: Indices) -> Mask:
    # The extra entry stands for the outside, which is neighbour −1.
    reached = np.append(np.zeros(len(candidates), dtype=bool), True)
    left = np.flatnonzero(candidates)
    while (found := reached[neighbours[left]].any(axis=1)).any():
        reached[left[found]] = True
        left = left[~found]
    return reached[:-1]
