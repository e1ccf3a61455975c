"""A DOLFINx mesh together with its named or numbered parts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx.mesh
import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError
from femdca._mesh.pieces import notes_on_pieces


@dataclass(frozen=True, eq=False)
class Group:
    """Mesh entities of one dimension. Groups may overlap.

    `entities` holds sorted local indices, ghosts included, and may be empty on a rank.
    """

    name: str | None
    number: int | None
    dim: int
    entities: Indices

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.name or self.number)
        return f"{self.name} ({self.number})"


@dataclass(frozen=True, eq=False)
class GroupedMesh:
    """A DOLFINx `mesh` and its `groups`, which are listed alike on every rank.

    `notes` say what of its file was changed or not read.
    """

    mesh: dolfinx.mesh.Mesh
    groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def from_tags(
        cls,
        mesh: dolfinx.mesh.Mesh,
        *tags: dolfinx.mesh.MeshTags,
        names: Mapping[str, tuple[int, int]] | None = None,
    ) -> "GroupedMesh":
        """Make a group of each value in `tags`; `names` maps a name to (dimension, value)."""
        name_of = {(int(place[0]), int(place[1])): name for name, place in (names or {}).items()}
        groups = []
        for tag in tags:
            for number in _union(mesh.comm.allgather(np.unique(tag.values).tolist())):
                entities = np.sort(tag.find(number))
                groups.append(
                    Group(name_of.pop((tag.dim, number), None), number, tag.dim, entities)
                )
        if name_of:
            raise InputError(
                f"no tag has the (dimension, value) of {[*name_of.values()]}.", "names"
            )
        return cls(mesh, tuple(groups))


@dataclass(frozen=True, eq=False)
class SeamlessMesh(GroupedMesh):
    """One that femdca has built, so that there is no seam to look for.

    If it `scatters`, conditions are tested at a random point of each cell or facet. A region's
    edge is then in the right place on average, even where it runs along the mesh's lines.
    """

    scatters: bool = False


def all_notes(grouped: GroupedMesh) -> tuple[str, ...]:
    """What a user should know of the mesh. Collective."""
    pieces = [] if isinstance(grouped, SeamlessMesh) else notes_on_pieces(grouped.mesh)
    return *grouped.notes, *pieces


def _union(lists: Iterable[list[int]]) -> list[int]:
    return sorted({int(number) for numbers in lists for number in numbers})


def as_grouped(mesh: Any) -> GroupedMesh:
    """Accept a plain mesh, a grouped one, or what `dolfinx.io.gmsh` returns."""
    if isinstance(mesh, GroupedMesh):
        return mesh
    if isinstance(mesh, dolfinx.mesh.Mesh):
        return GroupedMesh(mesh)
    if hasattr(mesh, "physical_groups"):
        given = (getattr(mesh, f"{kind}_tags", None) for kind in ("cell", "facet", "ridge", "peak"))
        tags = [tag for tag in given if tag is not None]
        dims = {tag.dim for tag in tags}
        names = {n: (g.dim, g.tag) for n, g in mesh.physical_groups.items() if n and g.dim in dims}
        return GroupedMesh.from_tags(mesh.mesh, *tags, names=names)
    raise InputError(
        f"expected a DOLFINx mesh or what femdca.read_mesh returns, not {type(mesh).__name__}.",
        "mesh",
    )
