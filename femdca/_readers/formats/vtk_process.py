"""Runs VTK's readers in a process of their own, because a damaged file can crash them."""

import atexit
import json
import os
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femdca._errors import FemdcaError
from femdca._readers.formats.numbers import widened
from femdca._readers.memory import node_memory
from femdca._readers.raw_mesh import Damaged, Unreadable

type Arrays = dict[str, np.ndarray]
_OWN_BYTES = 400_000_000
_MOST_UNPACKED = 1_000  # for each byte; no real mesh packs tighter
# What VTK says of a file that ends early, or announces more than it has.
_SIGNS_OF_DAMAGE = re.compile(
    r"error reading|too short|mismatch|EOF|end of file|allocat|not long enough|no element found"
    r"|keyword: [-\d]",
    re.IGNORECASE,
)


class DataSet(NamedTuple):
    name: str | None
    arrays: Arrays  # the mesh's
    point_data: Arrays
    cell_data: Arrays


def read(source: bytes | Path, kind: str, points: int = 0) -> tuple[list[DataSet], int]:
    """A file's data sets at its first time step, and the number of its steps.

    `kind` is "legacy", "exodus", "hdf" or an XML type. `points` is the size of a grid that stores
    none.
    """
    size = len(source) if isinstance(source, bytes) else source.stat().st_size
    memory = min(_OWN_BYTES + _MOST_UNPACKED * size + 200 * points, node_memory())
    worker = _worker()
    with tempfile.TemporaryDirectory(prefix="femdca-") as folder:
        if isinstance(source, bytes):
            Path(folder, "in").write_bytes(source)
        else:
            Path(folder, "in").symlink_to(source.resolve())
        answer = None
        try:
            answer = worker.ask([folder, kind, memory])
        finally:
            if answer is None:
                _worker.cache_clear()
                worker.stop()
        if answer is None or "error" in answer:
            told = answer["error"].strip(" .!")[:200] if answer else "it crashed"
            fault = Damaged if not answer or _SIGNS_OF_DAMAGE.search(told) else Unreadable
            raise fault(f"VTK cannot read it ({told})")
        parts = enumerate(answer["parts"])
        return [_data_set(Path(folder, f"{k}.npz"), **part) for k, part in parts], answer["steps"]


def _data_set(file: Path, name: str | None, fields: list[Any]) -> DataSet:
    with np.load(file) as stored:
        arrays = {key: widened(values) for key, values in stored.items()}
    data: dict[str, Arrays] = {"point": {}, "cell": {}}
    for index, (centring, field) in enumerate(fields):
        data[centring][field] = arrays.pop(str(index))
    return DataSet(name, arrays, data["point"], data["cell"])


class _Worker:
    def __init__(self) -> None:
        # This end stays open here too: PETSc aborts on the signal that a pipe with no reader gives.
        self._ends = os.pipe()
        self.process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("vtk_worker.py")],
            stdin=self._ends[0],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves memory
            start_new_session=True,  # Ctrl-C is for femdca to handle
        )
        atexit.register(self.stop)
        if not self._line():
            self.stop()
            raise FemdcaError(
                "VTK's files need VTK, which did not load. Install it: pip install vtk"
            )

    def ask(self, request: object) -> Any:
        """None if it has died."""
        os.write(self._ends[1], json.dumps(request).encode() + b"\n")
        return json.loads(self._line() or "null")

    def stop(self) -> None:
        atexit.unregister(self.stop)
        with self.process:
            self.process.kill()
        for end in self._ends:
            os.close(end)

    def _line(self) -> bytes:
        assert self.process.stdout
        return self.process.stdout.readline()


@cache
def _worker() -> _Worker:
    """It stays for later files, since loading VTK takes longer than reading most."""
    return _Worker()
