"""The result folder: summary.json, history.csv and the solution file."""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.fem import Function

from femdca._errors import InputError
from femdca._mesh import vtk_grid
from femdca._parallel import collective, on_root
from femdca._storage import folder, tables, vtu
from femdca._storage.blocks import writing

FORMAT = 1
SUMMARY, SOLUTION = "summary.json", "solution.vtu"
# Users tend to call their own readings sensors.csv.
_TABLES = {"history": "history.csv", "actuators": "actuators.csv", "sensors": "sensor-errors.csv"}
FILES = (SUMMARY, SOLUTION, *_TABLES.values())
# JSON has no infinity.
_MAY_BE_INFINITE = ("gap", "beta_max")
_HUGE = sys.float_info.max


@dataclass(frozen=True)
class Contents:
    facts: dict[str, Any]
    tables: dict[str, Any]  # tuples of rows
    functions: dict[str, Function]


def write(path: Path, contents: Contents, rows: Mapping[str, Any], outdated: Iterable[str]) -> None:
    """`rows` holds the dataclass of each table's rows."""
    comm = contents.functions["control"].function_space.mesh.comm
    share = vtk_grid.share_of(contents.functions)
    share.values["support"] = (share.values["control"] != 0) * 1.0
    share.layout.degrees["support"] = share.layout.degrees["control"]
    summary: dict[str, Any] = {"format": FORMAT, "writer": "femdca", "solution": SOLUTION}
    summary |= contents.facts
    summary |= {name: summary[name] and min(summary[name], _HUGE) for name in _MAY_BE_INFINITE}
    summary["tables"] = [name for name in rows if name != "sensors" or contents.tables[name]]
    outdated = [*outdated, *(file for n, file in _TABLES.items() if n not in summary["tables"])]

    with folder.replacing(comm, path, FILES, outdated) as staging:
        vtu.write(comm, staging / SOLUTION, share)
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
        stored.values.pop("support")
    with reading(path / SUMMARY):
        facts["notes"] = tuple(facts["notes"])
        facts |= {name: math.inf for name in _MAY_BE_INFINITE if facts[name] == _HUGE}
    return Contents(facts, found, vtk_grid.functions_of(comm, stored))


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


def require_known_format(found: int, newest: int, path: Path) -> None:
    if found > newest:
        raise InputError(
            f"'{path}' has format {found}, and this femdca reads up to {newest}. Upgrade femdca."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"'{path}' is damaged or was not written by femdca ({type(error).__name__}: {error}). "
            "Restore it, or solve again."
        ) from error
