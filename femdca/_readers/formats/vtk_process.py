"""Runs VTK's readers in a process of their own, because a damaged file can crash them."""

import atexit
import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from femdca._errors import FemdcaError
from femdca._readers.memory import node_memory
from femdca._readers.raw_mesh import Damaged

type Arrays = dict[str, np.ndarray]
_OWN_BYTES = 400_000_000
_MOST_UNPACKED = 1_000  # for each byte; no real mesh packs tighter


def read(data: bytes, kind: str, points: int) -> tuple[Arrays, Arrays, Arrays]:
    """The mesh's arrays, the point data and the cell data.

    `kind` is "legacy" or an XML type, and `points` is the size of a grid that stores none.
    """
    memory = min(_OWN_BYTES + _MOST_UNPACKED * len(data) + 200 * points, node_memory())
    worker = _worker()
    assert worker.stdin and worker.stdout
    with tempfile.TemporaryDirectory(prefix="femdca-") as folder:
        Path(folder, "in").write_bytes(data)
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
            raise Damaged(f"VTK cannot read it ({told})")
        with np.load(Path(folder, "out.npz")) as stored:
            arrays = {name: _widened(values) for name, values in stored.items()}
    fields: dict[str, Arrays] = {"point": {}, "cell": {}}
    for index, (centring, name) in enumerate(answer["fields"]):
        fields[centring][name] = arrays.pop(str(index))
    return arrays, fields["point"], fields["cell"]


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
