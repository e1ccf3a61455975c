"""Values on a grid along the axes, interpolated linearly along each."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._readers.fields.field import NEAR, Source, in_space
from femdca._readers.fields.scattered import FEW_POINTS, ScatteredData
from femdca._readers.meshes.checks import check_finite


def point_source(points: Floats, values: Floats, place: Callable[[int], str]) -> Source:
    """Many points on a grid need no triangulation. `place` names a row for a message."""
    check_finite(points)
    lines = [np.unique(axis) for axis in points.T] if len(points) > FEW_POINTS else []
    if lines and math.prod(shape := [len(line) for line in lines]) == len(points):
        flat = np.zeros(len(points), dtype=np.intp)
        for axis, line in zip(points.T, lines, strict=True):
            flat *= len(line)
            flat += np.searchsorted(line, axis)
        ordered = np.full_like(values, np.nan, order="C")
        ordered[flat] = values
        if not np.isnan(ordered).any():
            return GridData(lines, ordered.reshape(*shape, *[1] * (3 - len(shape)), -1))
    return ScatteredData(points, values, place)


class GridData:
    def __init__(self, lines: list[Floats], values: Floats) -> None:
        """`values` has three axes for the lines, and one for the components."""
        self._lines, self._values = [*lines, *[np.zeros(1)] * (3 - len(lines))], values
        self.points = in_space(np.array([line[[0, -1]] for line in lines]).T)
        self.components = values.shape[3]

    def sample(self, x: Floats, extend: bool) -> tuple[Floats, Mask]:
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
        values = np.zeros((len(x), self.components))
        for (i, a), (j, b), (k, c) in product(*corners):
            values += (a * b * c)[:, None] * self._values[i, j, k]
        return values, outside <= NEAR**2 * diagonal
