"""A checkpoint's file: replaced atomically, and opened only for the problem that it is of.

After a line that names the kind of file comes a line of JSON, and then raw arrays.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca._errors import InputError
from femdca._parallel import collective, on_root
from femdca._problem.fingerprint import Fingerprint
from femdca._solvers.stages import Settings
from femdca._storage import blocks, folder
from femdca._storage.reading import reading, require_known_format

FORMAT = 3
NAME = "checkpoint.bin"
_FIRST_LINE = "femdca checkpoint\n"


@dataclass(frozen=True)
class Stored:
    header: dict[str, Any]
    start: int  # of the arrays


@dataclass(frozen=True)
class Place:
    path: Path
    problem: Fingerprint
    resume: bool

    def __post_init__(self) -> None:
        on_root(self.comm, lambda: folder.require_writable(self.path.parent, [self.path.name]))

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.comm

    def write(self, settings: Settings, header: dict[str, Any], arrays: list[Any]) -> None:
        identity = {
            "problem": self._description(settings),
            "signature": self._signature[0],
            "invariants": self._signature[1],
            "ranks": self.comm.size,
        }
        _write(self.comm, self.path, identity | header, arrays)

    def opened(self, settings: Settings) -> Stored | None:
        """What there is to resume from. A fresh run blanks the checkpoint of another problem."""
        try:
            stored = on_root(self.comm, lambda: _read(self.path))
            if stored is None or "vectors" not in stored.header:
                return None
            self._require_same_problem(stored.header, settings)
        except InputError:
            if self.resume:
                raise
            write_blank(self.comm, self.path)
            return None
        return stored if self.resume else None

    @cached_property
    def _signature(self) -> tuple[list[tuple[float, float]], list[float]]:
        return self.problem.sums(), self.problem.invariants()

    def _description(self, settings: Settings) -> dict[str, Any]:
        return self.problem.settings | {
            "method": settings.method,
            "gamma": settings.gamma if settings.method == "dca" else None,
            "epsilon": settings.epsilon if settings.method == "pda" else None,
        }

    def _require_same_problem(self, header: dict[str, Any], settings: Settings) -> None:
        signature, invariants = self._signature
        with reading(self.path):
            differences = [
                f"{key} was {header['problem'].get(key)} and is now {value}"
                for key, value in self._description(settings).items()
                if header["problem"].get(key) != value
            ]
            pairs = zip(signature, header["signature"], strict=False)
            if len(signature) != len(header["signature"]) or any(
                abs(now - then) > 1e-7 * size for (now, size), (then, _) in pairs
            ):
                is_alike = np.allclose(header.get("invariants", np.nan), invariants, 1e-9, 0)
                if is_alike and not differences and header["ranks"] != self.comm.size:
                    raise InputError(
                        f"'{self.path}' was saved on {header['ranks']} rank(s), and the same mesh "
                        "is numbered otherwise now, as one is that DOLFINx refined or cut out. "
                        "Resume on that many ranks. Meshes from read_mesh resume on any number."
                    )
                differences.append("the mesh, the equation, the target or the bounds differ")
        if differences:
            raise InputError(
                f"'{self.path}' is the checkpoint of another problem: {'; '.join(differences)}. "
                "Restore the problem, or start afresh without resuming."
            )


def _read(path: Path) -> Stored | None:
    if not path.exists():
        return None
    with reading(path), path.open("rb") as file:
        if file.readline(100) != _FIRST_LINE.encode():
            raise ValueError("it is no checkpoint")
        header = json.loads(file.readline())
        require_known_format(header["format"], FORMAT, path)
        return Stored(header, file.tell())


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


def is_blank(path: Path) -> bool:
    """Whether there is nothing to resume from. Rank-local."""
    return not path.exists() or (folder.is_ours(path) and path.stat().st_size < 100)


def remove_if_blank(path: Path) -> None:
    """Rank-local."""
    if path.exists() and is_blank(path):
        path.unlink()
