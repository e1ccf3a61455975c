"""Files of a text header and raw arrays, to which every rank adds its own share.

Each array is preceded by its length in bytes as a little-endian uint64: VTK's appended format.
Rank 0 alone writes, because NFS may lose neighbouring bytes that come from several machines.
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
_CHUNK = 2**24  # bytes in a message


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
    offsets = np.concatenate([[0], np.cumsum(shares.sum(axis=0) + _PREFIX)]).astype(int).tolist()
    # Its own communicator keeps the user's messages apart.
    pieces = _pieces(comm.Dup(), arrays, shares)
    with collective(comm), writing(path):
        try:
            if comm.rank == 0:
                with path.open("wb") as file:
                    file.write(header(offsets[:-1]).encode())
                    file.writelines(pieces)
                    file.write(footer.encode())
                    file.flush()
                    os.fsync(file.fileno())
        finally:
            # The other ranks send here, and rank 0 takes what is left if it has failed.
            for _ in pieces:
                pass


def _pieces(comm: MPI.Comm, arrays: Sequence[NDArray[Any]], shares: NDArray[Any]) -> Iterator[Any]:
    """On rank 0, the bytes of all arrays with their lengths. Frees the communicator."""
    for array, sizes in zip(arrays, shares.T.tolist(), strict=True):
        own = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        if comm.rank:
            for first in range(0, len(own), _CHUNK):
                comm.Ssend(own[first : first + _CHUNK], 0)
            continue
        yield sum(sizes).to_bytes(_PREFIX, "little")
        yield own
        for rank, size in enumerate(sizes[1:], 1):
            for first in range(0, size, _CHUNK):
                comm.Recv(piece := np.empty(min(_CHUNK, size - first), dtype=np.uint8), rank)
                yield piece
    comm.Free()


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
