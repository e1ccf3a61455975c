"""A field from rows of numbers that each belong to a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._readers.fields.grid import GridRows, point_rows
from femdca._readers.fields.scattered import ScatteredRows, disagreement
from femdca._readers.fields.series import Series, at_time, distinct_times, rows_by_step
from femdca._readers.fields.snapshot import Everywhere, Snapshot

type Place = Callable[[int], str]  # names a row for a message


class PointSteps:
    """Makes the snapshots of a series. Those with the same points share a layout."""

    def __init__(self) -> None:
        self._known: dict[bytes, GridRows | ScatteredRows] = {}

    def snapshot(self, time: float, points: Floats, values: Floats, place: Place) -> Snapshot:
        try:
            if (key := (points + 0.0).tobytes()) not in self._known:  # −0 + 0 is 0
                self._known[key] = point_rows(points)
            return self._known[key].snapshot(values, place)
        except InputError as error:
            raise at_time(time, error) from None


def point_series(times: Floats, points: Floats, values: Floats, place: Place) -> Series:
    """From rows in any order."""
    stored, steps = distinct_times(times)
    if not np.ptp(points, axis=0).any():
        raise InputError(
            "all its rows are for one point. If the values hold everywhere, remove the "
            "coordinates; otherwise give more points."
        )
    maker = PointSteps()

    def snapshot(time: float, given: Indices) -> Snapshot:
        rows = given[np.lexsort(points[given].T)]
        return maker.snapshot(time, points[rows], values[rows], lambda row: place(rows[row]))

    return Series(stored, [*map(snapshot, stored, rows_by_step(steps))])


@dataclass(frozen=True)
class _UniformSteps:
    """A log may have millions of rows, too many for an object each."""

    layout: Everywhere
    values: Floats

    def __getitem__(self, step: int, /) -> Snapshot:
        return Snapshot(self.layout, self.values[step : step + 1])


def uniform_series(times: Floats, values: Floats, place: Place) -> Series:
    """Of values that hold in all of space."""
    stored, steps = distinct_times(times)
    first = np.unique(steps, return_index=True)[1]
    if found := disagreement(values, first[steps]):
        row, component = found
        twin = first[steps[row]]
        raise InputError(
            f"{place(twin)} and {place(row)} give the time {times[row]:.12g} different values, "
            f"{values[twin, component]:.12g} and {values[row, component]:.12g}. Keep one; for a "
            "jump, move one a little in time; or, if they are for different places, name the "
            "coordinates x, y and z."
        )
    return Series(stored, _UniformSteps(Everywhere(), values[first]))
