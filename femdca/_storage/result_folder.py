"""The result folder: summary.json, the tables, the solution file and, in time, its series."""

import json
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.fem import Function

from femdca._errors import InputError
from femdca._mesh import vtk_grid
from femdca._mesh.series import Series
from femdca._parallel import collective, on_root
from femdca._storage import folder, series, tables, vtu
from femdca._storage.blocks import writing
from femdca._storage.reading import reading, require_known_format

FORMAT = 4  # with cases; without, a steady result has format 1, and one in time format 2
SUMMARY, SOLUTION = "summary.json", "solution.vtu"
# Users tend to call their own readings sensors.csv.
_TABLES = {"history": "history.csv", "actuators": "actuators.csv", "sensors": "sensor-errors.csv"}
_TABLES |= {"levels": "mesh-levels.csv", "quantities": "quantities.csv"}
_OPTIONAL = ("sensors", "levels", "quantities")
FILES = (SUMMARY, SOLUTION, *_TABLES.values())
# JSON has no infinity.
_MAY_BE_INFINITE = ("gap", "beta_max", "discretization_error")
_HUGE = sys.float_info.max


@dataclass(frozen=True)
class Contents:
    facts: dict[str, Any]
    tables: dict[str, Any]  # tuples of rows
    functions: dict[str, Function]
    series: Series | None = None


def write(path: Path, contents: Contents, rows: Mapping[str, Any], outdated: Iterable[str]) -> None:
    """`rows` holds the dataclass of each table's rows."""
    comm = contents.functions["control"].function_space.mesh.comm
    summary: dict[str, Any] = {"format": 1, "writer": "femdca", "solution": SOLUTION}
    if (timed := contents.series) is not None:
        summary |= {"format": 2, "series": series.INDEX}
    summary |= contents.facts | ({"format": FORMAT} if contents.facts["cases"] else {})
    summary |= {name: summary[name] and min(summary[name], _HUGE) for name in _MAY_BE_INFINITE}
    if (ends := summary["certified_range"]) is not None:
        summary["certified_range"] = [min(max(end, -_HUGE), _HUGE) for end in ends]
    summary["tables"] = [name for name in rows if name not in _OPTIONAL or contents.tables[name]]
    outdated = [*outdated, *(file for n, file in _TABLES.items() if n not in summary["tables"])]
    in_time = [] if timed is None else series.files(len(timed.times))
    outdated += {*on_root(comm, lambda: series.stored_files(path))} - {*in_time}

    with folder.replacing(comm, path, [*FILES, *in_time], outdated) as staging:
        vtu.write_functions(staging / SOLUTION, contents.functions)
        if timed is not None:
            series.write(comm, staging, timed)
        with collective(comm), writing(path):
            if comm.rank == 0:
                for name in summary["tables"]:
                    tables.write(staging / _TABLES[name], rows[name], contents.tables[name])
                text = json.dumps(summary, indent=1, ensure_ascii=False)
                (staging / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read(path: Path, comm: MPI.Comm, rows: Mapping[str, Any]) -> Contents:
    facts = on_root(comm, lambda: read_summary(path))
    found = on_root(comm, lambda: _read_tables(path, facts, rows))
    source = folder.current(path, SOLUTION)
    with collective(comm), reading(source):
        stored = vtu.read(source)
    with reading(path / SUMMARY):
        facts["notes"] = tuple(facts["notes"])
        facts.setdefault("discretization_error", None)
        facts |= {name: math.inf for name in _MAY_BE_INFINITE if facts[name] == _HUGE}
        ends = facts.get("certified_range")
        facts["certified_range"] = ends and tuple(
            e * math.inf if abs(e) == _HUGE else e for e in ends
        )
    unpack = vtk_grid.distributed(comm, stored)
    timed = (
        series.read(comm, path, stored, unpack, facts.get("cases") or ())
        if "series" in facts
        else None
    )
    return Contents(facts, found, unpack(vtu.fields(stored)), timed)


def _read_tables(path: Path, summary: dict[str, Any], rows: Mapping[str, Any]) -> dict[str, Any]:
    found = {}
    for name in summary.get("tables", ["history"]):
        with reading(source := folder.current(path, _TABLES.get(name, SUMMARY))):
            found[name] = tables.read(source, rows[name])
    return found


def read_summary(path: Path) -> dict[str, Any]:
    """Rank-local."""
    source = folder.current(path, SUMMARY)
    if not source.is_file():
        raise InputError(f"'{path}' holds no result: it has no {SUMMARY}. Name a result folder.")
    with reading(source):
        summary = json.loads(source.read_bytes())
        require_known_format(summary["format"], FORMAT, source)
    return summary
