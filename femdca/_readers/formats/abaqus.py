"""Abaqus input decks: nodes, elements, sets and surfaces, flat or in parts and instances."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._readers.cell_kinds import POINT
from femdca._readers.formats.abaqus_deck import FACES, Card, cards, element_type
from femdca._readers.formats.numbers import parse_numbers, whole
from femdca._readers.formats.vtk_cells import vtk_block
from femdca._readers.raw_mesh import Block, Damaged, Label, Numbering, RawMesh, joined
from femdca._readers.rows import sorted_set

_NONE = np.empty(0, dtype=np.int64)
# The two elements whose nodes Abaqus does not list as VTK does.
_TO_VTK = {
    ("interval", 3): [0, 2, 1],
    ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}
_SHAPE_OF_FACE = {2: "interval", 3: "triangle", 4: "quadrilateral"}


@dataclass
class _Part:
    """Everything that shares one numbering of nodes and elements."""

    node_ids: list[Indices] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    # A shape, and rows of an element's id followed by its nodes.
    elements: list[tuple[str, Indices]] = field(default_factory=list)
    # Ids by ("nset" or "elset" or a face such as "s1", name in lower case).
    sets: dict[tuple[str, str], list[Indices]] = field(default_factory=lambda: defaultdict(list))


def parse_abaqus(data: bytes, folder: Path) -> RawMesh:
    return _Parser().parse(data, folder)


class _Parser:
    def __init__(self) -> None:
        self.model = self.current = _Part()
        self.parts: dict[str, _Part] = {}
        self.instances: dict[str, _Part] = {}
        self.placements: dict[str, list[list[str]]] = {}
        # Abaqus ignores letter case; a group keeps its first spelling.
        self.spellings: dict[str, str] = {}
        self.internal: set[str] = set()

    def parse(self, data: bytes, folder: Path) -> RawMesh:
        ends_in_an_element = False
        for card in cards(data, folder):
            self._read(card)
            ends_in_an_element = card.keyword == "element" and not card.body.endswith("\n")
        if self.current is not self.model:
            raise Damaged("a part or an instance never ends")
        placed = {"": self.model, **(self.instances or self.parts)}
        meshes = [self._mesh(p, self.placements.get(n, [])) for n, p in placed.items() if p.points]
        raw = joined(meshes)
        # Instances that touch are not bonded.
        raw.in_pieces = False
        # A deck has no counts and no end mark, so this is the only sign of a cut.
        if ends_in_an_element:
            nodes = [block.nodes.ravel() for block in raw.blocks if block.kind.dim]
            if len(sorted_set(np.concatenate([_NONE, *nodes]))) < len(raw.points):
                raise InputError(
                    "it stops within a line of elements and leaves nodes unused, so it seems cut "
                    "short. Copy it again or, if it is whole, end its last line with a newline."
                )
        return raw

    def _read(self, card: Card) -> None:
        match card.keyword:
            case "part":
                self.current = self.parts[card.options["name"].lower()] = _Part()
            case "instance":
                name = card.options["name"].lower()
                part = self.parts[card.options["part"].lower()]
                self.current = self.instances[name] = deepcopy(part)
                self.placements[name] = card.lines()
            case "end part" | "end instance":
                self.current = self.model
            case "node":
                self._nodes(card)
            case "element":
                self._elements(card)
            case "nset" | "elset":
                self._set(card)
            case "surface" if card.options.get("type", "element").lower() == "element":
                self._surface(card)
            case "system" if card.lines():
                raise InputError("*SYSTEM is not read. Write the deck in global coordinates.")
            case "ngen" | "nfill" | "ncopy" | "nmap" | "elgen" | "elcopy":
                raise InputError(
                    f"*{card.keyword.upper()} is not read. Import the deck into a preprocessor and "
                    "write it again, which lists every node and element."
                )

    def _add(self, part: _Part, what: str, name: str | None, ids: Indices) -> None:
        if name:
            self.spellings.setdefault(name.lower(), name)
            part.sets[what, name.lower()].append(ids)

    def _nodes(self, card: Card) -> None:
        if card.options.get("system", "r").lower() != "r":
            raise InputError("only Cartesian nodes are read. Write the deck in global coordinates.")
        body = card.body.strip()
        lines = body.count("\n") + 1
        values = parse_numbers(body.replace(",", " "))
        if len(values) == 4 * lines and body.count(",") == 3 * lines:
            table = values.reshape(-1, 4)
        else:
            # Coordinates that are blank or left out are zero.
            rows = [[word or "0" for word in [*row, "", "", ""][:4]] for row in card.lines()]
            table = parse_numbers(" ".join(map(" ".join, rows))).reshape(len(rows), 4)
        ids = whole(table[:, 0])
        self.current.node_ids.append(ids)
        self.current.points.append(table[:, 1:])
        self._add(self.current, "nset", card.options.get("nset"), ids)

    def _elements(self, card: Card) -> None:
        if found := element_type(card.options["type"]):
            shape, count = found
            values = parse_numbers(card.body.replace(",", " "), int)
            if len(values) % (count + 1):
                raise Damaged(f"a {card.options['type']} element does not have {count} nodes")
            table = values.reshape(-1, count + 1)
            self.current.elements.append((shape, table))
            self._add(self.current, "elset", card.options.get("elset"), table[:, 0])

    def _set(self, card: Card) -> None:
        what, name = card.keyword, card.options[card.keyword]
        instance = card.options.get("instance")
        part = self.instances[instance.lower()] if instance else self.current
        if "internal" in card.options:
            self.internal.add(name.lower())
        if "generate" in card.options:
            defined = part.node_ids if what == "nset" else [t[:, 0] for _, t in part.elements]
            ids = np.concatenate([_NONE, *defined])
            for row in card.lines():
                first, last, step = [*(int(word) for word in row if word), 1][:3]
                chosen = (ids >= first) & (ids <= last) & ((ids - first) % max(step, 1) == 0)
                self._add(part, what, name, ids[chosen])
            return
        words = [word for row in card.lines() for word in row if word]
        numbers = " ".join(word for word in words if word.isdecimal())
        self._add(part, what, name, parse_numbers(numbers, int))
        for word in words:
            if not word.isdecimal():
                for owner, ids in self._members(part, what, word):
                    self._add(owner, what, name, ids)

    def _members(self, part: _Part, what: str, word: str) -> list[tuple[_Part, Indices]]:
        """The ids meant by a number or a set's name, perhaps after an instance's and a dot."""
        word = word.lower()
        prefix, _, rest = word.partition(".")
        if rest and prefix in self.instances:
            part, word = self.instances[prefix], rest
        if word.isdecimal():
            return [(part, np.array([int(word)]))]
        owners = [part, *self.instances.values()] if part is self.model else [part]
        return [
            (p, sorted_set(np.concatenate(ids)))
            for p in owners
            if (ids := p.sets.get((what, word)))
        ]

    def _surface(self, card: Card) -> None:
        for word, face, *_ in ([*row, ""] for row in card.lines()):
            # A shell's two sides are the shell, and its edges are called E1, E2, ...
            what = f"s{face[1:]}" if face[1:].isdecimal() else "elset"
            for owner, ids in self._members(self.current, "elset", word) if face else []:
                self._add(owner, what, card.options["name"], ids)

    def _mesh(self, part: _Part, placement: list[list[str]]) -> RawMesh:
        nodes = Numbering(np.concatenate(part.node_ids))
        sets = [
            (what, Label(self.spellings[name], None), np.concatenate(ids))
            for (what, name), ids in part.sets.items()
            if name not in self.internal
        ]
        blocks = []
        for shape, table in part.elements:
            rows = nodes[table[:, 1:]]
            block = vtk_block(shape, rows[:, _TO_VTK.get((shape, rows.shape[1]), slice(None))])
            blocks.append(block)
            numbering = Numbering(table[:, 0], "element")
            for what, label, ids in sets:
                if what == "nset" or not len(chosen := _found(numbering, ids)):
                    continue
                if what == "elset":
                    block.groups[label] = chosen
                elif shape in FACES:
                    corners = FACES[shape][int(what[1:]) - 1]
                    blocks.append(vtk_block(_SHAPE_OF_FACE[len(corners)], rows[chosen][:, corners]))
                    blocks[-1].groups[label] = np.arange(len(chosen))
        for what, label, ids in sets:
            if what == "nset":
                chosen = _found(nodes, ids)
                blocks.append(Block(POINT, chosen[:, None], {label: np.arange(len(chosen))}))
        return RawMesh(_placed(np.concatenate(part.points), placement), blocks)


def _found(numbering: Numbering, ids: Indices) -> Indices:
    places = numbering.find(ids)
    return places[places >= 0]


def _placed(points: Floats, placement: list[list[str]]) -> Floats:
    """Shift an instance by its first data line, then turn it about the axis on its second."""
    lines = [np.array([word or 0 for word in line], dtype=float) for line in placement]
    if lines:
        points = points + np.append(lines[0], [0, 0])[:3]
    if len(lines) > 1:
        from scipy.spatial.transform import Rotation

        start, axis, angle = lines[1][:3], lines[1][3:6] - lines[1][:3], lines[1][6]
        turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points
