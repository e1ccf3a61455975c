"""The callable that `read_field` returns."""

import math
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from femdca._arrays import Floats, Mask
from femdca._errors import InputError, suggest
from femdca._mesh.nodes import spelt
from femdca._readers.fields.searches import Searches, search
from femdca._readers.fields.series import Contents, Series
from femdca._readers.fields.snapshot import Snapshot, Stencil

type Outside = float | Literal["nearest"] | None

# How far outside a cell a point is still covered, as a share of its longest edge. A circle lies
# within 0.134 sides of its inscribed hexagon.
NEAR = 0.15


class Field:
    """Data from a file as a function of x, of shape (3, n), and of t. A call is rank-local."""

    def __init__(self, contents: Contents, path: Path, outside: Outside) -> None:
        self._name, self._steady, self._series = contents.name, contents.steady, contents.series
        self._path = path
        self._outside = outside
        self._searches = Searches(outside == "nearest")

    def __repr__(self) -> str:
        outside = "" if self._outside is None else f", outside={self._outside!r}"
        return f"read_field({self._path.name!r}, {self._name!r}{outside})"

    @property
    def uses_time(self) -> bool:
        """Whether the file has several times. If not, `t` has no effect."""
        return self._series is not None

    def __call__(self, x: ArrayLike, t: float | None = None) -> Floats:
        """Values of shape (n,), or (components, n) for a vector or a tensor."""
        columns = np.asarray(x, dtype=np.float64)
        if columns.ndim != 2 or len(columns) > 3 or not np.isfinite(columns).all():
            raise InputError(f"{self!r} takes finite points of shape (3, n), not {columns.shape}.")
        points = in_space(columns.T)
        if self._steady is not None and (t is None or self._series is None):
            stencils = search(self._steady.layout, points, self._outside == "nearest")
            values = self._sampled(self._steady, stencils, points, "")
        elif isinstance(self._series, Series):
            values = self._in_time(self._series, points, self._time(self._series, t))
        else:
            raise InputError(f"cannot use '{self._path}' in time: {self._series}")
        return values[0] if len(values) == 1 else values

    def _time(self, series: Series, t: object) -> float:
        if t is None:
            raise InputError(
                f"'{self._name}' in '{self._path}' is a time series of {len(series.times)} steps, "
                f"{series.span}, and is used where there is no time. Only sources, boundary "
                "values, targets, bounds and limits may be a series, in a problem with a [time] "
                "section (`time=` in Python). Otherwise choose one time: save that step alone, "
                "name the whole heading of its column as `field`, or call field(x, t)."
            )
        t = t[()] if isinstance(t, np.ndarray) else t
        if not isinstance(t, Real) or not math.isfinite(t):
            raise InputError(f"{self!r} takes one finite number as its time, not {t!r:.60}.")
        if not series.covers(float(t)):
            raise InputError(
                f"'{self._name}' in '{self._path}' is stored {series.span}, and is needed at "
                f"t = {float(t):.12g}. Add data for that time, or keep the problem's time within "
                "that range; units are not converted."
            )
        return float(t)

    def _in_time(self, series: Series, points: Floats, t: float) -> Floats:
        terms = []
        for step, share in series.shares(t):
            snapshot, when = series.snapshots[step], f" at t = {series.times[step]:.12g}"
            stencils = self._searches.stencils(snapshot.layout, points)
            terms.append(share * self._sampled(snapshot, stencils, points, when))
        return sum(terms[1:], terms[0])

    def _sampled(
        self, snapshot: Snapshot, stencils: Iterable[Stencil], points: Floats, when: str
    ) -> Floats:
        values = np.empty((snapshot.values.shape[1], len(points)))
        covered = np.empty(len(points), dtype=bool)
        part = slice(0, 0)
        for stencil in stencils:
            part = slice(part.stop, part.stop + len(stencil.covered))
            values[:, part], covered[part] = snapshot.sample(stencil).T, stencil.covered
        if self._outside != "nearest" and not covered.all():
            if self._outside is None:
                raise InputError(self._uncovered(points, covered, snapshot.layout.points, when))
            values[:, ~covered] = self._outside
        return values

    def _uncovered(self, points: Floats, covered: Mask, data: Floats, when: str) -> str:
        missed = points[~covered]
        axes = max(
            [1, *(axis + 1 for axis in (1, 2) if points[:, axis].any() or data[:, axis].any())]
        )
        return (
            f"'{self._name}' in '{self._path}'{when} does not cover {len(missed)} of the "
            f"{len(points)} points where it is needed, such as {spelt(missed[0, :axes])}. They lie "
            f"within {_box(missed[:, :axes])}, outside the data or in a gap of it; the data spans "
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
