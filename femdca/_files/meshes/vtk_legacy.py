"""Legacy VTK files, text or binary, of every version and data set."""

import math
import re
from urllib.parse import unquote

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError
from femdca._files.meshes import vtk_cells
from femdca._files.meshes.numbers import Stream, parse_numbers, whole
from femdca._files.meshes.raw import Damaged, RawMesh
from femdca._files.meshes.size import check_grid
from femdca._files.meshes.tags import add_tag_groups
from femdca._files.text import decode

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
# In the order in which their cell data is stored.
_POLYDATA = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")
_METADATA = re.compile(rb"\s*METADATA")


def parse_vtk_legacy(data: bytes) -> RawMesh:
    return _Parser(data).parse()


class _Parser:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = data.index(b"\n", data.index(b"\n") + 1)
        self.binary = self._words()[0].upper() == "BINARY"
        self.arrays: dict[str, np.ndarray] = {}
        self.cells: dict[str, tuple[Indices, Indices]] = {}
        self.attributes: dict[str, dict[str, np.ndarray]] = {"POINT_DATA": {}, "CELL_DATA": {}}
        # Where attributes go and how many rows they have, as the last heading said.
        self.target: dict[str, np.ndarray] = {}
        self.rows = 0

    def parse(self) -> RawMesh:
        while words := self._words():
            self._read(words[0].upper(), words[1:])
        raw = self._mesh()
        raw.point_data = self.attributes["POINT_DATA"]
        add_tag_groups(raw.blocks)
        return raw

    def _words(self) -> list[str]:
        if _METADATA.match(self.data, self.position):
            start = self.data.index(b"METADATA", self.position)
            self.position = next(_BLANK_LINE.finditer(self.data, start)).end()
        line = next(_LINE.finditer(self.data, self.position))
        self.position = line.end()
        return decode(line[1]).split()

    def _next_is(self, keyword: str) -> bool:
        return self.data[self.position : self.position + 80].lstrip().startswith(keyword.encode())

    def _take(self, count: int, type_name: str) -> np.ndarray:
        if type_name.lower() not in _TYPES:
            raise InputError(f"arrays of type '{type_name}' are not read. Save it as .vtu.")
        dtype = _TYPES[type_name.lower()]
        if self.binary:
            stream = Stream(self.data, self.position, ">")
            values = stream.take(count, dtype)
            self.position = stream.position
            return values
        end = self._end_of_words(count)
        text, self.position = self.data[self.position : end], end
        return Stream(parse_numbers(text, float if dtype[0] == "f" else int)).take(count, dtype)

    def _end_of_words(self, count: int) -> int:
        if count <= 0:
            return self.position
        window = 8 * count
        while True:
            text = np.frombuffer(self.data, np.uint8)[self.position : self.position + window]
            ends = np.flatnonzero((text[:-1] > 32) & (text[1:] <= 32))
            if len(ends) >= count:
                return self.position + int(ends[count - 1]) + 1
            if len(text) < window:
                return len(self.data)
            window *= 4

    def _read(self, keyword: str, words: list[str]) -> None:
        if keyword == "POINTS":
            self.arrays[keyword] = self._take(3 * int(words[0]), words[1]).reshape(-1, 3)
        elif keyword == "CELL_TYPES":
            self.arrays[keyword] = self._take(int(words[0]), "int")
        elif keyword.endswith("_COORDINATES"):
            self.arrays[keyword] = self._take(int(words[0]), words[1])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self.arrays[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, dtype=float)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            self.cells[keyword] = self._cell_list(int(words[0]), int(words[1]))
        elif keyword in self.attributes:
            self.target, self.rows = self.attributes[keyword], int(words[0])
        elif keyword != "DATASET":
            self._attribute(keyword, words)

    def _cell_list(self, count: int, size: int) -> tuple[Indices, Indices]:
        if self._next_is("OFFSETS"):
            offsets = self._take(count, self._words()[1])
            return whole(offsets), whole(self._take(size, self._words()[1]))
        values = self._take(size, "int")
        if (
            size == count * (int(values[:1].sum()) + 1)
            and (values[:: size // count] == values[0]).all()
        ):
            heads = np.arange(count) * (size // count)
        else:
            listed, starts = values.tolist(), [0]
            while starts[-1] < size and listed[starts[-1]] >= 0:
                starts.append(starts[-1] + listed[starts[-1]] + 1)
            if starts.pop() != size or len(starts) != count:
                raise Damaged("the list of cells does not agree with its header")
            heads = np.array(starts, dtype=np.int64)
        return np.append(heads - np.arange(count), size - count), np.delete(values, heads)

    def _attribute(self, keyword: str, words: list[str]) -> None:
        colour = "unsigned_char" if self.binary else "float"
        if keyword == "FIELD":
            for _ in range(int(words[1])):
                name, components, rows, type_name = self._words()
                self._store(name, int(rows), int(components), type_name)
        elif keyword == "SCALARS":
            if self._next_is("LOOKUP_TABLE"):
                self._words()
            self._store(words[0], self.rows, int(words[2]) if words[2:] else 1, words[1])
        elif keyword in _COMPONENTS:
            self._store(words[0], self.rows, _COMPONENTS[keyword], words[1])
        elif keyword == "TEXTURE_COORDINATES":
            self._store(words[0], self.rows, int(words[1]), words[2])
        elif keyword == "COLOR_SCALARS":
            self._take(self.rows * int(words[1]), colour)
        elif keyword == "LOOKUP_TABLE":
            self._take(4 * int(words[1]), colour)
        else:
            raise Damaged(f"expected a keyword but found {keyword[:30]!r}")

    def _store(self, name: str, rows: int, components: int, type_name: str) -> None:
        if type_name.lower() == "string":
            for _ in range(rows * components):
                self._skip_string()
            return
        values = self._take(rows * components, type_name)
        if rows == self.rows:
            self.target[unquote(name)] = values.reshape(rows, components)

    def _skip_string(self) -> None:
        if not self.binary:
            self.position = self.data.index(b"\n", self.position) + 1
            return
        # The top two bits of a string's length say how many bytes the length takes.
        width = 8 >> (self.data[self.position] >> 6)
        length = int.from_bytes(self.data[self.position : self.position + width])
        self.position += width + length % 2 ** (8 * width - 2)

    def _mesh(self) -> RawMesh:
        arrays, cell_data = self.arrays, self.attributes["CELL_DATA"]
        if "DIMENSIONS" in arrays:
            counts = whole(arrays["DIMENSIONS"]).tolist()
            check_grid(math.prod(counts))
            if "POINTS" in arrays:
                return vtk_cells.structured(arrays["POINTS"], counts, cell_data)
            if "X_COORDINATES" in arrays:
                axes = [arrays[f"{axis}_COORDINATES"] for axis in "XYZ"]
            else:
                spans = zip(arrays["ORIGIN"], arrays["SPACING"], counts, strict=True)
                axes = [origin + step * np.arange(count) for origin, step, count in spans]
            return vtk_cells.structured(vtk_cells.grid_points(axes), counts, cell_data)
        if "CELLS" in self.cells:
            lists = arrays["CELL_TYPES"], *self.cells["CELLS"]
        else:
            parts = [
                (kind, *self.cells[key]) for key, kind in _POLYDATA.items() if key in self.cells
            ]
            lists = vtk_cells.polydata_lists(parts)
        return vtk_cells.unstructured(arrays["POINTS"], *lists, cell_data)
