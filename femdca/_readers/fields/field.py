"""The callable that `read_field` returns."""

from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from femdca._arrays import Floats, Mask
from femdca._errors import InputError, suggest
from femdca._readers.meshes.checks import spell

type Outside = float | Literal["nearest"] | None

# How far outside a cell a point is still covered, as a share of its longest edge. A circle lies
# within 0.134 sides of its inscribed hexagon.
NEAR = 0.15
_CHUNK = 50_000


class Source(Protocol):
    points: Floats
    components: int

    def sample(self, x: Floats, extend: bool) -> tuple[Floats, Mask]:
        """Values at the rows of `x`, and which are covered. `extend` asks for the nearest too."""


class Field:
    """Data from a file as a function of x, of shape (3, n). A call is rank-local."""

    def __init__(self, source: Source, path: Path, name: str, outside: Outside) -> None:
        self._source = source
        self._path = path
        self._name = name
        self._outside = outside

    def __repr__(self) -> str:
        outside = "" if self._outside is None else f", outside={self._outside!r}"
        return f"read_field({self._path.name!r}, {self._name!r}{outside})"

    def __call__(self, x: ArrayLike) -> Floats:
        """Values of shape (n,), or (components, n) for a vector or a tensor."""
        columns = np.asarray(x, dtype=np.float64)
        if columns.ndim != 2 or len(columns) > 3 or not np.isfinite(columns).all():
            raise InputError(f"{self!r} takes finite points of shape (3, n), not {columns.shape}.")
        points = in_space(columns.T)
        values = np.empty((self._source.components, len(points)))
        covered = np.empty(len(points), dtype=bool)
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            found, covered[part] = self._source.sample(points[part], self._outside == "nearest")
            values[:, part] = found.T
        if self._outside != "nearest" and not covered.all():
            if self._outside is None:
                raise InputError(self._uncovered(points, covered))
            values[:, ~covered] = self._outside
        return values[0] if len(values) == 1 else values

    def _uncovered(self, points: Floats, covered: Mask) -> str:
        missed, data = points[~covered], self._source.points
        axes = max(
            [1, *(axis + 1 for axis in (1, 2) if points[:, axis].any() or data[:, axis].any())]
        )
        return (
            f"'{self._name}' in '{self._path}' does not cover {len(missed)} of the {len(points)} "
            f"points where it is needed, such as {spell(missed[0, :axes])}. They lie within "
            f"{_box(missed[:, :axes])}, outside the data or in a gap of it; the data spans "
            f"{_box(data[:, :axes])}. Check the units, or say what holds there: "
            'outside = "nearest", or a number such as outside = 0.'
        )


def _box(points: Floats) -> str:
    return " x ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in points.T)


def in_space(points: Floats) -> Floats:
    """`points` with three columns."""
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


def choose(wanted: str | None, names: list[str]) -> str:
    """The name that is meant; letter case counts only where it tells two apart."""
    if not names:
        raise InputError("it holds no field. Save it with the values as well as the points.")
    if wanted is None:
        if len(names) > 1:
            raise InputError(
                f"it holds several fields. Choose one with `field`: {', '.join(names)}."
            )
        return names[0]
    if wanted in names:
        return wanted
    alike = [name for name in names if name.casefold() == wanted.strip().casefold()]
    # T is a temperature, and t a time.
    if len(alike) != 1 or (alike == ["t"] and len(names) > 1):
        raise InputError(f"it has no field '{wanted}'. {suggest(wanted, names)}")
    return alike[0]
