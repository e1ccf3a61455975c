"""What shares one numbering in an Abaqus deck, and the mesh and the groups that it makes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.rows import set_keys, sorted_set
from femdca._readers.formats.abaqus_elements import ElementType
from femdca._readers.formats.numbers import parse_numbers
from femdca._readers.formats.vtk_cells import vtk_block
from femdca._readers.raw_mesh import Block, Label, Numbering, RawMesh

NODES, ELEMENTS, FREE_FACES = "nset", "elset", "free"
NO_IDS = np.empty(0, dtype=np.int64)
# The two elements whose nodes Abaqus does not list as VTK does.
_TO_VTK = {
    ("interval", 3): [0, 2, 1],
    ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}
_SHAPE_OF_FACE = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


class SetKey(NamedTuple):
    is_assemblys: bool  # or else the part's own
    keyword: str  # "nset", "elset" or "surface": each has its own names
    name: str  # in lower case
    holds: str  # nodes, elements, free faces, or the face with this label


@dataclass
class Part:
    name: str = ""
    placement: list[list[str]] = field(default_factory=list)
    node_ids: list[Indices] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    # Rows of an element's id followed by its nodes.
    elements: list[tuple[ElementType, Indices]] = field(default_factory=list)
    sets: dict[SetKey, list[Indices]] = field(default_factory=lambda: defaultdict(list))

    def ids(self, holds: str) -> Indices:
        parts = self.node_ids if holds == NODES else [table[:, 0] for _, table in self.elements]
        return np.concatenate([NO_IDS, *parts])

    def nodes_of(self, elements: Indices) -> Indices:
        rows = (table[np.isin(table[:, 0], elements), 1:].ravel() for _, table in self.elements)
        return sorted_set(np.concatenate([NO_IDS, *rows]))

    def mesh(self, labels_of: Callable[[SetKey], list[Label]]) -> RawMesh:
        # A node that is defined again moves.
        ids = self.ids(NODES)
        kept = np.sort(len(ids) - 1 - np.unique(ids[::-1], return_index=True)[1])
        nodes, points, blocks = Numbering(ids[kept]), np.concatenate(self.points)[kept], []
        sets = [
            (key, label, np.concatenate(members))
            for key, members in self.sets.items()
            for label in labels_of(key)
        ]
        for kind, table in self.elements:
            rows, numbering = nodes[table[:, 1:]], Numbering(table[:, 0], "element")
            block = vtk_block(
                kind.shape, rows[:, _TO_VTK.get((kind.shape, kind.count), slice(None))]
            )
            blocks.append(block)
            for key, label, members in sets:
                if (holds := key.holds) == NODES or not len(chosen := _found(numbering, members)):
                    continue
                if holds == FREE_FACES and not (kind.is_shell or kind.shape == "interval"):
                    blocks += [
                        _group(nodes[face], label) for face in self._free(kind, table[chosen])
                    ]
                elif holds in (ELEMENTS, FREE_FACES) or (corners := kind.face(holds)) is None:
                    own = self._apart(key, label, ELEMENTS)
                    block.groups[own] = np.union1d(block.groups.get(own, NO_IDS), chosen)
                else:
                    blocks.append(_group(rows[chosen][:, corners], label))
        for key, label, members in sets:
            if key.holds == NODES:
                blocks.append(
                    _group(_found(nodes, members)[:, None], self._apart(key, label, NODES))
                )
        return RawMesh(_placed(points, self.placement), blocks)

    def _apart(self, key: SetKey, label: Label, holds: str) -> Label:
        """A surface that holds what a set of its name does must not melt into it."""
        is_taken = (
            key.keyword == "surface" and key._replace(keyword=holds, holds=holds) in self.sets
        )
        return Label(f"{label.name}.surface", None) if is_taken else label

    def _free(self, kind: ElementType, rows: Indices) -> Iterator[Indices]:
        """The faces of these elements that no other one shares, as node ids."""
        for width in {len(corners) for corners in kind.faces}:
            ours = [rows[:, 1:][:, corners] for corners in kind.faces if len(corners) == width]
            every = [
                table[:, 1:][:, corners]
                for other, table in self.elements
                for corners in other.faces
                if len(corners) == width and not other.is_shell
            ]
            faces = np.concatenate(ours)
            keys = set_keys(np.concatenate([faces, *every]))
            _, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
            yield faces[counts[index[: len(faces)]] == 2]


def _group(nodes: Indices, label: Label) -> Block:
    block = vtk_block(_SHAPE_OF_FACE[nodes.shape[1]], nodes)
    block.groups[label] = np.arange(len(nodes))
    return block


def _found(numbering: Numbering, ids: Indices) -> Indices:
    places = numbering.find(ids)
    return places[places >= 0]


def _placed(points: Floats, placement: list[list[str]]) -> Floats:
    """Shift an instance by its first data line, then turn it about the axis on its second."""
    lines = [parse_numbers(" ".join(word or "0" for word in line)) for line in placement]
    if lines:
        points = points + np.append(lines[0], [0, 0])[:3]
    if len(lines) > 1:
        from scipy.spatial.transform import Rotation

        start, axis, angle = lines[1][:3], lines[1][3:6] - lines[1][:3], lines[1][6]
        turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points
