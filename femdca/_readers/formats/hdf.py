"""HDF5 files, with errors that a user can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from femdca._readers.formats.numbers import widened
from femdca._readers.memory import check_bytes
from femdca._readers.raw_mesh import Damaged, Unreadable

SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def opened(source: Path | bytes) -> Iterator[Any]:
    import h5py

    name = f"'{source}'" if isinstance(source, Path) else "it"
    try:
        file = h5py.File(source if isinstance(source, Path) else BytesIO(source), locking=False)
    except (OSError, RuntimeError) as error:
        fault = Damaged if "truncated" in str(error) else Unreadable
        raise fault(f"{name} cannot be opened as HDF5 ({error})") from None
    with file:
        try:
            yield file
        except (OSError, RuntimeError) as error:
            raise Unreadable(f"the HDF5 data of {name} cannot be read ({error})") from None


def values(dataset: Any, part: tuple[slice, ...] = ()) -> np.ndarray:
    """As doubles or as 64-bit integers."""
    sizes = [len(range(*each.indices(n))) for each, n in zip(part, dataset.shape, strict=False)]
    check_bytes(8 * int(np.prod(sizes, dtype=float)) if part else dataset.nbytes)
    if dataset.size and not (dataset.id.get_storage_size() or dataset.is_virtual):
        raise Damaged(f"its HDF5 data '{dataset.name}' was never written")
    return widened(dataset[part])
