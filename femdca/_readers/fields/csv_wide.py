"""COMSOL's tables, which have a column for each time, headed as in `T (K) @ t=10`."""

import re
from dataclasses import dataclass, replace

from femdca._errors import InputError
from femdca._readers.fields.csv_choice import axis_columns, field_columns
from femdca._readers.fields.csv_header import Heading
from femdca._readers.fields.csv_table import Table
from femdca._readers.fields.series import at_time

_TIME = re.compile(r"(?<![^,:;])(?:t|[Tt]ime)=([-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?)")
_SOLUTION_NUMBER = re.compile(r"^\d+:")


@dataclass(frozen=True)
class WideChoice:
    name: str
    axes: dict[int, int]
    values: dict[float, list[int]]  # by rising time

    @property
    def columns(self) -> list[int]:
        return [*self.axes.values(), *(index for each in self.values.values() for index in each)]


def choose_wide(table: Table, wanted: str | None) -> WideChoice | None:
    """None unless it has several times. `wanted` may fix other parameters, as in `T @ k=2`."""
    plain, _, fixed = (wanted or "").partition("@")
    settings = set("".join(fixed.split()).split(",")) - {""}
    untimed: list[int] = []
    by_time: dict[float, list[int]] = {}
    rests: dict[int, str] = {}
    for index, heading in enumerate(table.headings):
        case = _SOLUTION_NUMBER.sub("", heading.case)
        if (match := _TIME.search(case)) is None:
            untimed.append(index)
        elif settings <= set((rest := _TIME.sub("t=", case)).split(",")):
            by_time.setdefault(float(match[1].replace(",", ".")), []).append(index)
            rests[index] = rest
    if len(by_time) < 2:
        return None
    name, values = plain.strip() or None, {}
    sample = table.rows[:: 1 + len(table.rows) // 100]
    for time in sorted(by_time):
        # A quantity that does not vary is a rival only where none is named.
        kept = [i for i in untimed if name is None or table.headings[i].axis is not None]
        kept += by_time[time]
        rows = [[row[index] for index in kept] for row in sample]
        step = replace(table, headings=[table.headings[index] for index in kept], rows=rows)
        try:
            name, columns = field_columns(step, name)
        except InputError as error:
            raise at_time(time, error) from None
        values[time] = [kept[column] for column in columns]
    _require_alike(table.headings, [*values.values()], rests)
    return WideChoice(str(name), axis_columns(table, []), values)


def _require_alike(headings: list[Heading], steps: list[list[int]], rests: dict[int, str]) -> None:
    """Only the time may differ: no unit, no other parameter, and not the components."""
    marks = [[(headings[i].name, headings[i].unit, rests.get(i)) for i in step] for step in steps]
    for step, mark in zip(steps, marks, strict=True):
        if mark != marks[0] or step[0] not in rests:
            first, other = (", ".join(headings[i].text for i in each) for each in (steps[0], step))
            raise InputError(
                f"its columns '{first}' and '{other}' are not one quantity at two times. Export "
                "each time with the same units and parameters, or give one whole heading as "
                "`field`."
            )
