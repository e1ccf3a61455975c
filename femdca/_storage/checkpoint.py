"""Checkpoints: one file, replaced atomically, that any number of ranks can resume from.

After a line that names the kind of file comes a line of JSON, then raw arrays: the labels of the
control's and the state's nodes, the vectors that the JSON lists, and as many learnt states as it
counts, all in the labels' order. Format 2 is for a problem in time: there each label has a
run of values, one for each step.
"""

import json
import math
import time
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._parallel import collective, on_root
from femdca._problem.fingerprint import Fingerprint
from femdca._solvers.journal import Iteration, Journal, Snapshot
from femdca._solvers.stages import Settings
from femdca._storage import blocks, folder
from femdca._storage.reading import reading, require_known_format

FORMAT = 2
NAME = "checkpoint.bin"
_FIRST_LINE = "femdca checkpoint\n"
_VECTORS = ("control", "relaxed", "dual")
_LARGEST_SHARE_OF_TIME = 0.05
_CHUNK = 4_000_000  # labels that a rank looks at in one go


@dataclass(frozen=True)
class _Stored:
    header: dict[str, Any]
    start: int  # of the arrays

    @property
    def is_blank(self) -> bool:
        return "vectors" not in self.header


def _read(path: Path) -> _Stored | None:
    if not path.exists():
        return None
    with reading(path), path.open("rb") as file:
        if file.readline(100) != _FIRST_LINE.encode():
            raise ValueError("it is no checkpoint")
        header = json.loads(file.readline())
        require_known_format(header["format"], FORMAT, path)
        return _Stored(header, file.tell())


def _write(comm: MPI.Comm, path: Path, header: dict[str, Any], arrays: list[Any]) -> None:
    text = _FIRST_LINE + json.dumps({"format": 1} | header) + "\n"
    partial = path.with_name(f".{path.name}.partial")
    try:
        blocks.write(comm, partial, arrays, lambda _: text)
        with collective(comm), blocks.writing(path):
            if comm.rank == 0:
                partial.replace(path)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def write_blank(comm: MPI.Comm, path: Path) -> None:
    """Mark that a run has begun and has nothing to resume from yet."""
    _write(comm, path, {}, [])


def remove_if_blank(path: Path) -> None:
    """Rank-local."""
    if folder.is_ours(path) and path.stat().st_size < 100:
        path.unlink()


class CheckpointFile:
    def __init__(self, path: Path, problem: Fingerprint, *, resume: bool, interval: float) -> None:
        self._path, self._problem, self._interval = path, problem, interval
        self._comm = problem.comm
        self._resume, self._solves = resume, 0
        self._due = time.perf_counter() + interval
        self._snapshot: Snapshot | None = None
        self._header: dict[str, Any] = {}
        on_root(self._comm, lambda: folder.require_writable(path.parent, [path.name]))

    def restore(self, beta: float, count: int | None, settings: Settings, journal: Journal) -> None:
        """Begin a solve: fill the journal from the stored checkpoint if one is to be resumed."""
        self._beta, self._count, self._settings = beta, count, settings
        self._solves += 1
        if self._solves == 1:
            self._open()
        # A search runs several β or counts; the checkpoint belongs to one of them.
        is_mine = self._snapshot and self._header.get("count") == count
        if is_mine and math.isclose(self._header["beta"], self._beta, rel_tol=1e-6):
            journal.snapshot, self._snapshot = self._snapshot, None
            journal.history = [Iteration(**row) for row in self._header["history"]]
            journal.newton_iterations = self._header["newton_iterations"]
            journal.started -= journal.history[-1].seconds
            journal.earlier += journal.history[-1].seconds

    def save_if_due(self, journal: Journal) -> None:
        if self._comm.bcast(time.perf_counter() >= self._due):
            self.save(journal)

    def save(self, journal: Journal) -> None:
        # A checkpoint that is still to be resumed is worth more than the way back to it.
        is_early = self._count is not None or (journal.interrupted and self._solves == 1)
        if journal.snapshot is None or (self._snapshot is not None and is_early):
            return
        began, snapshot = time.perf_counter(), journal.snapshot
        vectors = {n: getattr(snapshot, n) for n in _VECTORS if getattr(snapshot, n) is not None}
        states = snapshot.states()
        header = {
            "problem": self._description(),
            "signature": self._signature[0],
            "invariants": self._signature[1],
            "ranks": self._comm.size,
            "beta": self._beta,
            "count": self._count,
            "history": [asdict(row) for row in journal.history],
            "newton_iterations": journal.newton_iterations,
            "gammas": snapshot.gammas,
            "proximal": snapshot.proximal,
            "vectors": list(vectors),
            "states": len(states),
        }
        if self._problem.is_timed:
            header |= {"format": FORMAT, "numbers": snapshot.numbers}
        rows = self._problem.rows
        runs = [v.reshape(n := rows[k == "dual"], len(v) // n).T for k, v in vectors.items()]
        runs += [v.reshape(rows[1], len(v) // rows[1]).T for v in states]
        _write(self._comm, self._path, header, [*self._problem.labels, *runs])
        now = time.perf_counter()
        pause = max(self._interval, (now - began) / _LARGEST_SHARE_OF_TIME)
        self._due = now + (pause if self._interval else 0.0)

    @cached_property
    def _signature(self) -> tuple[list[tuple[float, float]], list[float]]:
        return self._problem.sums(), self._problem.invariants()

    def _open(self) -> None:
        try:
            stored = on_root(self._comm, lambda: _read(self._path))
            if stored is None or stored.is_blank:
                return
            self._require_same_problem(stored.header)
        except InputError:
            if self._resume:
                raise
            write_blank(self._comm, self._path)
            return
        if self._resume:
            self._header, self._snapshot = stored.header, self._load(stored)

    def _description(self) -> dict[str, Any]:
        settings = self._settings
        return self._problem.settings | {
            "method": settings.method,
            "gamma": settings.gamma if settings.method == "dca" else None,
            "epsilon": settings.epsilon if settings.method == "pda" else None,
        }

    def _require_same_problem(self, header: dict[str, Any]) -> None:
        signature, invariants = self._signature
        with reading(self._path):
            differences = [
                f"{key} was {header['problem'].get(key)} and is now {value}"
                for key, value in self._description().items()
                if header["problem"].get(key) != value
            ]
            pairs = zip(signature, header["signature"], strict=False)
            if len(signature) != len(header["signature"]) or any(
                abs(now - then) > 1e-7 * size for (now, size), (then, _) in pairs
            ):
                is_alike = np.allclose(header.get("invariants", np.nan), invariants, 1e-9, 0)
                if is_alike and not differences and header["ranks"] != self._comm.size:
                    raise InputError(
                        f"'{self._path}' was saved on {header['ranks']} rank(s), and the same mesh "
                        "is numbered otherwise now, as one is that DOLFINx refined or cut out. "
                        "Resume on that many ranks. Meshes from read_mesh resume on any number."
                    )
                differences.append("the mesh, the equation, the target or the bounds differ")
        if differences:
            raise InputError(
                f"'{self._path}' is the checkpoint of another problem: {'; '.join(differences)}. "
                "Restore the problem, or start afresh without resuming."
            )

    def _load(self, stored: _Stored) -> Snapshot:
        controls, states = self._problem.labels
        with collective(self._comm), reading(self._path):
            names = stored.header["vectors"]
            dtypes = [
                np.int64,
                np.int64,
                *[np.float64] * (len(names) + stored.header.get("states", 0)),
            ]
            all_controls, all_states, *arrays = blocks.read(self._path, stored.start, dtypes)
            places = _places(controls, all_controls), _places(states, all_states)

            def mine(array: Floats, is_state: bool) -> Floats:
                return array.reshape(-1, self._problem.rows[is_state])[places[is_state]].T.ravel()

            vectors = {n: mine(a, n == "dual") for n, a in zip(names, arrays, strict=False)}
            learnt = [mine(array, True) for array in arrays[len(names) :]]
            if not all(np.isfinite(vector).all() for vector in (*vectors.values(), *learnt)):
                raise ValueError("it holds values that are not finite")
            gammas, proximal = tuple(stored.header["gammas"]), stored.header["proximal"]
            numbers = tuple(stored.header.get("numbers", ()))
        return Snapshot(
            gammas=gammas, proximal=proximal, numbers=numbers, states=learnt.copy, **vectors
        )


def _places(wanted: Indices, stored: Indices) -> Indices:
    """Where each wanted label is among the stored ones, of which a rank never holds all."""
    places = np.full(len(wanted), -1)
    for first in range(0, len(stored), _CHUNK):
        _, mine, theirs = np.intersect1d(wanted, stored[first : first + _CHUNK], True, True)
        places[mine] = first + theirs
    if (places < 0).any():
        raise ValueError("it lacks some of the mesh's nodes")
    return places
