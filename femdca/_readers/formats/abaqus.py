"""Abaqus and CalculiX decks: nodes, elements, sets and surfaces, flat or in parts and instances."""

from collections import defaultdict
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError, listing, suggest
from femdca._mesh.rows import sorted_set
from femdca._readers.formats.abaqus_deck import Card, cards
from femdca._readers.formats.abaqus_elements import element_rows, element_type
from femdca._readers.formats.abaqus_part import ELEMENTS, FREE_FACES, NO_IDS, NODES, Part, SetKey
from femdca._readers.formats.numbers import parse_numbers, whole
from femdca._readers.raw_mesh import Label, RawMesh, joined

_LONGEST_RANGE = 10**7
_IN_FULL = "Import the deck into a preprocessor and write it again, with every node and element."


def parse_abaqus(data: bytes, folder: Path) -> RawMesh:
    return _Parser().parse(data, folder)


class _Parser:
    def __init__(self) -> None:
        self.model = self.current = Part()
        self.parts: dict[str, Part] = {}
        self.instances: dict[str, Part] = {}
        # Abaqus ignores letter case; a name keeps its first spelling.
        self.spellings: dict[str, str] = {}
        self.internal: set[str] = set()
        self.declared: dict[str, None] = {}  # the names of sets and surfaces
        self.notes: dict[str, None] = {}

    def parse(self, data: bytes, folder: Path) -> RawMesh:
        ends_in_an_element = False
        for card in cards(data, folder):
            self._read(card)
            ends_in_an_element = card.keyword == "element" and not card.body.endswith("\n")
        if self.current is not self.model:
            raise InputError("a *PART or an *INSTANCE has no *END. Add it, or copy the file again.")
        placed = {"": self.model, **(self.instances or self.parts)}
        scopes = defaultdict(set)  # of each name of a part's set: the parts, or the assembly
        for part in placed.values():
            for key in part.sets:
                scopes[key.name].add("" if key.is_assemblys else part.name)
        meshes = [
            part.mesh(partial(self._labels, name, scopes))
            for name, part in placed.items()
            if part.points
        ]
        raw = joined(meshes)
        # Instances that touch are not bonded.
        raw.in_pieces, raw.notes = False, [*self.notes, *self._on_lost_sets(raw)]
        # A deck has no counts and no end mark, so this is the only sign of a cut.
        nodes = [block.nodes.ravel() for block in raw.blocks if block.kind.dim]
        if ends_in_an_element and len(sorted_set(np.concatenate([NO_IDS, *nodes]))) < len(
            raw.points
        ):
            raise InputError(
                "it stops within a line of elements and leaves nodes unused, so it seems cut "
                "short. Copy it again or, if it is whole, end its last line with a newline."
            )
        return raw

    def _labels(self, instance: str, scopes: dict[str, set[str]], key: SetKey) -> list[Label]:
        """A part's set goes by its own name where nothing else does, and else by its instance's."""
        if key.name in self.internal:
            return []
        name = self.spellings[key.name]
        if key.is_assemblys:
            return [Label(name, None)]
        is_alone, part = len(scopes[key.name]) == 1, (self.instances or self.parts)[instance]
        has_twins = sum(other.name == part.name for other in self.instances.values()) > 1
        qualified = Label(f"{self.spellings[instance]}.{name}", None)
        return [Label(name, None)] * is_alone + [qualified] * (has_twins or not is_alone)

    def _on_lost_sets(self, raw: RawMesh) -> list[str]:
        labels = {str(label.name).lower() for block in raw.blocks for label in block.groups}
        fine = self.internal | labels | {label.partition(".")[2] for label in labels}
        lost = [self.spellings[name] for name in self.declared if name not in fine]
        told = f"These sets of the deck hold nothing of the mesh, or are not read: {listing(lost)}."
        return [told] * bool(lost)

    def _read(self, card: Card) -> None:
        if card.keyword in ("node", "element", "nset", "elset", "instance") and "<" in card.body:
            raise InputError(f"values of a *PARAMETER, such as <length>, are not read. {_IN_FULL}")
        match card.keyword:
            case "part":
                name = self._known(card.options["name"])
                self.current = self.parts[name] = Part(name)
            case "instance":
                if (part := card.options.get("part", "").lower()) not in self.parts:
                    raise InputError(f"an *INSTANCE has no *PART in the deck. {_IN_FULL}")
                name = self._known(card.options["name"])
                self.current = self.instances[name] = deepcopy(self.parts[part])
                self.current.placement = card.lines()
            case "endpart" | "endinstance":
                self.current = self.model
            case "node":
                self._nodes(card)
            case "element":
                self._elements(card)
            case "nset" | "elset":
                self._set(card)
            case "surface":
                self._surface(card)
            case "system" if card.lines():
                raise InputError("*SYSTEM is not read. Write the deck in global coordinates.")
            case "tie" | "equation" | "mpc":
                told = f"The deck's *{card.keyword.upper()} is ignored: it joins no nodes here."
                self.notes[told] = None
            case "ngen" | "nfill" | "ncopy" | "nmap" | "elgen" | "elcopy":
                raise InputError(f"*{card.keyword.upper()} is not read. {_IN_FULL}")

    def _known(self, name: str) -> str:
        self.spellings.setdefault(name.lower(), name)
        return name.lower()

    def _declare(self, card: Card, option: str) -> str | None:
        if not card.options.get(option):
            return None
        self.declared[name := self._known(card.options[option])] = None
        if "internal" in card.options:
            self.internal.add(name)
        return name

    def _add(self, part: Part, keyword: str, name: str | None, holds: str, ids: Indices) -> None:
        if name:
            part.sets[SetKey(self.current is self.model, keyword, name, holds)].append(ids)

    def _nodes(self, card: Card) -> None:
        if card.options.get("system", "r")[:1].lower() != "r":
            raise InputError("only Cartesian nodes are read. Write the deck in global coordinates.")
        body = card.body.strip()
        lines = body.count("\n") + 1
        values = parse_numbers(body.replace(",", " "))
        if len(values) == 4 * lines and body.count(",") == 3 * lines:
            table = values.reshape(-1, 4)
        else:
            # Coordinates that are blank or left out are zero.
            cells = (line.split(",") for line in body.split("\n") if line.strip(" \t,"))
            rows = [[word.strip() or "0" for word in [*row, "", "", ""][:4]] for row in cells]
            table = parse_numbers(" ".join(map(" ".join, rows))).reshape(len(rows), 4)
        ids = whole(table[:, 0])
        self.current.node_ids.append(ids)
        self.current.points.append(table[:, 1:])
        self._add(self.current, NODES, self._declare(card, NODES), NODES, ids)

    def _elements(self, card: Card) -> None:
        name = self._declare(card, ELEMENTS)
        if (kind := element_type(card.options["type"])) is None:
            self._add(self.current, ELEMENTS, name, ELEMENTS, NO_IDS)
            return
        table, surplus = element_rows(card.body, kind)
        # A beam's further node only turns its cross-section.
        if surplus and kind.shape != "interval":
            told = f"The deck's {kind.name} elements list surplus nodes, which are left out."
            self.notes[told] = None
        self.current.elements.append((kind, table))
        self._add(self.current, ELEMENTS, name, ELEMENTS, table[:, 0])

    def _set(self, card: Card) -> None:
        what, part = card.keyword, self.current
        add = partial(self._add, keyword=what, name=self._declare(card, what), holds=what)
        if (instance := card.options.get("instance")) and self.instances:
            if instance.lower() not in self.instances:
                raise InputError(
                    f"it has no instance '{instance}'. {suggest(instance, self.instances)}"
                )
            part = self.instances[instance.lower()]
        if what == NODES and ELEMENTS in card.options:
            for owner, ids in self._members(part, ELEMENTS, card.options[ELEMENTS]):
                add(owner, ids=owner.nodes_of(ids))
        if "generate" in card.options:
            for row in card.lines():
                first, last, step = [*(int(word) for word in row if word), 1][:3]
                if (last - first) // max(step, 1) < _LONGEST_RANGE:
                    ids = np.arange(first, last + 1, max(step, 1))  # some may be defined later
                else:
                    ids = part.ids(what)
                    ids = ids[(ids >= first) & (ids <= last) & ((ids - first) % max(step, 1) == 0)]
                add(part, ids=ids)
            return
        words = [word for row in card.lines() for word in row if word]
        add(part, ids=parse_numbers(" ".join(filter(_is_number, words)), int))
        for word in words:
            for owner, ids in () if _is_number(word) else self._members(part, what, word):
                add(owner, ids=ids)

    def _members(self, part: Part, what: str, word: str) -> list[tuple[Part, Indices]]:
        """The ids meant by a number or a set's name, perhaps after an instance's and a dot."""
        owner, rest = self._owner(part, word)
        if _is_number(rest):
            return [(owner, parse_numbers(rest, int))]
        return [(owner, ids) for owner, _, ids in self._lookup(part, what, word)]

    def _owner(self, part: Part, word: str) -> tuple[Part, str]:
        prefix, _, rest = word.lower().removeprefix("assembly.").partition(".")
        return (self.instances[prefix], rest) if rest and prefix in self.instances else (part, word)

    def _lookup(self, part: Part, keyword: str, word: str) -> list[tuple[Part, str, Indices]]:
        """What a name holds, in each part. The assembly's own names hide those of its parts."""
        part, name = self._owner(part, word)
        owners = [part, *self.instances.values()] if part is self.model else [part]
        found = [
            (owner, key, sorted_set(np.concatenate(ids)))
            for owner in owners
            for key, ids in owner.sets.items()
            if (key.keyword, key.name) == (keyword, name.lower())
        ]
        nearest = [each for each in found if each[1].is_assemblys == (part is self.model)]
        if not found:
            told = f"The deck uses '{word}' where no such set is defined, so it adds nothing."
            self.notes[told] = None
        return [(owner, key.holds, ids) for owner, key, ids in nearest or found]

    def _surface(self, card: Card) -> None:
        add = partial(self._add, keyword="surface", name=self._declare(card, "name"))
        kind, combine = (card.options.get(key, "").lower()[:1] for key in ("type", "combine"))
        if "crop" in card.options or combine not in ("", "u") or kind not in ("", "e", "n"):
            return
        for row in card.lines():
            if combine:
                for word in filter(None, row):
                    for owner, holds, ids in self._lookup(self.current, "surface", word):
                        add(owner, holds=holds, ids=ids)
                continue
            holds = NODES if kind == "n" else [*row, ""][1].upper() or FREE_FACES
            for owner, ids in self._members(
                self.current, NODES if kind == "n" else ELEMENTS, row[0]
            ):
                add(owner, holds=holds, ids=ids)


def _is_number(word: str) -> bool:
    """Also several with blanks between them, which CalculiX's users write."""
    return "".join(word.split()).isdecimal()
