"""Picks the coordinates and one field from a table."""

import logging
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from femdca._arrays import Floats
from femdca._errors import InputError, suggest
from femdca._readers.fields.csv_bulk import bulk_columns
from femdca._readers.fields.csv_header import Heading, tidy
from femdca._readers.fields.csv_numbers import read_columns, spelled_plainly
from femdca._readers.fields.csv_table import Table, parse_table
from femdca._readers.fields.field import Source, choose
from femdca._readers.fields.grid import point_source
from femdca._readers.text import opened_text, read_text

_COMPONENT = re.compile(r"(.+?)(?:[:_ .]([0-8])|[:_ .]?([xyz]))", re.IGNORECASE)
_COUNTERS = re.compile(
    r"|id|index|no\.?|nr\.?|#|unnamed: \d+|(point|node|cell|element) ?(id|number)|vtk\w+",
    re.IGNORECASE,
)
_HEAD = 200_000  # characters
_progress = logging.getLogger("femdca")


def csv_data(path: Path, wanted: str | None) -> tuple[str, Source]:
    with opened_text(path) as file:
        start = file.read(_HEAD)
        is_long = bool(file.read(1))
    if "\0" in start:
        raise InputError("it is not text. Save the values as VTU, XDMF or CSV.")
    if not start.strip():
        raise InputError("the file is empty. Export it again.")
    if is_long:
        _progress.info("Reading '%s'", path)
        # What is wrong with it is told below, where the lines are known.
        numbers = None
        with suppress(InputError), opened_text(path) as file:
            head = parse_table(start.rpartition("\n")[0])
            name, axes, values = _columns(head, wanted)
            numbers = _in_bulk(file, head, axes, values)
        if numbers is not None:
            return name, _source(numbers, axes, None)
    table = parse_table(read_text(path))
    name, axes, values = _columns(table, wanted)
    table = table.with_values(values)
    return name, _source(read_columns(table, [*axes.values(), *values]), axes, table.lines)


def _in_bulk(file: TextIO, head: Table, axes: dict[int, int], values: list[int]) -> Floats | None:
    wanted = [*axes.values(), *values]
    repeats = {
        index: list(axes).index(heading.axis)
        for index, heading in enumerate(head.headings)
        if heading.axis is not None and index not in wanted
    }
    numbers = bulk_columns(file, head, [*wanted, *repeats])
    if numbers is None or (numbers[:, len(wanted) :] != numbers[:, [*repeats.values()]]).any():
        return None
    return numbers[:, : len(wanted)]


def _columns(table: Table, wanted: str | None) -> tuple[str, dict[int, int], list[int]]:
    name, values = _field(table, wanted and tidy(wanted))
    return name, _axes(table, values), values


def _source(numbers: Floats, axes: dict[int, int], lines: list[int] | None) -> Source:
    points = np.zeros((len(numbers), max(axes) + 1))
    points[:, [*axes]] = numbers[:, : len(axes)]
    return point_source(
        points,
        numbers[:, len(axes) :],
        lambda row: f"line {lines[row]}" if lines else f"row {row + 1}",
    )


def csv_columns(
    text: str, wanted: str | None, has_values: bool
) -> tuple[Floats, list[int], Floats, Floats]:
    """Single points, their lines and, if asked for, one field and the column `weight`."""
    table = parse_table(text)
    extra: list[int] = []
    if has_values:
        names = [heading.name.casefold() for heading in table.headings]
        if {"t", "time"} & {h.name for h in table.headings if h.name != wanted}:
            raise InputError("it has a column of times, and the problem is steady. Remove it.")
        weight = [i for i, name in enumerate(names) if name == "weight" != wanted]
        hidden = [replace(h, name="") if i in weight else h for i, h in enumerate(table.headings)]
        _, extra = _field(replace(table, headings=hidden), wanted and tidy(wanted))
        if len(extra) > 1:
            raise InputError("its readings are a vector. Choose one column with `field`.")
        extra += _single(table.headings, weight)
    axes = _axes(table, extra)
    if sorted(axes) != list(range(len(axes))):
        raise InputError("it lacks a coordinate. Name the columns x, y and, in 3D, z.")
    table = table.with_values(extra)
    numbers = read_columns(table, [*(axes[axis] for axis in sorted(axes)), *extra])
    columns = np.hstack([numbers[:, len(axes) :], np.ones((len(numbers), 2))])
    return numbers[:, : len(axes)], table.lines, columns[:, 0], columns[:, 1]


def _axes(table: Table, value_columns: list[int]) -> dict[int, int]:
    axes: dict[int, int] = {}
    for index, heading in enumerate(table.headings):
        if heading.axis is not None and index not in value_columns:
            first = axes.setdefault(heading.axis, index)
            # Fluent repeats the coordinates that are also chosen as quantities.
            if first != index and any(r[first].strip() != r[index].strip() for r in table.rows):
                raise InputError(f"two columns give the coordinate '{heading.name}'. Rename one.")
    if not axes:
        raise InputError("no column is left for the coordinates. Choose another `field`.")
    headings = [table.headings[index] for index in axes.values()]
    if len({heading.unit.casefold() for heading in headings if heading.unit}) > 1:
        raise InputError(
            f"its coordinates have different units ({', '.join(h.text for h in headings)}). "
            "Convert them all to the unit of the mesh."
        )
    return axes


def _field(table: Table, wanted: str | None) -> tuple[str, list[int]]:
    """The field's name and its column, or its columns if it is a vector."""
    headings = table.headings
    if wanted and (case := Heading.parse(wanted).case):
        if not any(heading.case == case for heading in headings):
            texts = [heading.text for heading in headings if heading.axis is None]
            raise InputError(f"it has no field '{wanted}'. {suggest(wanted, texts)}")
        headings = [h if h.case == case else replace(h, name="", text="") for h in headings]
    # A coordinate's name, such as z in a table of heights, is a field only on request.
    for key in (lambda h: h.text), (lambda h: h.name):
        if exact := [index for index, heading in enumerate(headings) if key(heading) == wanted]:
            return str(wanted), _single(headings, exact)
    columns: dict[str, list[int]] = {}
    sample = table.rows[:: 1 + len(table.rows) // 1000]
    for index, heading in enumerate(headings):
        if heading.axis is None and any(spelled_plainly(row[index]) for row in sample):
            columns.setdefault(heading.name, []).append(index)
    columns = {n: c for n, c in columns.items() if not _COUNTERS.fullmatch(n)}
    if not columns:
        raise InputError(
            f"it has no named column of numbers besides the coordinates (its header has: "
            f"{', '.join(h.text for h in headings)}). Add one, or say which holds the values, as "
            'in field = "z".'
        )
    vectors = _vectors(columns)
    if wanted is None:
        parts = {part for names in vectors.values() for part in names}
        name = choose(None, [*vectors, *(n for n in columns if n not in parts)])
    else:
        name = choose(Heading.parse(wanted).name, [*vectors, *columns])
    found = [_single(headings, columns[part])[0] for part in vectors.get(name, [name])]
    unit, heading = wanted and Heading.parse(wanted).unit, headings[found[0]]
    if unit and heading.unit and "".join(unit.split()) != "".join(heading.unit.split()):
        raise InputError(
            f"it has '{heading.text}', not '{wanted}', and units are not converted. Export it in "
            "the unit that the problem uses."
        )
    return name, found


def _single(headings: list[Heading], indices: list[int]) -> list[int]:
    if len(indices) > 1:
        texts = ", ".join(headings[index].text for index in indices)
        raise InputError(
            f"several columns have the same name ({texts}). Give the whole heading as `field`, or "
            "rename all but one."
        )
    return indices


def _vectors(columns: dict[str, list[int]]) -> dict[str, list[str]]:
    """Columns such as vx, vy or v:0, v:1, by the name that they share."""
    found: dict[str, dict[int, str]] = {}
    for name in columns:
        if (match := _COMPONENT.fullmatch(name)) and match[1] not in columns:
            component = int(match[2]) if match[2] else "xyz".index(match[3].lower())
            found.setdefault(match[1], {})[component] = name
    return {
        name: [parts[component] for component in sorted(parts)]
        for name, parts in found.items()
        if len(parts) > 1 and sorted(parts) == list(range(len(parts)))
    }
