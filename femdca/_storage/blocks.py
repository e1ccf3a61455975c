"""Files of a text header and raw arrays, to which every rank writes its own share.

Each array is preceded by its length in bytes as a little-endian uint64: VTK's appended format.
"""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from femdca._errors import OutputError
from femdca._parallel import collective

_PREFIX = 8


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the operating system as one of writing `path`."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        raise OutputError(
            f"cannot write '{path}': {error.strerror or error}. "
            f"{'Free some space' if full else 'Check the path and its permissions'} or choose "
            "another folder; what was there before is unchanged."
        ) from error


def write(
    comm: MPI.Comm,
    path: Path,
    arrays: Sequence[NDArray[Any]],
    header: Callable[[list[int]], str],
    footer: str = "",
) -> None:
    """Join the ranks' `arrays` in rank order. `header` gets each one's offset after the header."""
    shares = np.array(comm.allgather([array.nbytes for array in arrays]), dtype=np.int64)
    sizes, before = shares.sum(axis=0), shares[: comm.rank].sum(axis=0)
    offsets = np.concatenate([[0], np.cumsum(sizes + _PREFIX)]).astype(int).tolist()
    head = comm.bcast(header(offsets[:-1]).encode())
    with collective(comm), writing(path):
        if comm.rank == 0:
            with path.open("wb") as file:
                file.write(head)
                for offset, size in zip(offsets, sizes, strict=False):
                    file.seek(len(head) + offset)
                    file.write(int(size).to_bytes(_PREFIX, "little"))
                file.seek(len(head) + offsets[-1])
                file.write(footer.encode())
    with collective(comm), writing(path), path.open("r+b") as file:
        for array, offset, skip in zip(arrays, offsets, before, strict=False):
            file.seek(len(head) + offset + _PREFIX + int(skip))
            file.write(np.ascontiguousarray(array).ravel().data)
        file.flush()
        os.fsync(file.fileno())


def read(path: Path, start: int, dtypes: Sequence[Any]) -> list[NDArray[Any]]:
    """The arrays from byte `start` on, mapped and not loaded; ValueError if the file ends early."""
    data, arrays = np.memmap(path, mode="r").view(np.ndarray), []
    for dtype in dtypes:
        size = int.from_bytes(data[start : start + _PREFIX].tobytes(), "little")
        start += _PREFIX + size
        if start > len(data):
            raise ValueError("it ends early")
        arrays.append(data[start - size : start].view(dtype))
    return arrays
