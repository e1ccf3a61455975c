"""Sensors and candidate places: points from a table or from a list, with their readings."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca import _checks
from femdca._arrays import Floats
from femdca._errors import InputError
from femdca._parallel import on_root
from femdca._readers.fields.csv_sensors import csv_readings
from femdca._readers.fields.field import in_space
from femdca._readers.formats.detect import blaming
from femdca._readers.meshes.read import as_path
from femdca._readers.text import read_text

_OR_ADD_TIME = "or give the problem a [time] section (`time=` in Python)."


@dataclass(frozen=True)
class Points:
    """The same on every rank."""

    x: Floats  # three columns
    names: list[str]  # by which a message can point at each
    values: Floats
    weights: Floats
    times: Floats | None = None  # of each reading, in no order; a point may then be repeated


def is_file(given: Any) -> bool:
    return isinstance(given, os.PathLike | Mapping) or (
        isinstance(given, str) and given.lower().endswith((".csv", ".txt", ".tsv", ".dat"))
    )


def read_sensors(given: Any, dim: int, comm: MPI.Comm, *, timed: bool = False) -> Points:
    """From a file, from {points, values, weights}, or from rows of coordinates and a reading.

    If the problem is `timed`, the readings may have times: a column, the key `times`, or a number
    before the reading in each row.
    """
    key = "sensors"
    if isinstance(given, Mapping) and not timed and "times" in (str(k).lower() for k in given):
        raise InputError(f"the problem is steady. Remove this key, {_OR_ADD_TIME}", f"{key}.times")
    if isinstance(given, Mapping) and "points" in given:
        sensors = _from_lists(given, dim, comm, key, timed=timed)
    elif is_file(given) or isinstance(given, str):
        sensors = _from_file(given, dim, comm, key, has_values=True, timed=timed)
    else:
        sensors = _from_rows(_numbers(given, key), dim, key, timed=timed)
    if (sensors.weights < 0).any() or not sensors.weights.any():
        raise InputError("its weights must be ≥ 0, and not all 0.", key)
    return sensors


def read_places(given: Any, dim: int, comm: MPI.Comm, key: str) -> Points:
    if is_file(given):
        return _from_file(given, dim, comm, key, has_values=False)
    rows = _numbers(given, key)
    rows = rows.reshape(-1, 1) if dim == 1 and rows.ndim == 1 else rows
    if rows.ndim != 2 or not dim <= rows.shape[1] <= 3 or not len(rows):
        raise InputError(f"expected a list of points, each a row of {dim} coordinates.", key)
    return Points(in_space(rows), _counted(rows), np.empty(0), np.empty(0))


def _from_lists(given: Any, dim: int, comm: MPI.Comm, key: str, *, timed: bool) -> Points:
    table = _checks.table(given, key, ("points", "values", "weights", *["times"] * timed))
    x = read_places(table["points"], dim, comm, key).x
    columns = [_numbers(table.get(k, v), key) for k, v in (("values", None), ("weights", 1))]
    if any(column.shape not in ((), (len(x),)) for column in columns):
        raise InputError(f"needs a value, and a weight, for each of its {len(x)} points.", key)
    if table.get("times") is not None:
        columns.append(_numbers(table["times"], f"{key}.times"))
        if columns[-1].shape not in ((), (len(x),)):
            raise InputError(
                f"needs a time for each of the {len(x)} points. List a point once for each of its "
                "readings.",
                f"{key}.times",
            )
    return Points(x, _counted(x), *(column + np.zeros(len(x)) for column in columns))


def _from_rows(rows: Floats, dim: int, key: str, *, timed: bool) -> Points:
    has_times = rows.ndim == 2 and rows.shape[1] == dim + 2
    if rows.ndim != 2 or rows.shape[1] != dim + 1 + (timed and has_times) or not len(rows):
        expected = f'expected {{ file = "..." }}, or rows of {dim} coordinates and a reading'
        if timed:
            raise InputError(f"{expected}, with or without a time before the reading.", key)
        cure = f" If they hold times, remove those, {_OR_ADD_TIME}" * has_times
        raise InputError(f"{expected}.{cure}", key)
    times = rows[:, dim] if has_times else None
    return Points(in_space(rows[:, :dim]), _counted(rows), rows[:, -1], np.ones(len(rows)), times)


def _from_file(
    given: Any, dim: int, comm: MPI.Comm, key: str, *, has_values: bool, timed: bool = False
) -> Points:
    known = ("file", "field") if has_values else ("file",)
    source = _checks.table(given, key, known) if isinstance(given, Mapping) else {"file": given}
    if not isinstance(source.get("field", ""), str):
        raise InputError(f"expected a name in quotes, not {source['field']!r}.", f"{key}.field")

    def load() -> Points:
        path = as_path(source.get("file"))
        text = read_text(path)
        with blaming(path):
            found = csv_readings(text, source.get("field"), has_values=has_values, timed=timed)
            x = found.x
            if x.shape[1] < dim:
                raise InputError(f"the mesh is in {dim}D. Add the column {'xyz'[x.shape[1]]}.")
        names = [f"line {n} of '{path}'" for n in found.lines]
        return Points(in_space(x), names, found.values, found.weights, found.times)

    try:
        return on_root(comm, load)
    except InputError as error:
        raise InputError(error.reason, key) from None


def _numbers(given: Any, key: str) -> Floats:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"expected finite numbers in rows of one length, not {given!r:.60}.", key)
    return numbers


def _counted(rows: Floats) -> list[str]:
    return [f"point {number}" for number in range(1, len(rows) + 1)]
