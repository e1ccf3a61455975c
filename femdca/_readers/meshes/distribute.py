"""Spreads the mesh that rank 0 holds over all ranks."""

from functools import reduce
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.common import IndexMap

from femdca._arrays import Indices
from femdca._mesh.groups import Group, GroupedMesh
from femdca._mesh.internals import distributed_mesh, mesh_as_given
from femdca._mesh.ordering import z_order
from femdca._mesh.rows import sorted_set
from femdca._readers.meshes.clean import CleanMesh
from femdca._readers.raw_mesh import Label, Numbering

_CHUNK = 2**27  # entries, in a message below 2 GB


def distribute(whole: CleanMesh | None, comm: MPI.Comm) -> GroupedMesh:
    """`whole` is the mesh on rank 0 and None elsewhere."""
    outline = None
    if whole is not None:
        keys = sorted(whole.groups, key=_listing_order)
        sizes = [(key, len(whole.groups[key])) for key in keys]
        outline = whole.kind, whole.points.shape[1], whole.cells_per_facet, sizes, whole.notes
    kind, gdim, cells_per_facet, sizes, notes = comm.bcast(outline)
    element = kind.element(gdim)
    mesh = _undivided(whole, element, comm) or distributed_mesh(
        comm,
        np.empty((0, kind.node_count), dtype=np.int64) if whole is None else whole.cells,
        element,
        np.empty((0, gdim)) if whole is None else whole.points,
        cells_per_facet,
        ghosts=True,
    )
    if not sizes:
        return GroupedMesh(mesh, (), notes)
    local_cells = Numbering(np.asarray(mesh.topology.original_cell_index), "cell")
    groups = []
    for (dim, label), size in sizes:
        members = np.empty(size, dtype=np.int64)
        if whole is not None:
            members[:] = whole.groups[dim, label]
        for first in range(0, size, _CHUNK):
            comm.Bcast(members[first : first + _CHUNK])
        cell, entity = np.divmod(members, len(kind.entities(dim)))
        cell = local_cells.find(cell)
        entities = _local_entities(mesh, dim, cell[cell >= 0], entity[cell >= 0])
        groups.append(Group(label.name, label.number, dim, entities))
    return GroupedMesh(mesh, tuple(groups), notes)


def _undivided(whole: CleanMesh | None, element: Any, comm: MPI.Comm) -> dolfinx.mesh.Mesh | None:
    """On one rank, spare DOLFINx the graph of the cells, which costs as much as a solve."""
    if whole is None or comm.size > 1 or whole.kind.degree > 1:
        return None
    order = z_order(whole.points)
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    cells = places[whole.cells]
    cell_order = np.argsort(reduce(np.minimum, cells.T), kind="stable")
    first = np.arange(whole.kind.node_count)[None]
    like = dolfinx.mesh.create_mesh(comm, first, element, whole.points[whole.cells[0]])
    maps = IndexMap(comm, len(order)), IndexMap(comm, len(cells))
    return mesh_as_given(like, maps, cells[cell_order], whole.points[order], (order, cell_order))


def _listing_order(key: tuple[int, Label]) -> tuple[int, bool, int, str]:
    dim, (name, number) = key
    return -dim, number is None, number or 0, name or ""


def _local_entities(mesh: Any, dim: int, cells: Indices, places: Indices) -> Indices:
    topology = mesh.topology
    if dim < topology.dim:
        topology.create_entities(dim)
        topology.create_connectivity(topology.dim, dim)
        topology.create_connectivity(dim, topology.dim)
        links = topology.connectivity(topology.dim, dim)
        cells = links.array[links.offsets[cells] + places]
    return sorted_set(cells).astype(np.int32)
