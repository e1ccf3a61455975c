"""Where the cells of a refined mesh lie in those of the mesh that it came from."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import dolfinx.fem
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._linalg.matrix import Matrix, from_entries
from femdca._mesh import nodes
from femdca._mesh.cells import cell_numbers, owned_cells
from femdca._mesh.groups import Group, GroupedMesh, SeamlessMesh, all_notes
from femdca._mesh.internals import tabulated
from femdca._mesh.rows import sorted_set
from femdca._parallel import Fetch
from femdca._readers.cell_kinds import kind_of
from femdca._statement import regions

# Corners lie at multiples of 2⁻¹⁰, which this type holds exactly.
CORNER_TYPE, MOST_HALVINGS = np.float16, 10


@dataclass(frozen=True)
class Transfer:
    """Between the values at the owned nodes of a coarse and a fine space."""

    prolongation: Matrix
    inclusion: Matrix  # its part for the nodes that both have

    def up(self, values: Floats) -> Floats:
        return self.prolongation @ values

    def summed_down(self, amounts: Floats) -> Floats:
        return self.prolongation.transposed_times(amounts)

    def surplus(self, values: Floats) -> Floats:
        """What the coarse space's interpolant lacks."""
        return values - self.up(self.inclusion.transposed_times(values))


class Interpolation(NamedTuple):
    """A prolongation's entries. Unlike a matrix, they outlive their mesh's communicator."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Floats

    def transfer(self, comm: MPI.Comm) -> Transfer:
        parts = (slice(None), self.values == 1)
        entries = ((self.rows[part], self.columns[part], self.values[part]) for part in parts)
        return Transfer(*(Matrix(from_entries(comm, self.shape, *each)) for each in entries))


@dataclass(frozen=True)
class Lineage:
    """For each cell of the fine mesh, ghosts included."""

    ancestors: Fetch  # from the owned cells of the coarse mesh
    corners: np.ndarray  # in the ancestor's reference cell

    @classmethod
    def none(cls, mesh: dolfinx.mesh.Mesh) -> "Lineage":
        """Each cell is its own ancestor."""
        numbers, corners = cell_numbers(mesh), kind_of(mesh, 1).reference_nodes
        own = Fetch(mesh.comm, owned_cells(mesh), numbers)
        return cls(own, np.broadcast_to(corners, (len(numbers), *corners.shape)))

    def transfer(
        self, coarse: dolfinx.fem.FunctionSpace, fine: dolfinx.fem.FunctionSpace
    ) -> Transfer:
        return self.interpolation(coarse, fine).transfer(fine.mesh.comm)

    def interpolation(
        self, coarse: dolfinx.fem.FunctionSpace, fine: dolfinx.fem.FunctionSpace
    ) -> Interpolation:
        table, size = fine.dofmap.list, nodes.owned(fine)
        where = np.zeros(size + fine.dofmap.index_map.num_ghosts, dtype=np.intp)
        where[table.ravel()] = np.arange(table.size)
        cells, places = np.divmod(where[:size], table.shape[1])
        weights = kind_of(fine.mesh, 1).basis(fine.element.interpolation_points)[0]
        reference = np.einsum("nv,nvi->ni", weights[places], self.corners[cells])
        values = tabulated(coarse.element.basix_element, reference)[0].round(13)
        columns = self.ancestors(nodes.global_numbers(coarse, coarse.dofmap.list), cells)
        rows = np.broadcast_to(nodes.global_numbers(fine, np.arange(size))[:, None], columns.shape)
        on = values != 0
        return Interpolation((size, nodes.owned(coarse)), rows[on], columns[on], values[on])

    def inherited(self, coarse: GroupedMesh, fine: dolfinx.mesh.Mesh, group: Group) -> Group:
        flags, kind = regions.of_group(coarse, group).mask, kind_of(fine, 1)
        is_member = flags[entities_of_cells(coarse.mesh, group.dim)]
        cells = np.flatnonzero(self.ancestors(is_member.any(axis=1)))
        if group.dim == kind.dim:
            return Group(group.name, group.number, group.dim, cells.astype(np.int32))
        local, shape = kind.entities(group.dim), (len(cells), kind.vertex_count, kind.vertex_count)
        weights = kind.basis(self.corners[cells].reshape(-1, kind.dim).astype(float))[0]
        # By cell, its corner and the ancestor's entity.
        lies_in = weights.reshape(shape)[:, :, local].sum(axis=3) > 1 - 1e-9
        is_heir = (lies_in[:, local].all(axis=2) & self.ancestors(is_member, cells)[:, None]).any(2)
        entities = sorted_set(entities_of_cells(fine, group.dim)[cells][is_heir])
        return Group(group.name, group.number, group.dim, entities.astype(np.int32))


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedMesh(SeamlessMesh):
    """Its notes hold all that was found on the first mesh."""

    lineage: Lineage
    coarser: tuple[Interpolation, ...]  # between the vertices of the meshes on the way, from here

    @classmethod
    def of(cls, coarse: GroupedMesh, fine: dolfinx.mesh.Mesh, lineage: Lineage) -> "RefinedMesh":
        groups = tuple(lineage.inherited(coarse, fine, group) for group in coarse.groups)
        spaces = (dolfinx.fem.functionspace(m, ("Lagrange", 1)) for m in (coarse.mesh, fine))
        earlier = coarse.coarser if isinstance(coarse, RefinedMesh) else ()
        coarser = (lineage.interpolation(*spaces), *earlier)
        return cls(fine, groups, all_notes(coarse), lineage=lineage, coarser=coarser)


def entities_of_cells(mesh: dolfinx.mesh.Mesh, dim: int) -> Indices:
    """A row for each cell, ghosts included."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(kind_of(mesh).entities(dim))
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)
