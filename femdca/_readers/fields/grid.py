"""Values on a grid along the axes, interpolated linearly along each."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._readers.fields.field import NEAR, in_space
from femdca._readers.fields.scattered import FEW_POINTS, ScatteredRows
from femdca._readers.fields.snapshot import Snapshot, Stencil
from femdca._readers.meshes.checks import check_finite


def point_rows(points: Floats) -> "GridRows | ScatteredRows":
    """Many points on a grid need no triangulation."""
    check_finite(points)
    lines = [np.unique(axis) for axis in points.T] if len(points) > FEW_POINTS else []
    if lines and math.prod(len(line) for line in lines) == len(points):
        flat = np.zeros(len(points), dtype=np.intp)
        for axis, line in zip(points.T, lines, strict=True):
            flat *= len(line)
            flat += np.searchsorted(line, axis)
        is_given = np.zeros(len(points), dtype=bool)
        is_given[flat] = True
        if is_given.all():
            return GridRows(Grid(lines), flat)
    return ScatteredRows(points)


class GridRows:
    """Takes values with a row for each point of a grid, in any order."""

    def __init__(self, grid: "Grid", places: Indices) -> None:
        self._grid, self._places = grid, places

    def snapshot(self, values: Floats, place: Callable[[int], str]) -> Snapshot:
        ordered = np.empty(values.shape)
        ordered[self._places] = values
        return Snapshot(self._grid, ordered)


class Grid:
    """Its values run fastest along the last axis."""

    def __init__(self, lines: list[Floats]) -> None:
        self._lines = [*lines, *[np.zeros(1)] * (3 - len(lines))]
        self.points = in_space(np.array([line[[0, -1]] for line in lines]).T)

    def stencil(self, x: Floats, extend: bool) -> Stencil:
        corners, outside, diagonal = [], np.zeros(len(x)), np.zeros(len(x))
        for axis, line in zip(x.T, self._lines, strict=True):
            within = axis.clip(line[0], line[-1])
            outside += (axis - within) ** 2
            if len(line) == 1:
                corners.append([(np.zeros(len(x), dtype=np.intp), np.ones(len(x)))])
                continue
            below = np.minimum(np.searchsorted(line, within, side="right"), len(line) - 1) - 1
            width = line[below + 1] - line[below]
            share, diagonal = (within - line[below]) / width, diagonal + width**2
            corners.append([(below, 1 - share), (below + 1, share)])
        shape = [len(line) for line in self._lines]
        rows, weights = [], []
        for (i, a), (j, b), (k, c) in product(*corners):
            rows.append((i * shape[1] + j) * shape[2] + k)
            weights.append(a * b * c)
        covered = outside <= NEAR**2 * diagonal
        return Stencil(np.column_stack(rows), np.column_stack(weights), covered)
