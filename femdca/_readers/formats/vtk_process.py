"""Runs VTK's readers in a process of their own, because a damaged file can crash them."""

import atexit
import json
import os
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femdca._errors import FemdcaError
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
    assert worker.stdin and worker.stdout
    with tempfile.TemporaryDirectory(prefix="femdca-") as folder:
        if isinstance(source, bytes):
            Path(folder, "in").write_bytes(source)
        else:
            Path(folder, "in").symlink_to(source.resolve())
        answer = None
        try:
            with suppress(BrokenPipeError):
                print(json.dumps([folder, kind, memory]), file=worker.stdin, flush=True)
                answer = json.loads(worker.stdout.readline() or "null")
        finally:
            if answer is None:
                _stop(worker)
        if answer is None or "error" in answer:
            told = answer["error"].strip(" .!")[:200] if answer else "it crashed"
            fault = Damaged if not answer or _SIGNS_OF_DAMAGE.search(told) else Unreadable
            raise fault(f"VTK cannot read it ({told})")
        parts = enumerate(answer["parts"])
        return [_data_set(Path(folder, f"{k}.npz"), **part) for k, part in parts], answer["steps"]


def _data_set(file: Path, name: str | None, fields: list[Any]) -> DataSet:
    with np.load(file) as stored:
        arrays = {key: _widened(values) for key, values in stored.items()}
    data: dict[str, Arrays] = {"point": {}, "cell": {}}
    for index, (centring, field) in enumerate(fields):
        data[centring][field] = arrays.pop(str(index))
    return DataSet(name, arrays, data["point"], data["cell"])


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)


@cache
def _worker() -> subprocess.Popen[str]:
    """It stays for later files, since loading VTK takes longer than reading most."""
    worker = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("vtk_worker.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves memory
        start_new_session=True,  # Ctrl-C is for femdca to handle
    )
    atexit.register(_stop, worker)
    if not (worker.stdout and worker.stdout.readline()):
        raise FemdcaError("VTK's files need VTK, which did not load. Install it: pip install vtk")
    return worker


def _stop(worker: subprocess.Popen[str]) -> None:
    _worker.cache_clear()
    with suppress(BrokenPipeError), worker:
        worker.kill()
