"""The connected patches of one sign in a distributed control, and what each amounts to."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import dolfinx.fem
import dolfinx.la
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh import nodes
from femdca._mesh.graphs import components
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import preceding
from femdca._statement import regions
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Footprints:
    """A row for each actuator, the same on every rank."""

    centres: Floats
    strengths: Floats
    measures: Floats
    peaks: Floats
    regions: list[str | None]
    node_counts: Indices
    members: Indices  # the actuator of each value on this rank that is not zero
    names: list[str] | None = None  # that a file gave the candidates


@dataclass(frozen=True)
class Patches:
    """Nodes are connected by the cells that they share, and cells by their vertices."""

    grouped: GroupedMesh
    region: Region
    space: dolfinx.fem.FunctionSpace

    def of(self, u: Floats, weights: Floats) -> Footprints:
        """For values at all owned nodes, and the integrals of their basis functions."""
        comm, on = self.space.mesh.comm, np.flatnonzero(u)
        patch, size = self._numbered(u, on)
        amounts, peaks = weights[on] * u[on], np.zeros(size)
        columns = [amounts, weights[on], np.ones(len(on)), *(amounts * self._points[on].T)]
        sums = comm.allreduce(np.array([np.bincount(patch, c, size) for c in columns], dtype=float))
        np.maximum.at(peaks, patch, np.abs(u[on]))
        peaks = np.sign(sums[0]) * np.max(comm.allgather(peaks), axis=0)
        names = self.regions_of(patch, on, np.abs(amounts), size)
        return Footprints(
            (sums[3:] / sums[0]).T, sums[0], sums[1], peaks, names, sums[2].astype(int), patch
        )

    def regions_of(
        self, patch: Indices, dofs: Indices, amounts: Floats, size: int
    ) -> list[str | None]:
        """For each patch, the group that holds most of its amounts."""
        ids, names = self._groups
        if len(names) == 1:
            return [None] * size
        shares = np.bincount(patch * len(names) + ids[dofs], amounts, size * len(names)) + 0.0
        shares = self.space.mesh.comm.allreduce(shares).reshape(size, len(names))
        return [names[index] for index in shares.argmax(axis=1)]

    def _numbered(self, u: Floats, on: Indices) -> tuple[Indices, int]:
        """The patch of each node that is on, and the number of patches."""
        comm, signs = self.space.mesh.comm, np.sign(nodes.function(self.space, "", u).x.array)
        corners, index_map = self._corners, self._vertices.dofmap.index_map
        if self.space is self._vertices:
            layers, wanted, signs = 1, on, signs.astype(np.int8)
            at_corners, edges = signs[corners], []
            for a, b in combinations(range(len(corners)), 2):
                linked = np.flatnonzero(at_corners[a] * at_corners[b] > 0)
                edges.append(np.array([corners[a, linked], corners[b, linked]]))
        else:
            # Each vertex stands twice, once for each sign.
            layers, cell_signs = 2, signs[self.space.dofmap.list[self._cells, 0]]
            used = 2 * corners[:, cell_signs != 0] + (cell_signs[cell_signs != 0] < 0)
            edges = [np.array([used[0], row]) for row in used[1:]]
            first = np.zeros(len(signs), dtype=np.intp)
            first[self.space.dofmap.list[self._cells, 0]] = 2 * corners[0] + (cell_signs < 0)
            wanted = first[on]
        owned = layers * index_map.size_local
        roots = components(owned + layers * index_map.num_ghosts, np.hstack(edges))
        # Patches of different ranks are one where a ghost and its owner are in them.
        roots = roots + preceding(comm, len(roots))
        shared = dolfinx.la.vector(index_map, layers, dtype=np.int64)
        shared.array[:] = roots
        shared.scatter_forward()
        touching = np.ones(len(roots), dtype=bool) if layers == 2 else signs != 0
        pairs = np.array([roots, shared.array])[:, owned:][:, touching[owned:]]
        pairs = np.hstack(comm.allgather(np.unique(pairs, axis=1)))
        is_wanted = np.zeros(len(roots), dtype=bool)
        is_wanted[roots[wanted] - preceding(comm, len(roots))] = True
        mine = np.flatnonzero(is_wanted) + preceding(comm, len(roots))
        with_nodes = np.concatenate(comm.allgather(mine))
        known = np.union1d(with_nodes, pairs)
        joined = components(len(known), np.searchsorted(known, pairs))
        patches = np.unique(joined[np.searchsorted(known, with_nodes)])
        return np.searchsorted(patches, joined)[np.searchsorted(known, roots[wanted])], len(patches)

    @cached_property
    def _vertices(self) -> dolfinx.fem.FunctionSpace:
        if self.space.ufl_element().degree:
            return self.space
        return dolfinx.fem.functionspace(self.space.mesh, ("Lagrange", 1))

    @cached_property
    def _cells(self) -> Indices | slice:
        return slice(None) if self.region.flags is None else self.region.cells()

    @property
    def _corners(self) -> Indices:
        """A row for each corner of a cell."""
        return np.ascontiguousarray(self._vertices.dofmap.list[self._cells].T)

    @cached_property
    def _points(self) -> Floats:
        return nodes.coordinates(self.space)

    @cached_property
    def _groups(self) -> tuple[Indices, list[str | None]]:
        return group_ids(self.grouped, self.region, self.space)


def group_ids(
    grouped: GroupedMesh, region: Region, space: dolfinx.fem.FunctionSpace
) -> tuple[Indices, list[str | None]]:
    """At each node of a region, the smallest group there, as an index into a list of names."""
    index_map, names = space.dofmap.index_map, [None]
    ids = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    parts = [
        (g, region & regions.of_group(grouped, g)) for g in grouped.groups if g.dim == region.dim
    ]
    for group, part in sorted(parts, key=lambda pair: -pair[1].size()):
        if not part.is_empty():
            ids[part.dofs(space)] = len(names)
            names.append(group.name or str(group.number))  # type: ignore[arg-type]
    return ids, names  # type: ignore[return-value]
