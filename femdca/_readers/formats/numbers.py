"""Streams of numbers, as text or binary, that never believe a count before seeing the data."""

import re
import warnings
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from femdca._arrays import Indices
from femdca._readers.raw_mesh import Damaged, Unreadable

_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")


def parse_numbers(text: bytes | str, dtype: DTypeLike = np.float64) -> np.ndarray:
    """All the numbers in `text`, which white space separates."""
    data = text.encode() if isinstance(text, str) else text
    if not data or data.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        # Older NumPy only warns of a bad word, and returns what came before it.
        warnings.simplefilter("error", DeprecationWarning)
        with suppress(ValueError, DeprecationWarning):
            return np.fromstring(data, dtype, sep=" ")
        with suppress(ValueError, DeprecationWarning):
            values = np.fromstring(data.translate(_FORTRAN_EXPONENT), sep=" ")
            return whole(values) if np.dtype(dtype).kind in "iu" else values
    word = re.search(rb"\S{0,20}[^\s\d.eE+-]\S{0,20}", data)
    found = f" but found {word[0].decode('latin-1')!r}" if word else ""
    raise Unreadable(f"expected a number{found}")


def whole(values: np.ndarray) -> Indices:
    """`values` as integers, which they must be."""
    if values.dtype.kind == "f":
        wrong = ~(np.abs(values) < 2.0**62) | (values != np.rint(values))
        if wrong.any():
            raise Unreadable(f"expected a whole number but found {values[wrong][0]}")
    return values.astype(np.int64, copy=False)


def widened(values: np.ndarray) -> np.ndarray:
    """As doubles or as 64-bit integers."""
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)


class Stream:
    """Reads on through binary data, or through numbers already parsed from text."""

    def __init__(self, source: bytes | np.ndarray, position: int = 0, order: str = "<") -> None:
        self.source = source
        self.position = position
        self.order = order

    def take(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """The next `count` values; `dtype` is what a binary file stores them as."""
        stored = self._stored(dtype)
        values = self.rest(stored)
        self._advance(count, len(values), stored.itemsize)
        values = values[:count]
        return values.astype(np.float64, copy=False) if stored.kind == "f" else whole(values)

    def one(self, dtype: DTypeLike) -> int:
        return int(self.take(1, dtype)[0])

    def rest(self, dtype: DTypeLike) -> np.ndarray:
        """A view of all that is left, without moving on."""
        if isinstance(self.source, np.ndarray):
            return self.source[self.position :]
        stored = self._stored(dtype)
        count = (len(self.source) - self.position) // stored.itemsize
        return np.frombuffer(self.source, stored, count, self.position)

    def records(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """`count` rows made of (type, width) columns, as one table for each column."""
        if isinstance(self.source, np.ndarray):
            ends = np.cumsum([width for _, width in columns]).tolist()
            table = self.take(count * ends[-1], "f8").reshape(count, ends[-1])
            parts = np.split(table, ends[:-1], axis=1)
        else:
            row = np.dtype([("", dtype, (width,)) for dtype, width in columns])
            table = self.rest(row)
            self._advance(count, len(table), row.itemsize)
            parts = [table[name][:count] for name in row.names or ()]
        return [
            part.astype(np.float64) if dtype[0] == "f" else whole(part)
            for part, (dtype, _) in zip(parts, columns, strict=True)
        ]

    def _stored(self, dtype: DTypeLike) -> np.dtype:
        return np.dtype(dtype).newbyteorder(">" if self.order == ">" else "<")

    def _advance(self, count: int, available: int, size: int) -> None:
        if not 0 <= count <= available:
            raise Damaged(f"a header announces {count:,} values where {available:,} are left")
        self.position += count * (size if isinstance(self.source, bytes) else 1)
