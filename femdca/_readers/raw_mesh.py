"""What a parser finds in a file, before any cleaning."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError
from femdca._readers.cell_kinds import Kind


class Label(NamedTuple):
    name: str | None
    number: int | None


@dataclass
class Block:
    """Elements of one kind: their rows of node indices, groups of rows, and data by row."""

    kind: Kind
    nodes: Indices
    groups: dict[Label, Indices] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)

    def rows(self, kept: Mask) -> "Block":
        places: Indices = np.cumsum(kept) - 1
        groups = {label: places[rows[kept[rows]]] for label, rows in self.groups.items()}
        data = {name: values[kept] for name, values in self.data.items()}
        return Block(self.kind, self.nodes[kept], groups, data)


@dataclass
class RawMesh:
    points: Floats
    blocks: list[Block]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    # The number of time steps of each field that has several.
    steps: dict[str, int] = field(default_factory=dict)
    # Why each field that was passed over cannot be used.
    unread: dict[str, str] = field(default_factory=dict)
    # Written piece by piece, so that nodes on the seams are repeated.
    in_pieces: bool = False
    # What the file holds that was changed or is not read, for the user.
    notes: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return max((block.kind.dim for block in self.blocks if len(block.nodes)), default=0)

    @property
    def cell_blocks(self) -> list[Block]:
        """Those of the highest dimension."""
        dim = self.dim
        return [block for block in self.blocks if block.kind.dim == dim and len(block.nodes)]

    def used_points(self) -> Mask:
        """Those that its cells have."""
        used = np.zeros(len(self.points), dtype=bool)
        for block in self.cell_blocks:
            used[block.nodes] = True
        return used

    @property
    def field_names(self) -> list[str]:
        return [*dict.fromkeys([*self.point_data, *(name for b in self.blocks for name in b.data)])]

    def validate(self) -> None:
        """Make sure that cells and data refer to nodes that exist."""
        count = len(self.points)
        self.points = self.points.astype(np.float64, copy=False)
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise Unreadable("its nodes do not have 1, 2 or 3 coordinates")
        for block in self.blocks:
            if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < count:
                raise Unreadable(f"an element uses a node that is not among the {count:,} defined")
            if any(len(values) != len(block.nodes) for values in block.data.values()):
                raise Unreadable("a cell array does not have a value for each cell")
        for name, values in self.point_data.items():
            if len(values) != count:
                raise Unreadable(f"'{name}' has {len(values):,} values for {count:,} points")


def joined(pieces: list[RawMesh]) -> RawMesh:
    """One mesh from pieces that each number their own nodes."""
    pieces = [piece for piece in pieces if len(piece.points)]
    if not pieces:
        raise InputError("it holds no nodes. Mesh the geometry and export it again.")
    if len(pieces) == 1:
        return pieces[0]
    blocks, offset = [], 0
    for piece in pieces:
        piece.validate()
        blocks += [replace(block, nodes=block.nodes + offset) for block in piece.blocks]
        offset += len(piece.points)
    point_data = {
        name: np.concatenate([piece.point_data[name] for piece in pieces])
        for name in pieces[0].point_data
        if all(name in piece.point_data for piece in pieces)
    }
    points = np.concatenate([piece.points for piece in pieces])
    notes = dict.fromkeys(note for piece in pieces for note in piece.notes)
    partial = {name for piece in pieces for name in piece.point_data} - point_data.keys()
    unread = dict.fromkeys(
        sorted(partial), "is given on only some of its pieces. Save those alone."
    )
    return RawMesh(points, blocks, point_data, unread=unread, in_pieces=True, notes=[*notes])


class Damaged(InputError):
    """A file that breaks the rules of its own format."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. The file is cut short or damaged: export or copy it again.")


class Unreadable(InputError):
    """A file that may be sound, and use something of its format that is not read."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. If the program that wrote it still opens it, export it in another format, "
            "such as MSH 4.1 or VTU."
        )


class Numbering:
    """Turns the ids that a file gives its nodes or elements, gaps and all, into positions."""

    def __init__(self, ids: Indices, what: str = "node") -> None:
        self._what = what
        self._order = np.argsort(ids, kind="stable")
        self._sorted = ids[self._order]
        if (repeated := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise Unreadable(f"{what} {repeated[0]} is defined twice")

    def find(self, ids: Indices) -> Indices:
        """The position of each id, or −1."""
        known = self._sorted
        if not len(known):
            return np.full(ids.shape, -1)
        has_gaps = int(known[-1]) - int(known[0]) >= len(known)
        places = np.searchsorted(known, ids) if has_gaps else ids - known[0]
        places = places.clip(0, len(known) - 1)
        return np.where(known[places] == ids, self._order[places], -1)

    def __getitem__(self, ids: Indices) -> Indices:
        places = self.find(ids)
        if (places < 0).any():
            raise Unreadable(f"{self._what} {ids[places < 0][0]} is used but never defined")
        return places


def rows_by_value(values: np.ndarray) -> dict[int, Indices]:
    """For each distinct whole number, the places where it occurs."""
    order = np.argsort(values, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return {int(values[rows[0]]): rows for rows in parts if len(rows)}


def numbered_groups(tags: np.ndarray) -> dict[Label, Indices]:
    return {Label(None, number): rows for number, rows in rows_by_value(tags).items()}
