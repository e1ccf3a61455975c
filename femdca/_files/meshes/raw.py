"""What a parser finds in a file, before any cleaning."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._files.meshes.kinds import Kind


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


@dataclass
class RawMesh:
    points: Floats
    blocks: list[Block]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    # The number of time steps of each field that has several.
    steps: dict[str, int] = field(default_factory=dict)
    # Written piece by piece, so that nodes on the seams are repeated.
    in_pieces: bool = False

    @property
    def dim(self) -> int:
        return max((block.kind.dim for block in self.blocks if len(block.nodes)), default=0)


class Damaged(InputError):
    """A file that breaks the rules of its own format."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. The file is cut short or damaged: export or copy it again.")


class Numbering:
    """Turns the ids that a file gives its nodes or elements, gaps and all, into positions."""

    def __init__(self, ids: Indices, what: str = "node") -> None:
        self._what = what
        self._order = np.argsort(ids, kind="stable")
        self._sorted = ids[self._order]
        if (repeated := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise Damaged(f"{what} {repeated[0]} is defined twice")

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
            raise Damaged(f"{self._what} {ids[places < 0][0]} is used but never defined")
        return places


def rows_by_value(values: np.ndarray) -> dict[int, Indices]:
    """For each distinct whole number, the places where it occurs."""
    order = np.argsort(values, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return {int(values[rows[0]]): rows for rows in parts if len(rows)}


def numbered_groups(tags: np.ndarray) -> dict[Label, Indices]:
    return {Label(None, number): rows for number, rows in rows_by_value(tags).items()}
