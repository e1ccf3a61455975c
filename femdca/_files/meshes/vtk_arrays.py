"""The arrays of a VTK XML file: text, base64 or raw; inline or appended; compressed or not."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from femdca._errors import InputError
from femdca._files.meshes.numbers import Stream, parse_numbers
from femdca._files.meshes.raw import Damaged
from femdca._files.meshes.size import check_bytes
from femdca._files.meshes.xml_tree import parse_xml

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class ArrayReader:
    def __init__(self, data: bytes) -> None:
        self._appended, self._is_raw = memoryview(b""), False
        # Raw appended bytes are not XML, so they are cut off first.
        if start := _APPENDED.search(data):
            if b"</AppendedData>" not in data[-200:]:
                raise Damaged("the appended data never ends")
            self._appended, self._is_raw = memoryview(data)[start.end() :], b"raw" in start[1]
            data = data[: start.start()] + b"</VTKFile>"
        self.root = parse_xml(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self.root.get("header_type", "UInt32").lower())
        self._compressor = self.root.get("compressor")

    def named(self, parent: Element | None) -> dict[str, np.ndarray]:
        """The numeric arrays of `parent` by name."""
        arrays = [] if parent is None else parent.findall("DataArray")
        numeric = [array for array in arrays if array.get("type") not in ("String", "Bit")]
        return {array.get("Name", "unnamed"): self.read(array) for array in numeric}

    def read(self, array: Element) -> np.ndarray:
        """The values, with a column for each component."""
        dtype = np.dtype(array.attrib["type"].lower())
        text = "".join([array.text or "", *(inner.tail or "" for inner in array)])
        storage = array.get("format", "ascii")
        if storage == "ascii":
            values = parse_numbers(text, float if dtype.kind == "f" else int)
        else:
            if storage == "appended":
                data = self._decode(self._appended[int(array.attrib["offset"]) :], self._is_raw)
            else:
                data = self._decode(memoryview("".join(text.split()).encode()), is_raw=False)
            values = Stream(data, order=self._order).take(len(data) // dtype.itemsize, dtype)
        return values.reshape(-1, int(array.get("NumberOfComponents") or 1))

    def _decode(self, source: memoryview, is_raw: bool) -> bytes:
        def span(start: int, size: int) -> bytes:
            data = source[start : start + _stored(size, is_raw)]
            decoded = bytes(data) if is_raw else base64.b64decode(data)
            if len(decoded) < size:
                raise Damaged(f"an array announces {size:,} bytes and has {len(decoded):,}")
            return decoded[:size]

        def header(count: int) -> list[int]:
            return (
                Stream(span(0, count * width), order=self._order).take(count, self._header).tolist()
            )

        width = self._header.itemsize
        (first,) = header(1)
        if not self._compressor:
            # Some writers encode the header apart from the data, and then it ends in padding.
            if is_raw or source[_stored(width, is_raw) - 1] == ord("="):
                return span(_stored(width, is_raw), first)
            return span(0, width + first)[width:]
        if self._compressor not in _DECOMPRESSORS:
            raise InputError(f"{self._compressor} is not read. Save it with ZLib or LZMA instead.")
        blocks, size, last, *packed = header(3 + first)
        check_bytes(blocks * size)
        data = span(_stored((3 + blocks) * width, is_raw), sum(packed))
        parts, start = [], 0
        for length in packed:
            unpacker = _DECOMPRESSORS[self._compressor]()
            parts.append(unpacker.decompress(data[start : start + length], max(size, last) + 1))
            if not unpacker.eof:
                raise Damaged("a compressed block does not have the announced size")
            start += length
        return b"".join(parts)


def _stored(size: int, is_raw: bool) -> int:
    return size if is_raw else (size + 2) // 3 * 4
