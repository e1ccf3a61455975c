"""Turns the ways in which users name a part of the mesh into cells or facets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx.fem
import dolfinx.la
import dolfinx.mesh
import numpy as np
import ufl

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError, suggest
from femdca._mesh.groups import Group, GroupedMesh, SeamlessMesh
from femdca._mesh.sampling import scattered
from femdca._parallel import collective, count, largest, smallest
from femdca._statement import formula

type RegionLike = (
    str | int | Callable[[Floats], Any] | Mapping[str, RegionLike] | Sequence[RegionLike]
)

_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}
_WHOLE_BOUNDARY = ("boundary", "all")


@dataclass(frozen=True, eq=False)
class Region:
    """Entities of one dimension, ghosts included. `flags` is None for all cells."""

    mesh: dolfinx.mesh.Mesh
    dim: int
    flags: Mask | None = None

    @property
    def is_cells(self) -> bool:
        return self.dim == self.mesh.topology.dim

    @property
    def mask(self) -> Mask:
        return ~_none(self.mesh, self.dim) if self.flags is None else self.flags

    @property
    def entities(self) -> Indices:
        return np.flatnonzero(self.mask).astype(np.int32)

    def size(self) -> int:
        """The number of its entities on all ranks."""
        return count(self.mesh.comm, self.mask[: self.mesh.topology.index_map(self.dim).size_local])

    def is_empty(self) -> bool:
        return count(self.mesh.comm, self.mask) == 0

    def __and__(self, other: "Region") -> "Region":
        return other if self.flags is None else Region(self.mesh, self.dim, self.mask & other.mask)

    def __sub__(self, other: "Region") -> "Region":
        return Region(self.mesh, self.dim, self.mask & ~other.mask)

    def cells(self) -> Indices:
        """The cells that hold the region's entities."""
        if self.is_cells:
            return self.entities
        topology = self.mesh.topology
        topology.create_connectivity(self.dim, topology.dim)
        return dolfinx.mesh.compute_incident_entities(
            topology, self.entities, self.dim, topology.dim
        )

    def dofs(self, space: dolfinx.fem.FunctionSpace) -> Indices:
        """The nodes of `space` that the region touches; on every rank that shares them."""
        index_map = space.dofmap.index_map
        if self.flags is None:
            return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        if not self.is_cells and not space.ufl_element().discontinuous:
            self.mesh.topology.create_connectivity(self.dim, self.mesh.topology.dim)
            return dolfinx.fem.locate_dofs_topological(space, self.dim, self.entities)
        return np.flatnonzero(_shared(index_map, space.dofmap.list[self.cells()])).astype(np.int32)

    def touched(self, space: dolfinx.fem.FunctionSpace) -> Mask:
        """Which of the owned nodes are among its `dofs`."""
        flags, dofs = np.zeros(space.dofmap.index_map.size_local, dtype=bool), self.dofs(space)
        flags[dofs[dofs < len(flags)]] = True
        return flags

    def indicator(self, name: str) -> dolfinx.fem.Function:
        """1 on the region's cells, or at its nodes if it is a part of the boundary."""
        element = ("DG", 0) if self.is_cells else ("Lagrange", 1)
        indicator = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, element), name=name)
        indicator.x.array[self.dofs(indicator.function_space)] = 1.0
        return indicator

    def measure(self, **metadata: Any) -> ufl.Measure:
        kind = "dx" if self.is_cells else "ds"
        if self.flags is None:
            return ufl.Measure(kind, domain=self.mesh, metadata=metadata)
        entities = self.entities
        tags = dolfinx.mesh.meshtags(self.mesh, self.dim, entities, np.ones_like(entities))
        return ufl.Measure(kind, self.mesh, 1, metadata=metadata, subdomain_data=tags)


def everywhere(mesh: dolfinx.mesh.Mesh) -> Region:
    return Region(mesh, mesh.topology.dim)


def whole_boundary(mesh: dolfinx.mesh.Mesh) -> Region:
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    return _region(mesh, dim, dolfinx.mesh.exterior_facet_indices(mesh.topology))


def find(grouped: GroupedMesh, spec: Any, key: str) -> Region:
    """Cells or a part of the boundary, to integrate over. None is the whole domain."""
    if spec is None:
        return everywhere(grouped.mesh)
    regions = _resolve(grouped, spec, key, on_boundary=False)
    if all(region.is_cells for region in regions):
        return _union(regions, spec, key)
    return _on_boundary(regions, spec, key)


def find_any(grouped: GroupedMesh, name: str | int, key: str, on_boundary: bool) -> Region:
    """One group or condition, of whatever dimension."""
    return _union(_resolve(grouped, name, key, on_boundary=on_boundary), name, key)


def find_over(grouped: GroupedMesh, spec: Any, key: str, *, on_boundary: bool = False) -> Region:
    """Of any one dimension, inner facets too. None is the whole domain."""
    if spec is None:
        return everywhere(grouped.mesh)
    regions = _resolve(grouped, spec, key, on_boundary=on_boundary)
    if len({region.dim for region in regions}) > 1:
        raise InputError(
            f"{spec!r} mixes groups of several dimensions. Name those of one; `femdca mesh FILE` "
            "lists them.",
            key,
        )
    return _union(regions, spec, key)


def find_crossed(grouped: GroupedMesh, over: Any, out_of: Any, key: str) -> tuple[Region, Region]:
    """The facets that a flux crosses, and the cells that it leaves.

    Of a region of cells those are its outline, among which a condition chooses beside `out_of`.
    """
    mesh, side = grouped.mesh, find(grouped, out_of, f"{key}.out_of")
    if not side.is_cells:
        raise InputError("is a part of the boundary. Name a region of cells.", f"{key}.out_of")
    rim, is_condition = (
        outline(side),
        isinstance(over, str) and any(sign in over for sign in "<>=≤≥"),
    )
    if is_condition and out_of is not None:
        condition = formula.parse(over, mesh.geometry.dim, f"{key}.over")
        middles = dolfinx.mesh.compute_midpoints(mesh, rim.dim, rim.entities)
        chosen = _region(mesh, rim.dim, rim.entities[condition(middles.T) != 0])
        return _union([chosen], over, f"{key}.over"), side
    facets = rim if over is None else find_over(grouped, over, f"{key}.over", on_boundary=True)
    if facets.is_cells and out_of is None:
        return outline(facets), facets
    if facets.dim == 0 < rim.dim:
        facets = _union([_spanned_facets(facets)], over, f"{key}.over")
    if facets.dim != rim.dim:
        raise InputError("is no group of facets, which a flux crosses. Name one.", f"{key}.over")
    if not (facets - rim).is_empty():
        told = (
            "is missing. Inner facets have two sides"
            if out_of is None
            else f"does not lie on just one side of all of {over!r}"
        )
        raise InputError(f"{told}: name the region that the flux leaves.", f"{key}.out_of")
    return facets, side


def outline(cells: Region) -> Region:
    """The facets that just one of these cells has."""
    mesh, dim = cells.mesh, cells.dim - 1
    boundary = whole_boundary(mesh)
    if cells.flags is None:
        return boundary
    mesh.topology.create_connectivity(cells.dim, dim)
    links, owned = (
        mesh.topology.connectivity(cells.dim, dim),
        mesh.topology.index_map(cells.dim).size_local,
    )
    is_mine = np.repeat(cells.mask & (np.arange(len(cells.mask)) < owned), np.diff(links.offsets))
    counts = dolfinx.la.vector(mesh.topology.index_map(dim), dtype=np.int32)
    np.add.at(counts.array, links.array[is_mine], 1)
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return Region(mesh, dim, counts.array == 1)


def of_group(grouped: GroupedMesh, group: Group) -> Region:
    return _region(grouped.mesh, group.dim, group.entities)


def of_indicator(indicator: dolfinx.fem.Function) -> Region:
    """The inverse of `Region.indicator`."""
    space = indicator.function_space
    mesh, on = space.mesh, indicator.x.array[space.dofmap.list] > 0.5
    if space.ufl_element().degree == 0:
        return Region(mesh, mesh.topology.dim, on[:, 0])
    vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array
    return _spanned_facets(_region(mesh, 0, vertices[on.ravel()]))


def find_boundary(grouped: GroupedMesh, spec: Any, key: str) -> Region:
    """A part of the boundary, to integrate over."""
    return _on_boundary(_resolve(grouped, spec, key, on_boundary=True), spec, key)


def find_pinned(grouped: GroupedMesh, spec: Any, key: str) -> list[Region]:
    """Where a Dirichlet value holds: facets, lines or points, inner ones too."""
    regions = []
    for region in _resolve(grouped, spec, key, on_boundary=True):
        if region.is_cells:
            raise InputError(
                f"{spec!r} is a group of cells, not a part of the boundary. `femdca mesh FILE` "
                "lists each group's dimension.",
                key,
            )
        regions.append(_union([region], spec, key))
        if region.dim == 0 and grouped.mesh.topology.dim > 1:
            regions.append(_spanned_facets(region))
    return regions


def _on_boundary(regions: list[Region], spec: Any, key: str) -> Region:
    mesh = regions[0].mesh
    boundary = whole_boundary(mesh)
    regions = [_spanned_facets(r) if r.dim == 0 < boundary.dim else r for r in regions]
    if any(r.dim != boundary.dim or not (r - boundary).is_empty() for r in regions):
        raise InputError(
            f"{spec!r} does not lie wholly on the boundary. Name either boundary facets alone or, "
            "for a region, cells alone; `femdca mesh FILE` lists each group's dimension.",
            key,
        )
    return _union(regions, spec, key)


def _union(regions: list[Region], spec: Any, key: str) -> Region:
    union = Region(regions[0].mesh, regions[0].dim, np.any([r.mask for r in regions], axis=0))
    if union.is_empty():
        raise InputError(
            f"{spec!r} selects no cell or facet of the mesh. Conditions are tested at the "
            "midpoints of cells or, inside {boundary = ...}, of boundary facets.",
            key,
        )
    return union


def _resolve(grouped: GroupedMesh, spec: Any, key: str, *, on_boundary: bool) -> list[Region]:
    mesh, scatters = grouped.mesh, isinstance(grouped, SeamlessMesh) and grouped.scatters
    if isinstance(spec, Mapping) and list(spec) == ["boundary"]:
        return _resolve(grouped, spec["boundary"], key, on_boundary=True)
    if isinstance(spec, list | tuple) and spec:
        return [r for s in spec for r in _resolve(grouped, s, key, on_boundary=on_boundary)]
    if callable(spec) and not isinstance(spec, ufl.core.expr.Expr):
        return [_marked(mesh, spec, key, on_boundary, scatters)]
    if isinstance(spec, bool) or not isinstance(spec, str | int | np.integer):
        raise InputError(
            f"expected a group's name or number, a condition such as 'x < 0.5' or a list of them, "
            f"not {spec!r:.60}. For mesh tags, see GroupedMesh.from_tags.",
            key,
        )
    name = str(spec).strip()
    group, sides = _group(grouped, name, key, on_boundary), _SIDES[mesh.geometry.dim]
    # Cells that happen to bear the name of a boundary do not hide it.
    is_misfit = group is not None and on_boundary and group.dim == mesh.topology.dim
    if group is not None and not is_misfit:
        return [of_group(grouped, group)]
    if name.lower() in _WHOLE_BOUNDARY[: 1 + on_boundary]:
        return [whole_boundary(mesh)]
    if group is not None:
        return [of_group(grouped, group)]
    # Sides of the bounding box stand in only where they cannot be taken for a mistyped group.
    has_sides = not any(g.name and g.dim == mesh.topology.dim - 1 for g in grouped.groups)
    if has_sides and name.lower() in sides:
        return [_side(mesh, sides.index(name.lower()))]
    if any(sign in name for sign in "<>=≤≥"):
        condition = formula.parse(name, mesh.geometry.dim, key)
        if not condition.is_condition:
            raise InputError(f"{name!r} is not a condition such as 'x < 0.5'.", key)
        return [_marked(mesh, condition, key, on_boundary, scatters)]
    known = [*map(str, grouped.groups), *(sides if has_sides else ()), _WHOLE_BOUNDARY[0]]
    raise InputError(f"the mesh has no group '{name}'. {suggest(name, known)}", key)


def _group(grouped: GroupedMesh, name: str, key: str, on_boundary: bool) -> Group | None:
    """The group of that name, else of that number, else of that name in other letter case."""
    groups, tdim = grouped.groups, grouped.mesh.topology.dim
    matches = (
        [g for g in groups if g.name == name]
        or [g for g in groups if g.number is not None and str(g.number) == name]
        or [g for g in groups if g.name and g.name.casefold() == name.casefold()]
    )
    # Gmsh numbers each dimension apart; the context says which one is meant.
    expected = [g for g in matches if g.dim == tdim - on_boundary]
    lower = [g for g in matches if g.dim == tdim - 1] or [g for g in matches if g.dim < tdim]
    matches = expected or lower or matches
    if len(matches) > 1:
        raise InputError(
            f"'{name}' fits several groups: {', '.join(map(str, matches))}. Use the exact name or "
            "the number.",
            key,
        )
    return matches[0] if matches else None


def _marked(
    mesh: dolfinx.mesh.Mesh, marker: Any, key: str, on_boundary: bool, scatters: bool = False
) -> Region:
    """The cells or boundary facets whose midpoint meets a condition."""
    candidates = whole_boundary(mesh) if on_boundary else everywhere(mesh)
    entities = candidates.entities
    mesh.topology.create_connectivity(candidates.dim, mesh.topology.dim)
    midpoints = dolfinx.mesh.compute_midpoints(mesh, candidates.dim, entities)
    if scatters:
        midpoints = scattered(mesh, candidates.dim, entities, midpoints)
    with collective(mesh.comm):
        try:
            chosen = entities[np.broadcast_to(marker(midpoints.T), entities.shape).astype(bool)]
        except Exception as error:
            raise InputError(
                f"the marker must give a flag for each point: {error!r}", key
            ) from error
    return _region(mesh, candidates.dim, chosen)


def _side(mesh: dolfinx.mesh.Mesh, index: int) -> Region:
    axis, far = divmod(index, 2)
    x = mesh.geometry.x[:, axis]
    ends = smallest(mesh.comm, x), largest(mesh.comm, x)
    width = 1e-8 * (ends[1] - ends[0])
    return _marked(mesh, lambda x: np.abs(x[axis] - ends[far]) <= width, "", on_boundary=True)


def _spanned_facets(vertices: Region) -> Region:
    """The boundary facets that a set of vertices spans, as node sets name boundaries."""
    mesh, boundary = vertices.mesh, whole_boundary(vertices.mesh)
    mesh.topology.create_connectivity(boundary.dim, 0)
    corners = mesh.topology.connectivity(boundary.dim, 0)
    missing = np.concatenate([[0], np.cumsum(~vertices.mask[corners.array])])
    return Region(mesh, boundary.dim, boundary.mask & (np.diff(missing[corners.offsets]) == 0))


def _region(mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices) -> Region:
    mesh.topology.create_entities(dim)
    return Region(mesh, dim, _shared(mesh.topology.index_map(dim), entities))


def _shared(index_map: Any, indices: Indices) -> Mask:
    """Flags that are set on all sharing ranks wherever one of them lists the index."""
    marks = dolfinx.la.vector(index_map, dtype=np.int32)
    marks.array[indices] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def _none(mesh: dolfinx.mesh.Mesh, dim: int) -> Mask:
    index_map = mesh.topology.index_map(dim)
    return np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
