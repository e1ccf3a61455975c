"""Remembers where points lie in a layout, since a series is asked for the same ones each step."""

from collections.abc import Iterator

import numpy as np

from femdca._arrays import Floats
from femdca._readers.fields.snapshot import Layout, Stencil

_CHUNK = 50_000
# One field may serve several data, each with points of its own.
_SETS_OF_POINTS = 8
# For each set, beyond the two layouts that a time between steps needs.
_SPARE_BYTES = 100_000_000


def search(layout: Layout, points: Floats, extend: bool) -> Iterator[Stencil]:
    """In chunks, because a search needs many times the memory of its result."""
    for start in range(0, len(points), _CHUNK):
        yield layout.stencil(points[start : start + _CHUNK], extend)


class Searches:
    """Forgets what was used longest ago."""

    def __init__(self, extend: bool) -> None:
        self._extend = extend
        self._known: list[tuple[Floats, dict[Layout, list[Stencil]]]] = []

    def stencils(self, layout: Layout, points: Floats) -> list[Stencil]:
        """`points` is kept, and must not be changed afterwards."""
        found = self._by_layout(points)
        stencils = found.pop(layout, None) or [*search(layout, points, self._extend)]
        found[layout] = stencils
        size = sum(stencil.nbytes for stencil in stencils)
        while (len(found) - 2) * size > _SPARE_BYTES:
            del found[next(iter(found))]
        return stencils

    def _by_layout(self, points: Floats) -> dict[Layout, list[Stencil]]:
        same = (k for k, (known, _) in enumerate(self._known) if np.array_equal(known, points))
        place = next(same, None)
        entry = (points, {}) if place is None else self._known.pop(place)
        self._known = [entry, *self._known[: _SETS_OF_POINTS - 1]]
        return entry[1]
