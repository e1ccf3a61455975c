"""XDMF, with its data inline, in HDF5 or in binary files.

meshio reads only a single grid, and DOLFINx only its own layout without compression.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError, suggest
from femdca._readers.formats import hdf, vtk_cells
from femdca._readers.formats.numbers import Stream, parse_numbers, whole
from femdca._readers.formats.xml_tree import child, parse_xml
from femdca._readers.raw_mesh import Block, Damaged, RawMesh, Unreadable, joined
from femdca._readers.text import read_bytes

_SHAPES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge": ("interval", 2),
    "triangle": ("triangle", 3),
    "tri": ("triangle", 3),
    "quadrilateral": ("quadrilateral", 4),
    "quad": ("quadrilateral", 4),
    "tetrahedron": ("tetrahedron", 4),
    "tet": ("tetrahedron", 4),
    "hexahedron": ("hexahedron", 8),
    "hex": ("hexahedron", 8),
    "wedge": ("prism", 6),
    "pyramid": ("pyramid", 5),
}
# In a mixed topology: the VTK type and the node count of each code; 0 if the count is listed.
_MIXED = {1: (2, 0), 2: (4, 0), 3: (7, 0), 4: (5, 3), 5: (9, 4), 6: (10, 4), 7: (14, 5)}
_MIXED |= {8: (13, 6), 9: (12, 8), 34: (21, 3), 35: (28, 9), 36: (22, 6), 37: (23, 8)}
_MIXED |= {38: (24, 10), 39: (27, 13), 40: (26, 15), 41: (32, 18), 48: (25, 20), 50: (29, 27)}
_GRID_NAME = re.compile(r"""Grid\[@Name=['"]([^'"]*)['"]\]""")


def parse_xdmf(data: bytes, path: Path, points: np.ndarray | None = None) -> RawMesh:
    """`points` stands in for the geometry of a file that holds only tags."""
    return _Parser(child(parse_xml(data), "Domain"), path, points).parse()


def timed_grids(
    data: bytes, path: Path, field: str
) -> list[tuple[str | float | None, Callable[[], RawMesh]]]:
    """For each step of the series that hold `field`: its time, and what reads that field alone."""
    parser = _Parser(child(parse_xml(data), "Domain"), path, None, field)
    return [(time, partial(parser.step, grid)) for time, grid in parser.timed(parser.domain)]


class _Parser:
    def __init__(
        self, domain: Element, path: Path, points: np.ndarray | None, only: str | None = None
    ) -> None:
        self.domain = domain
        self.path = path
        self.borrowed_points = points
        self.only = only
        self.steps: dict[str, int] = {}
        # The steps of a series mostly share their topology and geometry.
        self._last_read: dict[str, tuple[Element, np.ndarray]] = {}

    def parse(self) -> RawMesh:
        return self._merged(self._grids(self.domain), self.domain)

    def step(self, grid: Element) -> RawMesh:
        return self._merged(self._grids(grid) if _has_grids(grid) else iter([grid]), grid)

    def timed(self, parent: Element) -> Iterator[tuple[str | float | None, Element]]:
        grids = parent.findall("Grid")
        if not _is_series(parent):
            for grid in grids:
                yield from self.timed(grid)
        elif any(_name(attribute) == self.only for attribute in parent.iter("Attribute")):
            yield from zip(self._times(parent, grids), grids, strict=True)

    def _times(self, parent: Element, grids: list[Element]) -> list[Any]:
        """Each grid gives its own, unless their collection lists them all."""
        clock = parent.find("Time[DataItem]")
        if clock is None:
            own = (grid.find(".//Time[@Value]") for grid in grids)
            return [None if time is None else time.get("Value") for time in own]
        times = self._array(child(clock, "DataItem")).ravel()
        kind = clock.get("TimeType", clock.get("Type", "List")).lower()
        if kind == "hyperslab":
            times = times[0] + times[1] * np.arange(min(times[2], len(grids) + 1))
        if kind not in ("list", "hyperslab") or len(times) != len(grids):
            raise InputError(
                f"it has {len(grids)} steps, and does not list as many times. Give each step a "
                '<Time Value="..."/>.'
            )
        return times.tolist()

    def _merged(self, grids: Iterator[Element], parent: Element) -> RawMesh:
        meshes: list[RawMesh] = []
        for grid in grids:
            raw = self._grid(grid)
            same = (m for m in meshes if np.array_equal(m.points, raw.points, equal_nan=True))
            if (known := next(same, None)) is None:
                meshes.append(raw)
            else:
                _add(known, raw)
        if len(meshes) > 1 and not any(map(_is_split, parent.iter("Grid"))):
            raise InputError(f"it holds {len(meshes)} different meshes. Save each in its own file.")
        raw = joined(meshes)
        raw.steps = self.steps
        return raw

    def _grids(self, parent: Element) -> Iterator[Element]:
        """The grids that hold data; of a time series, those where a field first appears."""
        grids = parent.findall("Grid")
        if _is_series(parent):
            seen: Counter[str] = Counter()
            series, grids = grids, grids[:1]
            for grid in series:
                names = set(map(_name, grid.iter("Attribute")))
                if seen and not names <= seen.keys():
                    grids.append(grid)
                seen.update(names)
            self.steps |= {name: count for name, count in seen.items() if count > 1}
        for grid in grids:
            yield from self._grids(grid) if _has_grids(grid) else [grid]

    def _part(self, grid: Element, tag: str) -> Element | None:
        """A grid's own topology or geometry, or the one that it includes or refers to."""
        own = grid.find(tag)
        if own is not None and len(own):
            return own
        links = [link.get("xpointer", "") for link in grid.findall("{*}include")]
        names = _GRID_NAME.findall(" ".join([*links, "" if own is None else own.text or ""]))
        named = (other for other in self.domain.iter("Grid") if other.get("Name") in names)
        places = chain(named if names else [], [self.domain])
        return next((part for place in places for part in place.iter(tag) if len(part)), None)

    def _shared(self, part: Element, read: Callable[[Element], np.ndarray]) -> np.ndarray:
        last = self._last_read.get(part.tag)
        if last is None or last[0] is not part:
            last = self._last_read[part.tag] = part, read(part)
        return last[1]

    def _grid(self, grid: Element) -> RawMesh:
        topology, geometry = self._part(grid, "Topology"), self._part(grid, "Geometry")
        points = self.borrowed_points if geometry is None else self._shared(geometry, self._points)
        if topology is None or points is None:
            raise InputError(
                "it has no mesh of its own. If it holds facet tags, give it as `facets`; "
                "otherwise write the mesh into the same file."
            )
        data: dict[str, dict[str, np.ndarray]] = {"node": {}, "cell": {}}
        attributes = [a for a in grid.findall("Attribute") if self.only in (None, _name(a))]
        for attribute in attributes:
            centre = attribute.get("Center", "Node").lower()
            if centre in data and attribute.get("ItemType") != "FiniteElementFunction":
                values = self._array(child(attribute, "DataItem"))
                data[centre][_name(attribute)] = values
        raw = self._cells(topology, points, data["cell"])
        raw.point_data = {name: _rows(v, len(points)) for name, v in data["node"].items()}
        for attribute in attributes:
            if attribute.get("ItemType") == "FiniteElementFunction":
                self._add_checkpoint(raw, attribute)
        return raw

    def _add_checkpoint(self, raw: RawMesh, attribute: Element) -> None:
        """A function as legacy DOLFIN's write_checkpoint stores it, cell by cell."""
        name, block = _name(attribute), raw.blocks[0]
        element = attribute.get("ElementFamily"), attribute.get("ElementDegree")
        if element not in (("CG", "1"), ("DG", "0")) or not block.kind.is_affine:
            raw.unread[name] = (
                f"is a DOLFIN checkpoint in {''.join(map(str, element))}, and only CG1 and DG0 on "
                "simplices are read. Save it with XDMFFile.write."
            )
            return
        dofs, values, _, cells = (self._array(item).ravel() for item in attribute.iter("DataItem"))
        by_cell = values[whole(dofs)].reshape(len(cells), -1)
        if element[0] == "DG":
            block.data[name] = by_cell
        else:
            at_corners = by_cell.reshape(len(cells), -1, block.nodes.shape[1]).transpose(0, 2, 1)
            raw.point_data[name] = np.zeros((len(raw.points), at_corners.shape[2]))
            raw.point_data[name][block.nodes] = at_corners

    def _points(self, geometry: Element) -> np.ndarray:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._array(item).ravel() for item in geometry.findall("DataItem")]
        if layout in ("X", "XY", "XYZ"):
            return arrays[0].reshape(-1, len(layout))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack(arrays)
        raise InputError(f"XDMF geometry of type {layout} is not read. Save it as .vtu.")

    def _cells(self, topology: Element, points: np.ndarray, data: dict[str, np.ndarray]) -> RawMesh:
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        word, _, suffix = name.partition("_")
        if word not in (*_SHAPES, "mixed", "polygon"):
            raise InputError(f"XDMF topology of type '{name}' is not read. Save it as .vtu.")
        table = self._shared(topology, lambda part: whole(self._array(child(part, "DataItem"))))
        if word == "mixed":
            lists = _mixed_lists(table.ravel().tolist())
            data = {name: _rows(values, len(lists[0])) for name, values in data.items()}
            return vtk_cells.unstructured(points, *lists, data)
        shape, width = _SHAPES.get(word, ("polygon", 0))
        width = int(suffix or topology.get("NodesPerElement") or width)
        if word == "polygon":
            shape = {3: "triangle", 4: "quadrilateral"}.get(width, shape)
        nodes = table if table.ndim == 2 and table.shape[1] > 1 else table.reshape(-1, width)
        if len(nodes) != int(topology.get("NumberOfElements", len(nodes))):
            raise Unreadable(
                f"{topology.get('NumberOfElements')} cells are announced, not {len(nodes)}"
            )
        data = {name: _rows(values, len(nodes)) for name, values in data.items()}
        nodes = nodes - int(topology.get("BaseOffset", 0))
        if name in ("polyline", "polyvertex"):
            number = vtk_cells.POLY_LINE if name == "polyline" else vtk_cells.POLY_VERTEX
            types, offsets = np.full(len(nodes), number), nodes.shape[1] * np.arange(len(nodes) + 1)
            return vtk_cells.unstructured(points, types, offsets, nodes.ravel(), data)
        block = vtk_cells.vtk_block(shape, nodes)
        block.data = data
        return RawMesh(points, [block])

    def _array(self, item: Element) -> np.ndarray:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            target = (text if reference == "XML" else reference).removeprefix("/Xdmf/Domain/")
            item = child(self.domain, target)
            text = (item.text or "").strip()
        layout = item.get("ItemType", item.get("Type", "Uniform"))
        shape = [int(word) for word in item.get("Dimensions", "-1").split()]
        if layout.lower() == "hyperslab":
            selection, source = map(self._array, item.findall("DataItem"))
            return source[_slices(*whole(selection).reshape(3, -1))].reshape(shape)
        if layout.lower() in ("function", "coordinates", "collection", "tree"):
            raise InputError(f"XDMF data of type {layout} is not read. Save it as .vtu.")
        # DOLFINx declares no type for tags, even where it writes them as text.
        default = "int" if re.fullmatch(r"[\d\s-]+", text) else "float"
        number = item.get("NumberType", item.get("DataType", default)).lower()
        letter = "f" if number == "float" else "u" if number.startswith("u") else "i"
        storage = item.get("Format", "XML").upper()
        if storage == "HDF":
            values = self._hdf(text)
        elif storage == "BINARY":
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            stream = Stream(read_bytes(self._beside(text)), int(item.get("Seek", 0)), order)
            size = 1 if "char" in number else int(item.get("Precision", 4))
            values = stream.take(math.prod(shape), f"{letter}{size}")
        else:
            values = parse_numbers(text, float if letter == "f" else int)
        if shape != [-1] and values.size != (size := math.prod(shape)):
            fault = Damaged if values.size < size else Unreadable
            raise fault(f"an array announces {size:,} values and has {values.size:,}")
        return values.reshape(shape)

    def _beside(self, name: str) -> Path:
        """A data file, also when it has moved or been renamed together with the XDMF file."""
        written = Path(name.replace("\\", "/"))
        places = self.path.parent / written, self.path.parent / written.name
        for place in *places, self.path.with_suffix(written.suffix):
            if place.is_file():
                return place
        raise InputError(f"its data file '{places[0]}' is missing. Copy the two files together.")

    def _hdf(self, reference: str) -> np.ndarray:
        """FILE:DATASET, perhaps followed by |START:STRIDE:COUNT:SHAPE."""
        reference, _, selection = reference.partition("|")
        name, _, key = reference.rpartition(":/" if ":/" in reference else ":")
        place = self._beside(name)
        rows = [parse_numbers(row, int) for row in selection.split(":")[:3]]
        with hdf.opened(place) as file:
            if key not in file:
                raise InputError(f"'{place}' has no '{key}'. {suggest(key, file)}")
            return hdf.values(file[key], _slices(*rows) if selection else ())


def _name(attribute: Element) -> str:
    return attribute.get("Name", "unnamed")


def _has_grids(grid: Element) -> bool:
    return grid.find("Grid") is not None


def _is_series(parent: Element) -> bool:
    times = {time.get("Value") for time in parent.findall("Grid/Time")}
    return parent.get("CollectionType", "").lower() == "temporal" or len(times) > 1


def _is_split(grid: Element) -> bool:
    """Whether its grids are parts of one mesh. A collection is spatial unless it says otherwise."""
    is_spatial = grid.get("CollectionType", "spatial").lower() == "spatial"
    return is_spatial and _has_grids(grid)


def _slices(starts: Indices, strides: Indices, counts: Indices) -> tuple[slice, ...]:
    ends = starts + strides * (counts - 1) + 1
    return tuple(map(slice, starts.tolist(), ends.tolist(), strides.tolist()))


def _rows(values: np.ndarray, count: int) -> np.ndarray:
    is_table = values.ndim > 1
    if (is_table and len(values) != count) or values.size % max(count, 1):
        raise Unreadable(f"an attribute has {len(values):,} rows instead of {count:,}")
    return values.reshape(count, values.size // max(count, 1))


def _add(mesh: RawMesh, more: RawMesh) -> None:
    """Add a grid on the same points; its cells are often the mesh's own again."""
    used = np.concatenate([block.nodes.ravel() for block in more.blocks])
    for name, values in more.point_data.items():
        # Its values are good only on its own cells.
        mesh.point_data[name] = mesh.point_data.get(name, values).astype(float)
        mesh.point_data[name][used] = values[used]
    mesh.unread |= more.unread
    for block in more.blocks:
        twins: Iterator[Block] = (b for b in mesh.blocks if b.kind == block.kind)
        twin = next((b for b in twins if np.array_equal(b.nodes, block.nodes)), None)
        if twin is None:
            mesh.blocks.append(block)
        else:
            twin.data |= block.data


def _mixed_lists(values: list[int]) -> tuple[Indices, Indices, Indices]:
    types, offsets, nodes, position = [], [0], [], 0
    while position < len(values):
        if values[position] not in _MIXED:
            raise InputError(f"XDMF cell type {values[position]} is not read. Use tetrahedra.")
        number, count = _MIXED[values[position]]
        position += 1
        if not count:
            count, position = max(values[position], 0), position + 1
        types.append(number)
        offsets.append(offsets[-1] + count)
        nodes += values[position : position + count]
        position += count
    return np.array(types, dtype=int), np.array(offsets), np.array(nodes, dtype=int)
