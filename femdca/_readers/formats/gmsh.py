"""Gmsh's MSH 2, 4.0 and 4.1, as text or binary.

meshio loses overlapping groups and misreads 4.0, and the Gmsh library runs a file as a script.
"""

import re
from collections.abc import Callable

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._readers.formats.gmsh_elements import element_type
from femdca._readers.formats.numbers import Stream, parse_numbers
from femdca._readers.raw_mesh import Block, Damaged, Label, Numbering, RawMesh, rows_by_value
from femdca._readers.text import decode

_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+([48])[ \t\r]*\n")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?[ \t]*$', re.MULTILINE)
_ENTITY_WORDS = ("Point", "Curve", "Surface", "Volume")


def parse_gmsh(data: bytes) -> RawMesh:
    header = _HEADER.search(data)
    if header is None:
        raise InputError(
            "there is no complete $MeshFormat section. Export the mesh from Gmsh as MSH 4.1."
        )
    return _Parser(data, header).parse()


class _Parser:
    def __init__(self, data: bytes, header: re.Match[bytes]) -> None:
        self.data = data
        self.start = header.end()
        self.version = float(header[1])
        self.binary = header[2] == b"1"
        self.size = f"u{int(header[3])}"
        self.order = ">" if data.startswith(b"\0\0\0\1", self.start) else "<"
        self.names: dict[tuple[int, int], str] = {}
        self.physicals: dict[tuple[int, int], list[int]] = {}
        self.notes: list[str] = []
        # Of a partitioned mesh: how many there are, and those of each entity.
        self.partition_count = 0
        self.partitions: dict[tuple[int, int], list[int]] = {}
        self.ghosts: set[int] = set()  # entities that repeat cells of other partitions
        self.present: dict[int, set[int]] = {dim: set() for dim in range(4)}
        self.node_ids: list[Indices] = []
        self.points: list[Floats] = []
        # Element type, node ids, and the rows that belong to each physical group.
        self.elements: list[tuple[int, Indices, dict[int, Indices]]] = []

    def parse(self) -> RawMesh:
        if not (2 <= self.version < 3 or self.version in (4.0, 4.1)):
            raise InputError(f"MSH version {self.version:g} is unknown. Export it as MSH 4.1.")
        position = self._end_of("MeshFormat", self.start)
        while section := _SECTION.search(self.data, position):
            position = self._read_section(section[1].decode(), section.end())
        if not self.points or not self.elements:
            raise InputError(
                f"it holds no {'elements' if self.points else 'nodes'}: it is cut short, or was "
                "saved before meshing. Mesh the geometry and export it again."
            )
        numbering = Numbering(np.concatenate(self.node_ids))
        blocks = []
        for number, ids, members in self.elements:
            kind, columns = element_type(number)
            groups = {
                Label(self.names.get((kind.dim, tag)), tag): rows for tag, rows in members.items()
            }
            blocks.append(Block(kind, numbering[ids[:, columns]], groups))
        raw = RawMesh(np.concatenate(self.points), blocks)
        self._require_domain(raw)
        raw.notes = self.notes
        # MSH 2 does not count the partitions, and none is ever made alone.
        held = len(self.present[raw.dim])
        if 0 < held < (self.partition_count or 2):
            raw.notes.append(
                f"The mesh file holds {held} of {self.partition_count or 'several'} partitions, so "
                "the cuts to the others count as a boundary. For the whole mesh, save it with "
                "Mesh.PartitionSplitMeshFiles = 0."
            )
        return raw

    def _end_of(self, name: str, start: int) -> int:
        end = self.data.find(f"$End{name}".encode(), start)
        if end < 0:
            raise Damaged(f"the section ${name} never ends")
        return end + len(f"$End{name}")

    def _read_section(self, name: str, start: int) -> int:
        old = self.version < 4
        readers: dict[str, Callable[[Stream], None]] = {
            "Entities": self._entities,
            "PartitionedEntities": self._partitioned_entities,
            "Nodes": self._nodes_2 if old else self._nodes_4,
            "ParametricNodes": self._parametric_nodes_2,
            "Elements": self._elements_2 if old else self._elements_4,
        }
        end = self._end_of(name, start)
        stop = end - len(f"$End{name}")
        if name == "PhysicalNames":
            for dim, tag, text in _NAME.findall(decode(self.data[start:stop])):
                if text:
                    self.names[int(dim), int(tag)] = text
        elif name == "Periodic" and self._links_any(self.data[start:stop]):
            self.notes.append(
                "The mesh file's $Periodic section is ignored: the sides that it pairs are "
                "ordinary boundaries. Give each a condition, or mesh the whole body."
            )
        elif name in readers:
            body = self.data[start:stop]
            if self.binary:
                stream = Stream(body, order=self.order)
            else:
                stream = Stream(parse_numbers(body, np.int64 if name == "Elements" else float))
            readers[name](stream)
            surplus = body[stream.position :].strip() if self.binary else stream.rest("f8")
            if len(surplus):
                raise Damaged(f"the section ${name} holds more than its header announces")
        return end

    @staticmethod
    def _links_any(body: bytes) -> bool:
        """Whether its count, as text or binary, is not zero."""
        return bool(body.strip(b"0\0 \t\r\n"))

    def _list(self, stream: Stream) -> list[int]:
        return stream.take(stream.one(self.size), "i4").tolist()

    def _entities(self, stream: Stream, partitioned: bool = False) -> None:
        for dim, count in enumerate(stream.take(4, self.size).tolist()):
            for _ in range(count):
                tag, parent_dim = stream.one("i4"), dim
                if partitioned:
                    parent_dim = int(stream.take(2, "i4")[0])
                    self.partitions[dim, tag] = self._list(stream)
                stream.take(3 if dim == 0 and self.version > 4 else 6, "f8")
                physicals = self._list(stream)
                # A seam between partitions inherits groups that are not of its dimension.
                self.physicals[dim, tag] = physicals if parent_dim == dim else []
                if dim > 0:
                    self._list(stream)

    def _partitioned_entities(self, stream: Stream) -> None:
        self.partition_count = stream.one(self.size)
        self.ghosts = set(stream.take(2 * stream.one(self.size), "i4")[::2].tolist())
        self._entities(stream, partitioned=True)

    def _block_header(self, stream: Stream) -> tuple[int, int, int, int]:
        first, second, code = stream.take(3, "i4").tolist()
        dim, entity = (first, second) if self.version > 4 else (second, first)
        return dim, entity, code, stream.one(self.size)

    def _block_count(self, stream: Stream) -> tuple[int, int]:
        blocks, total = stream.take(4 if self.version > 4 else 2, self.size)[:2].tolist()
        if total > len(self.data):
            raise Damaged(f"a header announces {total:,} entries, more than the file has bytes")
        return blocks, total

    def _nodes_4(self, stream: Stream) -> None:
        for _ in range(self._block_count(stream)[0]):
            dim, _, parametric, count = self._block_header(stream)
            width = 3 + (dim if parametric else 0)
            if self.version > 4:
                ids = stream.take(count, self.size)
                points = stream.take(count * width, "f8").reshape(count, width)
            else:
                ids, points = stream.records(count, ("i4", 1), ("f8", width))
            self.node_ids.append(ids.ravel())
            self.points.append(points[:, :3])

    def _elements_4(self, stream: Stream) -> None:
        for _ in range(self._block_count(stream)[0]):
            dim, entity, number, count = self._block_header(stream)
            width = 1 + len(element_type(number)[1])
            table = stream.take(count * width, self.size if self.version > 4 else "i4")
            if entity in self.ghosts and (dim, entity) not in self.physicals:
                continue
            self.present.setdefault(dim, set()).update(self.partitions.get((dim, entity), []))
            # A negative tag only reverses the orientation.
            tags = map(abs, self.physicals.get((dim, entity), []))
            members: dict[int, Indices] = dict.fromkeys(tags, np.arange(count))
            self.elements.append((number, table.reshape(count, width)[:, 1:], members))

    def _count_2(self, stream: Stream) -> int:
        if isinstance(stream.source, np.ndarray):
            return stream.one("i4")
        stream.position = stream.source.index(b"\n") + 1
        return int(stream.source[: stream.position])

    def _nodes_2(self, stream: Stream) -> None:
        ids, points = stream.records(self._count_2(stream), ("i4", 1), ("f8", 3))
        self.node_ids.append(ids.ravel())
        self.points.append(points)

    def _parametric_nodes_2(self, stream: Stream) -> None:
        for _ in range(self._count_2(stream)):
            self.node_ids.append(stream.take(1, "i4"))
            self.points.append(stream.take(3, "f8")[None])
            stream.take(int(stream.take(2, "i4")[0]) % 3, "f8")

    def _elements_2(self, stream: Stream) -> None:
        left = self._count_2(stream)
        while left > 0:
            values = stream.rest("i4")
            if len(values) < 3:
                raise Damaged(f"{left:,} of the announced elements are missing")
            if self.binary:
                number, count, tags = values[:3].tolist()
            else:
                count, (number, tags) = 1, values[1:3].tolist()
            nodes = len(element_type(number)[1])
            if tags < 0 or count < 1:
                raise Damaged("an element has a negative number of tags")
            if count > 1:
                stream.take(3, "i4")
                width = 1 + tags + nodes
            else:
                width = (4 if self.binary else 3) + tags + nodes
                count = _run_length(values, width, slice(0 if self.binary else 1, 3), left)
            table = stream.take(count * width, "i4").reshape(count, width)
            members = rows_by_value(np.abs(table[:, -nodes - tags])) if tags else {}
            members.pop(0, None)
            if tags > 3:
                self.present[element_type(number)[0].dim].update(
                    table[:, 3 - nodes - tags].tolist()
                )
            self.elements.append((number, table[:, -nodes:], members))
            left -= count

    def _require_domain(self, raw: RawMesh) -> None:
        """Refuse the boundary that Gmsh saves alone when the domain is in no physical group."""
        if not any(block.groups for block in raw.blocks):
            return
        model_dim = max((dim for dim, _ in [*self.physicals, *self.names]), default=0)
        if self.version < 4 and raw.dim == 1:
            # MSH 2 does not list the geometry, but curves that close up bound something.
            ends = [block.nodes[:, :2].ravel() for block in raw.blocks if block.kind.dim == 1]
            bent = np.linalg.matrix_rank(raw.points - raw.points[0]) > 1
            if bent and (np.bincount(np.concatenate(ends)) != 1).all():
                model_dim = max(model_dim, 2)
        if raw.dim < model_dim <= 3:
            wanted, found = _ENTITY_WORDS[model_dim], _ENTITY_WORDS[raw.dim].lower()
            raise InputError(
                f"it has no domain cells: only {found}s were saved, no {wanted.lower()}. Gmsh "
                f"saves just what is in a physical group, so add a Physical {wanted} (or set "
                f"Mesh.SaveAll = 1) and mesh with -{model_dim}. To solve on the {found}s "
                f"themselves, delete the {wanted.lower()} from the geometry and save as MSH 4.1."
            )


def _run_length(values: Indices, width: int, header: slice, limit: int) -> int:
    """How many rows of `width` values start as the first does, found in doubling steps."""
    rows = min(limit, len(values) // width)
    table = values[: rows * width].reshape(rows, width)[:, header]
    count = 1
    while count < rows:
        differs = (table[count : 2 * count + 64] != table[0]).any(axis=1)
        if differs.any():
            return count + int(differs.argmax())
        count += len(differs)
    return count
