"""A tree of bounding boxes that is searched for many points at once."""

import numpy as np

from femdca._arrays import Floats, Indices


class BoxTree:
    """A complete binary tree, so that each level is one pair of arrays."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        depth = (len(lower) - 1).bit_length()
        # Some boxes are listed twice, to reach a power of two.
        order = np.arange(2**depth) * len(lower) >> depth
        centres = np.ascontiguousarray((lower + upper).T)
        for level in range(depth - 1):
            parts = order.reshape(2**level, -1)
            sample = centres[:, parts[:, :: max(1, parts.shape[1] // 16)]]
            along = centres[np.ptp(sample, axis=2).argmax(axis=0)[:, None], parts]
            halves = np.argpartition(along, parts.shape[1] // 2, axis=1)
            order = np.take_along_axis(parts, halves, axis=1).ravel()
        self._order = order
        self._levels = [(lower[order], upper[order])]
        for _ in range(depth):
            low, high = self._levels[0]
            merged = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])
            self._levels.insert(0, merged)

    def near(self, x: Floats, radius: Floats) -> tuple[Indices, Indices]:
        """All pairs of a point and a box within that point's `radius` of it."""
        point: Indices = np.arange(len(x))
        box: Indices = np.zeros(len(x), dtype=np.int64)
        for level, (lower, upper) in enumerate(self._levels):
            if level:
                point, box = np.repeat(point, 2), np.column_stack([2 * box, 2 * box + 1]).ravel()
            at = x.take(point, axis=0)
            gap = at - at.clip(lower.take(box, axis=0), upper.take(box, axis=0))
            close = np.einsum("pi,pi->p", gap, gap) <= radius[point] ** 2
            point, box = point[close], box[close]
        return point, self._order[box]
