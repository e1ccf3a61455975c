"""Snapshots at rising times, and the shares in which they make up a time between."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._readers.fields.snapshot import Snapshot

_ROUNDING = 1e-12
# Times are often printed with six digits.
_PRINTED = 5e-6


class Snapshots(Protocol):
    def __getitem__(self, step: int, /) -> Snapshot: ...


@dataclass(frozen=True)
class Series:
    times: Floats  # two at least
    snapshots: Snapshots

    @property
    def span(self) -> str:
        return f"from t = {self.times[0]:.12g} to {self.times[-1]:.12g}"

    def covers(self, t: float) -> bool:
        ends, intervals = self.times[[0, -1]], self.times[[1, -1]] - self.times[[0, -2]]
        slack = np.minimum(_PRINTED * np.abs(ends), 1e-3 * intervals) + _rounding(ends)
        return bool(ends[0] - slack[0] <= t <= ends[1] + slack[1])

    def shares(self, t: float) -> list[tuple[int, float]]:
        """Steps and their weights. A stored time needs no other, which may cover other points."""
        step = int(np.clip(np.searchsorted(self.times, t) - 1, 0, len(self.times) - 2))
        before, after = self.times[step : step + 2]
        rounding = _rounding(self.times[[0, -1]])
        if t <= before + rounding:
            return [(step, 1.0)]
        if t >= after - rounding:
            return [(step + 1, 1.0)]
        share = (t - before) / (after - before)
        return [(step, 1 - share), (step + 1, share)]


@dataclass(frozen=True)
class Contents:
    """What a file holds of one field. A table whose times are beside the point may have both."""

    name: str
    steady: Snapshot | None
    # Or why a table's times make no series.
    series: Series | str | None = None


def distinct_times(times: Floats) -> tuple[Floats, Indices]:
    """Those that differ by more than rounding, rising, and the place of each given one in them."""
    exact, places = np.unique(times, return_inverse=True)
    is_new = np.diff(exact, prepend=-np.inf) > _rounding(exact[[0, -1]])
    return exact[is_new], (np.cumsum(is_new) - 1)[places]


def rows_by_step(steps: Indices) -> list[Indices]:
    return np.split(np.argsort(steps, kind="stable"), np.cumsum(np.bincount(steps))[:-1])


def at_time(time: float, error: InputError) -> InputError:
    return InputError(f"at t = {time:.12g}, {error.reason}")


def _rounding(ends: Floats) -> float:
    return float(_ROUNDING * (ends[1] - ends[0]) + 1e-15 * np.abs(ends).max())
