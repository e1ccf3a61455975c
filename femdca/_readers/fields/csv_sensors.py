"""Single points from a table, with a reading each."""

from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._errors import InputError
from femdca._readers.fields.csv_choice import (
    axis_columns,
    field_columns,
    require_one_time,
    single,
    time_columns,
    without,
)
from femdca._readers.fields.csv_header import tidy
from femdca._readers.fields.csv_numbers import read_columns
from femdca._readers.fields.csv_table import Table, parse_table


class Readings(NamedTuple):
    x: Floats
    lines: list[int]
    values: Floats
    weights: Floats
    times: Floats | None


def csv_readings(text: str, wanted: str | None, *, has_values: bool, timed: bool) -> Readings:
    """If it `has_values`: one field, the column `weight` and, if `timed`, the column of times."""
    table = parse_table(text)
    if all(heading.axis is None for heading in table.headings):
        raise InputError("it has no coordinates. Name the columns x, y and, in 3D, z.")
    roles = _roles(table, wanted, timed) if has_values else {}
    axes = axis_columns(table, [*roles.values()])
    if sorted(axes) != list(range(len(axes))):
        raise InputError("it lacks a coordinate. Name the columns x, y and, in 3D, z.")
    table = table.with_values([*roles.values()])
    numbers = read_columns(table, [*(axes[axis] for axis in sorted(axes)), *roles.values()])
    found, ones = dict(zip(roles, numbers.T[len(axes) :], strict=True)), np.ones(len(numbers))
    values, weights = found.get("value", ones), found.get("weight", ones)
    return Readings(numbers[:, : len(axes)], table.lines, values, weights, found.get("time"))


def _roles(table: Table, wanted: str | None, timed: bool) -> dict[str, int]:
    headings = table.headings
    if not timed and {"t", "time"} & {h.name for h in headings if h.name != wanted}:
        raise InputError(
            "it has a column of times, and the problem is steady. Remove it, or give the problem "
            "a [time] section (`time=` in Python)."
        )
    times = time_columns(headings, wanted and tidy(wanted)) if timed else []
    weight = [i for i, h in enumerate(headings) if h.name.casefold() == "weight" != wanted]
    _, values = field_columns(without(table, [*times, *weight]), wanted and tidy(wanted))
    if len(values) > 1:
        raise InputError("its readings are a vector. Choose one column with `field`.")
    if timed:
        times = [i for i, h in enumerate(headings) if h.is_time and i not in values]
        require_one_time(headings, times)
    columns = {"value": values, "weight": single(headings, weight), "time": times}
    return {role: found[0] for role, found in columns.items() if found}
