"""The result folder: summary.json, history.csv and the solution file."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca._core.solution import FACTS, FIELDS, Solution, comm_of, functions
from femdca._errors import InputError
from femdca._fem import grid
from femdca._files import folder, vtu
from femdca._files.blocks import writing
from femdca._parallel import collective, on_root
from femdca._solvers.journal import Iteration

FORMAT = 1
SUMMARY, HISTORY, SOLUTION = FILES = ("summary.json", "history.csv", "solution.vtu")
# JSON has no infinity; the gap is infinite where a control costs more than an optimal zero.
_HUGE = sys.float_info.max


def save(solution: Solution, path: Path, outdated: Iterable[str]) -> None:
    comm, share = comm_of(solution), grid.share_of(functions(solution))
    share.values["support"] = (share.values["control"] != 0) * 1.0
    share.layout.degrees["support"] = share.layout.degrees["control"]
    summary = {"format": FORMAT, "writer": "femdca", "solution": SOLUTION}
    summary |= {name: getattr(solution, name) for name in FACTS}
    summary["gap"] = solution.gap and min(solution.gap, _HUGE)

    with folder.replacing(comm, path, FILES, outdated) as staging:
        vtu.write(comm, staging / SOLUTION, share)
        with collective(comm), writing(path):
            if comm.rank == 0:
                write_table(staging / HISTORY, Iteration, solution.history)
                text = json.dumps(summary, indent=1, ensure_ascii=False)
                (staging / SUMMARY).write_text(text + "\n", encoding="utf-8")


def write_table(path: Path, kind: Any, rows: Iterable[Any]) -> None:
    """Rows of the dataclass `kind` as CSV."""
    columns = [field.name for field in fields(kind)]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([columns, *map(astuple, rows)])


def load[S: Solution](kind: type[S], path: Path, comm: MPI.Comm) -> S:
    summary = on_root(comm, lambda: read_summary(path))
    history = on_root(comm, lambda: _read_history(folder.current(path, HISTORY)))
    source = folder.current(path, SOLUTION)
    with collective(comm), reading(source):
        stored = vtu.read(source)
        stored.values.pop("support")
    with reading(path / SUMMARY):
        facts = {name: summary[name] for name in FACTS}
        facts["notes"] = tuple(facts["notes"])
    facts["gap"] = math.inf if facts["gap"] == _HUGE else facts["gap"]
    found = grid.functions_of(comm, stored)
    named = {name: found.pop(name) for name in FIELDS if name in found}
    return kind(**facts, **named, history=history, _regions=found)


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


def _read_history(path: Path) -> tuple[Iteration, ...]:
    kinds: dict[str, Any] = {"iteration": int, "stage": str, "zeros": int, "newton_iterations": int}

    def parsed(name: str, text: str) -> Any:
        return kinds.get(name, float)(text) if text else None

    with reading(path), path.open(newline="", encoding="utf-8") as file:
        return tuple(
            Iteration(**{name: parsed(name, text) for name, text in row.items()})
            for row in csv.DictReader(file)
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
