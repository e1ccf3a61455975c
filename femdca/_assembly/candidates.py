"""The places that actuators may take, and the load that each puts on the nodes of a space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats, Indices
from femdca._assembly import forms
from femdca._mesh import nodes
from femdca._mesh.cloud import Cloud, clouds
from femdca._mesh.internals import tabulated
from femdca._mesh.probes import locate
from femdca._parallel import smallest, unbounded
from femdca._statement.regions import Region

_FINEST = 24  # quadrature points along a radius
_MOST_POINTS = 1.5e6  # in the cells that discs touch
_MOST_PAIRS = 2e7  # of a disc and a point
_CHUNK = 2e5  # pairs, few enough to stay in the cache


class Loads(NamedTuple):
    """Entries of a matrix with a column for each candidate; any rank may add to any entry."""

    nodes: Indices  # local, ghosts included
    candidates: Indices
    values: Floats


class Candidates(Protocol):
    @property
    def points(self) -> Floats:
        """Their centres, the same on every rank."""

    def loads(self, space: dolfinx.fem.FunctionSpace, chosen: Indices) -> Loads:
        """Each column adds up to the candidate's measure, or to 1 for a point.

        The columns are numbered along `chosen`.
        """


@dataclass(frozen=True)
class PointCandidates:
    region: Region
    points: Floats

    def loads(self, space: dolfinx.fem.FunctionSpace, chosen: Indices) -> Loads:
        region = self.region
        probes = locate(region.mesh, region.dim, region.entities, self.points[chosen])
        dofs, values = probes.basis(space)
        return Loads(dofs.ravel(), np.repeat(probes.mine, dofs.shape[1]), values.ravel())


@dataclass(frozen=True)
class VertexCandidates:
    """Points on the mesh's vertices, which need no search."""

    points: Floats
    first: int  # of this rank's
    cells: Indices  # for each of this rank's, a cell and the vertex's place in it
    places: Indices

    def loads(self, space: dolfinx.fem.FunctionSpace, chosen: Indices) -> Loads:
        columns = np.flatnonzero((chosen >= self.first) & (chosen < self.first + len(self.cells)))
        mine = chosen[columns] - self.first
        dofs = space.dofmap.list[self.cells[mine], self.places[mine]]
        return Loads(dofs, columns, np.ones(len(columns)))


def vertices_of(region: Region) -> VertexCandidates:
    space = dolfinx.fem.functionspace(region.mesh, ("Lagrange", 1))
    dofs, table = region.dofs(space), space.dofmap.list
    dofs, where = dofs[dofs < nodes.owned(space)], np.zeros(table.max(initial=0) + 1, dtype=np.intp)
    where[table.ravel()] = np.arange(table.size)
    parts = unbounded(region.mesh.comm).allgather(nodes.coordinates(space)[dofs])
    first = sum(map(len, parts[: region.mesh.comm.rank]))
    return VertexCandidates(np.concatenate(parts), first, *np.divmod(where[dofs], table.shape[1]))


@dataclass(frozen=True)
class GroupCandidates:
    regions: Sequence[Region]
    points: Floats

    def loads(self, space: dolfinx.fem.FunctionSpace, chosen: Indices) -> Loads:
        parts = []
        for column, index in enumerate(chosen):
            load = forms.vector(ufl.TestFunction(space) * self.regions[index].measure())
            dofs = np.flatnonzero(load)
            parts.append(Loads(dofs, np.full(len(dofs), column), load[dofs]))
        return _joined(parts)


def groups_of(regions: Sequence[Region]) -> GroupCandidates:
    space = dolfinx.fem.functionspace(regions[0].mesh, ("Lagrange", 1))
    loads = GroupCandidates(regions, np.empty(0)).loads(space, np.arange(len(regions)))
    x = np.column_stack([nodes.coordinates(space)[loads.nodes], np.ones(len(loads.nodes))])
    sums = [np.bincount(loads.candidates, loads.values * axis, len(regions)) for axis in x.T]
    moments = space.mesh.comm.allreduce(np.array(sums, dtype=float))
    return GroupCandidates(regions, (moments[:3] / moments[3]).T)


@dataclass(frozen=True)
class DiscCandidates:
    """What lies within `radius` of each point, by the midpoint rule on subdivided cells."""

    region: Region
    points: Floats
    radius: float

    def loads(self, space: dolfinx.fem.FunctionSpace, chosen: Indices) -> Loads:
        from scipy.spatial import KDTree

        mesh, dim, comm = space.mesh, self.region.dim, space.mesh.comm
        centres = self.points[chosen]
        parts: list[Loads] = []
        entities, sizes, divisions = self._subdivision(KDTree(self.points), space)
        # One rule serves any choice, so that a result shows the loads that were solved for.
        widths = sizes / divisions
        for width in np.unique(scale := np.exp2(np.rint(np.log2(widths)))):
            alike = scale == width
            for cloud in clouds(mesh, dim, entities[alike], divisions[alike]):
                parts += self._on_cloud(cloud, centres, space)
        loads = _joined(parts)
        measures = comm.allreduce(np.bincount(loads.candidates, loads.values, len(chosen)) + 0.0)
        # A disc that is too small for the rule to see acts as a point does.
        if len(
            unseen := np.flatnonzero(
                measures < 1e-3 * min(self.radius, smallest(comm, sizes)) ** dim
            )
        ):
            dots = PointCandidates(self.region, centres).loads(space, unseen)
            whole = (1, 2, np.pi, 4 * np.pi / 3)[dim] * self.radius**dim
            seen = ~np.isin(loads.candidates, unseen)
            dots = Loads(dots.nodes, unseen[dots.candidates], whole * dots.values)
            loads = _joined(
                [Loads(loads.nodes[seen], loads.candidates[seen], loads.values[seen]), dots]
            )
        return loads

    def _on_cloud(
        self, cloud: Cloud, centres: Floats, space: dolfinx.fem.FunctionSpace
    ) -> Iterator[Loads]:
        from scipy.sparse import coo_array
        from scipy.spatial import KDTree

        basis = tabulated(space.element.basix_element, cloud.reference)[0]
        dofs, middles = space.dofmap.list[cloud.cells], cloud.x.mean(axis=1)
        shape = space.dofmap.list.max() + 1, len(centres)
        ramps = np.minimum(cloud.weights ** (1 / self.region.dim), self.radius)
        reach = self.radius + (np.linalg.norm(cloud.x - middles[:, None], axis=2) + ramps / 2).max()
        tree, axes = KDTree(middles), np.ascontiguousarray(np.moveaxis(cloud.x, 2, 0))
        counts = len(basis) * tree.query_ball_point(centres, reach, return_length=True)
        near = np.flatnonzero(counts)
        for batch in np.split(near, np.flatnonzero(np.diff(np.cumsum(counts[near]) // _CHUNK)) + 1):
            pairs = KDTree(centres[batch]).sparse_distance_matrix(
                tree, reach, output_type="ndarray"
            )
            disc, cell = batch[pairs["i"]], pairs["j"]
            square = np.zeros((len(cell), len(basis)))
            for axis in range(space.mesh.geometry.dim):
                square += (axes[axis][cell] - centres[disc, axis, None]) ** 2
            # A point near the rim stands for a patch that is partly inside.
            inside = np.clip((self.radius - np.sqrt(square)) / ramps[cell] + 0.5, 0, 1)
            is_met = inside.any(axis=1)
            values = ((inside * cloud.weights[cell]) @ basis)[is_met]
            entries = dofs[cell[is_met]].ravel(), np.repeat(disc[is_met], dofs.shape[1])
            summed = coo_array((values.ravel(), entries), shape).tocsc().tocoo()
            yield Loads(summed.row, summed.col, summed.data)

    def _subdivision(
        self, tree: object, space: dolfinx.fem.FunctionSpace
    ) -> tuple[Indices, Floats, Indices]:
        """The owned entities that a disc may touch, their sizes, and how often to divide each."""
        mesh, dim, entities = space.mesh, self.region.dim, self.region.entities
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        entities = entities[entities < mesh.topology.index_map(dim).size_local]
        sizes, middles = mesh.h(dim, entities), dolfinx.mesh.compute_midpoints(mesh, dim, entities)
        discs = tree.query_ball_point(middles, self.radius + sizes, return_length=True)  # type: ignore[attr-defined]
        entities, sizes, discs = entities[discs > 0], sizes[discs > 0], discs[discs > 0]
        reach = discs * (self.radius / (self.radius + sizes)) ** dim
        fineness = float(_FINEST)
        while True:
            wanted = np.ceil(fineness * sizes / self.radius - 1e-6)
            divisions = wanted.clip(space.ufl_element().degree, (1, 999, 96, 20)[dim]).astype(int)
            points, pairs = mesh.comm.allreduce(np.array([1 + 0 * reach, reach]) @ divisions**dim)
            if (points <= _MOST_POINTS and pairs <= _MOST_PAIRS) or fineness < 2:
                return entities, sizes, divisions
            fineness /= 1.25


def _joined(parts: Sequence[Loads]) -> Loads:
    none = Loads(np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0))
    return Loads(*(np.concatenate(column) for column in zip(none, *parts, strict=True)))
