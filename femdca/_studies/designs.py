"""A design of actuators as a user or a result gives it: places, and perhaps their strengths."""

import csv
import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats
from femdca._errors import InputError, suggest
from femdca._parallel import on_root
from femdca._problem.discretization import Discretization
from femdca._readers import points as point_files
from femdca._readers.points import Points
from femdca._readers.tables import NamedTable, read_table
from femdca._results.result import Result
from femdca._results.rows import ActuatorRow
from femdca._storage import series

_OTHER_COLUMNS = ("x", "y", "z", "name", "measure", "peak", "region")


@dataclass(frozen=True)
class Design:
    points: Points
    # By case, or under "" for all: a row for each of some equal steps, and a column for each place.
    rates: dict[str, Floats]
    titles: list[str] | None = None
    unused: tuple[str, ...] = ()  # columns

    @classmethod
    def of_result(cls, result: Result) -> "Design":
        rows, rates = result.actuators, {}
        for name in result.cases or [""]:
            own = result.case(name) if name else result
            rates[name] = (
                np.array([[row.strength for row in own.actuators]])
                if own.schedule is None
                else own.schedule
            )
        x = np.reshape([[row.x, row.y, row.z] for row in rows], (-1, 3))
        return cls(points_of(x), rates, [row.name or "" for row in rows])

    def rates_in(self, case: str, slots: int) -> Floats:
        """Stretched to so many slots. A case that it does not know gets the first."""
        table = self.rates.get(case, next(iter(self.rates.values())))
        return table[(2 * np.arange(slots) + 1) * len(table) // (2 * slots)]


def design_of(given: Any, space: Discretization, key: str) -> Design:
    """From a result, a table, a result's rows, or rows of coordinates and perhaps a strength."""
    dim, comm = space.mesh.geometry.dim, space.model.comm
    span = space.horizon.duration * space.horizon.slots if space.horizon else 1.0
    if isinstance(given, Result):
        return Design.of_result(given)
    if point_files.is_file(given):
        return _read(read_table(given, key, comm), space, span)
    if isinstance(given, Sequence) and all(isinstance(row, ActuatorRow) for row in given):
        cases = {
            name: [row.strengths[name] for row in given]
            for name in (given[0].strengths or {} if given else ())
        }
        totals = cases or {"": [row.strength for row in given]}
        x = np.reshape([[row.x, row.y, row.z] for row in given], (-1, 3))
        return Design(
            points_of(x), {name: np.array([each]) / span for name, each in totals.items()}
        )
    try:
        rows = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.ndim != 2 or rows.shape[1] not in (dim, dim + 1) or not np.isfinite(rows).all():
        raise InputError(
            f"expected a table such as actuators.csv, a result, or rows of {dim} coordinates with "
            f"or without a strength, not {given!r:.60}.",
            key,
        )
    places = point_files.read_places(rows[:, :dim], dim, comm, key)
    return Design(places, {"": rows[:, dim:].T / span} if rows.shape[1] > dim else {})


def points_of(x: Floats) -> Points:
    return Points(
        x, [f"actuator {number + 1}" for number in range(len(x))], np.empty(0), np.empty(0)
    )


def _read(table: NamedTable, space: Discretization, span: float) -> Design:
    """In time a strength is the total, and a schedule.csv beside the table tells the steps."""
    cases, points = (
        [it.name for it in space.members if it.name],
        table.points(space.mesh.geometry.dim),
    )
    headings = [heading.text for heading in table.table.headings]
    own = {
        text.partition(":")[2].strip(): text
        for text in headings
        if text.lower().startswith("strength:")
    }
    for name in (name for name in own if name not in cases):
        cure = suggest(name, cases) if cases else "Keep only `strength`."
        raise InputError(
            f"'{table.path}' has strengths for '{name}', which is no case. {cure}", table.key
        )
    has_plain = any(table.texts("strength"))
    own = {name: text for name, text in own.items() if any(table.texts(text))}
    if own and (missing := [name for name in cases if name not in own]):
        raise InputError(
            f"'{table.path}' has no strengths for the case '{missing[0]}'. Add a column "
            f"'strength:{missing[0]}'.",
            table.key,
        )
    totals = {
        name: table.numbers(text)
        for name, text in (own or {"": "strength"} if own or has_plain else {}).items()
    }
    rates = {name: each[None] / span for name, each in totals.items()}
    if space.horizon is not None and space.horizon.slots > 1 and totals:
        rates = (
            _scheduled(table.path.with_name(series.SCHEDULE), totals, span, space.model.comm)
            or rates
        )
    known = (*_OTHER_COLUMNS, "strength")
    pairs = zip(table.columns, table.table.headings, strict=True)
    unused = tuple(
        it.text
        for name, it in pairs
        if it.axis is None and name and name.partition(":")[0] not in known
    )
    meant = difflib.get_close_matches("strength", unused, cutoff=0.75)
    meant += [name for name in unused if name.casefold() == "value"]
    for name in meant if not totals else ():
        raise InputError(
            f"'{table.path}' has a column '{name}'. Call it `strength`, or remove it to have the "
            "best strengths found.",
            table.key,
        )
    return Design(points, rates, table.texts("name") or None, unused)


def _scheduled(
    path: Path, totals: dict[str, Floats], span: float, comm: MPI.Comm
) -> dict[str, Floats] | None:
    """Only one whose columns add up to the table's strengths belongs to it."""

    def read() -> dict[str, Floats] | None:
        try:
            _, schedules = series.read_schedules(path)
        except (OSError, ValueError, csv.Error):
            return None
        for name, wanted in totals.items():
            found = span * schedules.get(name, np.empty((1, 0))).mean(axis=0)
            if (
                found.shape != wanted.shape
                or np.abs(found - wanted).max() > 1e-6 * np.abs(schedules[name]).max() * span
            ):
                return None
        return {name: schedules[name] for name in totals}

    return on_root(comm, read)
