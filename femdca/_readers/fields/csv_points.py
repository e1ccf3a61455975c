"""Reads one field from a table, at one time or at several."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from femdca._arrays import Floats
from femdca._errors import InputError
from femdca._readers.fields.csv_bulk import bulk_columns
from femdca._readers.fields.csv_choice import Choice, choose_columns, require_one_time
from femdca._readers.fields.csv_header import tidy
from femdca._readers.fields.csv_numbers import read_columns
from femdca._readers.fields.csv_table import Table, parse_table
from femdca._readers.fields.csv_wide import WideChoice, choose_wide
from femdca._readers.fields.grid import point_rows
from femdca._readers.fields.point_series import Place, PointSteps, point_series, uniform_series
from femdca._readers.fields.series import Contents, Series, distinct_times
from femdca._readers.text import opened_text, read_text

_HEAD = 200_000  # characters
_progress = logging.getLogger("femdca")


def csv_data(path: Path, wanted: str | None) -> Contents:
    with opened_text(path) as file:
        start = file.read(_HEAD)
        is_long = bool(file.read(1))
    if "\0" in start:
        raise InputError("it is not text. Save the values as VTU, XDMF or CSV.")
    if not start.strip():
        raise InputError("the file is empty. Export it again.")
    if is_long:
        _progress.info("Reading '%s'", path)
        if contents := _from_bulk(path, start.rpartition("\n")[0], wanted):
            return contents
    table = parse_table(read_text(path))
    choice = _choice(table, wanted)
    if isinstance(choice, WideChoice):
        return _wide(choice, lambda columns: _numbers(table, choice.axes, columns))
    table = table.with_values(choice.values)
    numbers, place = _numbers(table, choice.axes, choice.values)
    times = _times(table, choice) if choice.times else None
    if choice.axes and all(len(set(table.column(index))) == 1 for index in choice.times):
        times = None  # also if that one time is a date
    return _long(choice, numbers, times, place)


def _from_bulk(path: Path, start: str, wanted: str | None) -> Contents | None:
    """None if anything is wrong with the numbers. That is told later, where lines are known."""
    try:
        head = parse_table(start)
        choice = _choice(head, wanted)
    except InputError:
        return None
    if isinstance(choice, WideChoice):
        # A point that has no value at one time may have one at another.
        wide = _in_bulk(path, replace(head, skips_nan=False), choice.axes, choice.columns)
        if wide is None:
            return None
        places, axes = {index: k for k, index in enumerate(choice.columns)}, choice.axes.values()
        return _wide(choice, lambda values: (wide[:, [places[i] for i in (*axes, *values)]], _row))
    times = _times(head, choice) if choice.times else None
    has_times = isinstance(times, np.ndarray)
    numbers = _in_bulk(path, head, choice.axes, choice.columns + choice.times * has_times)
    if numbers is None:
        return None
    if has_times:
        numbers, times = numbers[:, :-1], numbers[:, -1]
    return _long(choice, numbers, times, _row)


def _in_bulk(path: Path, head: Table, axes: dict[int, int], wanted: list[int]) -> Floats | None:
    repeats = {
        index: list(axes).index(heading.axis)
        for index, heading in enumerate(head.headings)
        if heading.axis is not None and index not in wanted
    }
    with opened_text(path) as file:
        numbers = bulk_columns(file, head, [*wanted, *repeats])
    if numbers is None or (numbers[:, len(wanted) :] != numbers[:, [*repeats.values()]]).any():
        return None
    return numbers[:, : len(wanted)]


def _row(row: int) -> str:
    return f"row {row + 1}"


def _choice(table: Table, wanted: str | None) -> Choice | WideChoice:
    wanted = wanted and tidy(wanted)
    try:
        return choose_columns(table, wanted)
    except InputError:
        if (wide := choose_wide(table, wanted)) is None:
            raise
        return wide


def _numbers(table: Table, axes: dict[int, int], values: list[int]) -> tuple[Floats, Place]:
    table = table.with_values(values)
    return read_columns(table, [*axes.values(), *values]), lambda row: f"line {table.lines[row]}"


def _times(table: Table, choice: Choice) -> Floats | str:
    """The time of each row, or why it is not known."""
    try:
        require_one_time(table.headings, choice.times)
        return read_columns(table, choice.columns + choice.times)[:, -1]
    except InputError as error:
        return error.reason


def _split(numbers: Floats, axes: dict[int, int]) -> tuple[Floats, Floats]:
    points = np.zeros((len(numbers), max(axes) + 1))
    points[:, [*axes]] = numbers[:, : len(axes)]
    return points, numbers[:, len(axes) :]


def _long(choice: Choice, numbers: Floats, times: Floats | str | None, place: Place) -> Contents:
    """From a row for each point and time."""
    if not choice.axes:
        if not isinstance(times, np.ndarray):
            raise InputError(str(times))
        uniform = uniform_series(times, numbers, place)
        if len(uniform.times) == 1:
            return Contents(choice.name, uniform.snapshots[0])
        return Contents(choice.name, None, uniform)
    points, values = _split(numbers, choice.axes)
    if times is None or (not isinstance(times, str) and len(distinct_times(times)[0]) == 1):
        return Contents(choice.name, point_rows(points).snapshot(values, place))
    # The times may only say when each point was measured, and a steady problem ignores them.
    steady = None
    with suppress(InputError):
        steady = point_rows(points).snapshot(values, place)
    try:
        if isinstance(times, str):
            raise InputError(times)
        return Contents(choice.name, steady, point_series(times, points, values, place))
    except InputError as error:
        if steady is None:
            raise
        cure = "If the values hold at all times, rename or remove the column of times."
        return Contents(choice.name, steady, f"{error.reason} {cure}")


def _wide(choice: WideChoice, read: Callable[[list[int]], tuple[Floats, Place]]) -> Contents:
    """From a column for each time. `read` gives the coordinates and some columns of values."""
    maker, snapshots = PointSteps(), []
    for time, columns in choice.values.items():
        numbers, place = read(columns)
        snapshots.append(maker.snapshot(time, *_split(numbers, choice.axes), place))
    return Contents(choice.name, None, Series(np.array([*choice.values]), snapshots))
