"""The result folder: summary.json, history.csv and the solution file."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.fem import Function

from femdca._errors import InputError
from femdca._mesh import vtk_grid
from femdca._parallel import collective, on_root
from femdca._solvers.journal import Iteration
from femdca._storage import folder, tables, vtu
from femdca._storage.blocks import writing

FORMAT = 1
SUMMARY, HISTORY, SOLUTION = FILES = ("summary.json", "history.csv", "solution.vtu")
# JSON has no infinity; the gap is infinite where a control costs more than an optimal zero.
_HUGE = sys.float_info.max


@dataclass(frozen=True)
class Contents:
    facts: dict[str, Any]
    history: tuple[Iteration, ...]
    functions: dict[str, Function]


def write(path: Path, contents: Contents, outdated: Iterable[str]) -> None:
    comm = contents.functions["control"].function_space.mesh.comm
    share = vtk_grid.share_of(contents.functions)
    share.values["support"] = (share.values["control"] != 0) * 1.0
    share.layout.degrees["support"] = share.layout.degrees["control"]
    summary = {"format": FORMAT, "writer": "femdca", "solution": SOLUTION} | contents.facts
    summary["gap"] = contents.facts["gap"] and min(contents.facts["gap"], _HUGE)

    with folder.replacing(comm, path, FILES, outdated) as staging:
        vtu.write(comm, staging / SOLUTION, share)
        with collective(comm), writing(path):
            if comm.rank == 0:
                tables.write(staging / HISTORY, Iteration, contents.history)
                text = json.dumps(summary, indent=1, ensure_ascii=False)
                (staging / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read(path: Path, comm: MPI.Comm, names: Iterable[str]) -> Contents:
    """`names` are the facts to take from the summary."""
    summary = on_root(comm, lambda: read_summary(path))
    history = on_root(comm, lambda: _read_table(folder.current(path, HISTORY), Iteration))
    source = folder.current(path, SOLUTION)
    with collective(comm), reading(source):
        stored = vtu.read(source)
        stored.values.pop("support")
    with reading(path / SUMMARY):
        summary = _later_facts(summary) | summary
        facts = {name: summary[name] for name in names}
        facts["notes"] = tuple(facts["notes"])
    facts["gap"] = math.inf if facts["gap"] == _HUGE else facts["gap"]
    return Contents(facts, history, vtk_grid.functions_of(comm, stored))


def _later_facts(summary: dict[str, Any]) -> dict[str, Any]:
    """What the summaries of femdca 0.1 lack."""
    return {"mixed_region": any("region is mixed" in note for note in summary["notes"])}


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


def _read_table[Row](path: Path, kind: type[Row]) -> tuple[Row, ...]:
    with reading(path):
        return tables.read(path, kind)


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
