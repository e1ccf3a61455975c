"""Finds the cell that holds each point, or the closest point of any cell. Rank-local."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._readers.cell_kinds import Kind
from femdca._readers.fields.boxes import BoxTree

# The cells with the nearest centres nearly always hold a point, and cost the least to find.
_GUESSES = ([1], [2, 3], [4, 5, 6, 7, 8])
_NEWTON_STEPS = 12
# A point far outside can have hundreds of candidate cells.
_OUTSIDE_CHUNK = 2000


@dataclass
class Places:
    """For each point a cell, reference coordinates in it, and the distance from there."""

    cell: Indices
    reference: Floats
    distance: Floats


class Locator:
    """Cells of one kind; `points` and all queries have three columns."""

    def __init__(self, kind: Kind, points: Floats, cells: Indices) -> None:
        from scipy.spatial import KDTree

        self.kind, self.points, self.cells = kind, points, cells
        self._lower, self._upper = points[cells[:, 0]], points[cells[:, 0]]
        for nodes in cells.T[1:]:
            np.minimum(self._lower, points[nodes], out=self._lower)
            np.maximum(self._upper, points[nodes], out=self._upper)
        self.sizes = diameters(kind, points, cells)
        self._rounding = 1e-12 * self.sizes + 1e-15 * np.abs(points).max()
        centres = sum(points[nodes] for nodes in cells.T) / cells.shape[1]
        self._centres = KDTree(centres, balanced_tree=False)

    @cached_property
    def _boxes(self) -> BoxTree:
        # A curved cell bulges beyond its nodes.
        margin = (self._rounding + (0.1 * self.sizes if self.kind.degree > 1 else 0))[:, None]
        return BoxTree(self._lower - margin, self._upper + margin)

    def locate(self, x: Floats, radius: float) -> Places:
        """The closest place in the mesh, exact wherever it lies within `radius`."""
        count = len(x)
        best = Places(
            np.zeros(count, int), np.zeros((count, self.kind.dim)), np.full(count, np.inf)
        )
        left: Indices = np.arange(count)
        for ranks in _GUESSES:
            if ranks[-1] <= len(self.cells) or ranks == [1]:
                guesses = self._centres.query(x[left], ranks)[1]
                self._improve(best, x, np.repeat(left, len(ranks)), guesses.ravel(), self.kind.dim)
                left = left[self._is_outside(best, left)]
        for start in range(0, len(left), _OUTSIDE_CHUNK):
            self._search(best, x, left[start : start + _OUTSIDE_CHUNK], radius)
        return best

    def weights(self, reference: Floats) -> Floats:
        """The share of each of a cell's nodes at some places in it."""
        return self.kind.basis(reference)[0]

    def unclamped(self, x: Floats, cell: Indices) -> Floats:
        """Reference coordinates in straight simplices, also for points outside them."""
        nodes = self.points[self.cells[cell]]
        return _least_squares(nodes[:, 1:] - nodes[:, :1], x - nodes[:, 0])

    def _is_outside(self, best: Places, chosen: Indices) -> Mask:
        return best.distance[chosen] > self._rounding[best.cell[chosen]]

    def _search(self, best: Places, x: Floats, left: Indices, radius: float) -> None:
        point, cell = self._boxes.near(x[left], np.zeros(len(left)))
        self._improve(best, x, left[point], cell, self.kind.dim)
        left = left[self._is_outside(best, left)]
        point, cell = self._boxes.near(x[left], np.minimum(best.distance[left], radius))
        for dim in range(self.kind.dim + 1):
            self._improve(best, x, left[point], cell, dim)

    def _improve(self, best: Places, x: Floats, point: Indices, cell: Indices, dim: int) -> None:
        """Try the entities of dimension `dim` of a cell for each point; points may repeat."""
        if not len(point):
            return
        nodes = self.points.take(self.cells[cell], axis=0)
        origin = nodes[:, 0].copy()
        nodes -= origin[:, None]
        target = x[point] - origin
        for vertices in self.kind.entities(dim):
            reference = _project(self.kind, vertices, dim, nodes, target)
            miss = target - np.einsum("pn,png->pg", self.kind.basis(reference)[0], nodes)
            distance = np.sqrt(np.einsum("pg,pg->p", miss, miss))
            np.fmin.at(best.distance, point, distance)
            won = distance == best.distance[point]
            best.cell[point[won]], best.reference[point[won]] = cell[won], reference[won]


def diameters(kind: Kind, points: Floats, cells: Indices) -> Floats:
    """The longest edge of each cell."""
    longest = np.zeros(len(cells))
    for a, b in kind.entities(1):
        edge = points[cells[:, a]] - points[cells[:, b]]
        np.maximum(longest, np.einsum("cg,cg->c", edge, edge), out=longest)
    return np.sqrt(longest)


def _project(kind: Kind, vertices: Indices, dim: int, nodes: Floats, target: Floats) -> Floats:
    """Reference coordinates in one entity of each cell, by Gauss–Newton towards `target`."""
    corners = Kind(kind.shape).reference_nodes[vertices]
    axes = corners[[1, 2, 3 if kind.is_simplex else 4][:dim]] - corners[0]
    t = np.full((len(target), dim), 1 / (dim + 1) if kind.is_simplex else 0.5)
    if dim and kind.is_affine:
        t = _least_squares(
            nodes[:, vertices[1:]] - nodes[:, vertices[:1]], target - nodes[:, vertices[0]]
        )
    elif dim:
        moving = np.arange(len(target))
        for _ in range(_NEWTON_STEPS):
            table = kind.basis(corners[0] + t[moving] @ axes, 1).transpose(1, 0, 2) @ nodes[moving]
            step = _least_squares(axes @ table[:, 1:], target[moving] - table[:, 0])
            before = t[moving]
            t[moving] = (before + step).clip(-0.25, 1.25)
            moving = moving[np.abs(t[moving] - before).max(axis=1) > 1e-9]
            if not len(moving):
                break
    t = t.clip(0, 1)
    if kind.is_simplex:
        t /= np.maximum(t.sum(axis=1, keepdims=True), 1)
    return corners[0] + t @ axes


def _least_squares(tangents: Floats, target: Floats) -> Floats:
    """Coefficients of 1, 2 or 3 tangents, through the dual basis, which suits thin cells."""
    dim = tangents.shape[1]
    if dim == 1:
        duals = tangents
    else:
        a, b = tangents[:, 0], tangents[:, 1]
        normal = np.cross(a, b)
        c = normal if dim == 2 else tangents[:, 2]
        duals = np.stack([np.cross(b, c), np.cross(c, a), normal][:dim], axis=1)
    scale = np.einsum("pg,pg->p", duals[:, 0], tangents[:, 0])[:, None]
    return np.einsum("ptg,pg->pt", duals, target) / np.where(scale == 0, np.inf, scale)
