"""How many cells a distributed mesh has, and their numbers."""

from typing import Any

import dolfinx.la
import dolfinx.mesh
import numpy as np

from femdca._arrays import Indices
from femdca._parallel import largest


def owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def cell_numbers(mesh: dolfinx.mesh.Mesh) -> Indices:
    return numbers_in(mesh.topology.index_map(mesh.topology.dim))


def cells_per_facet(mesh: dolfinx.mesh.Mesh) -> int:
    """The most on any rank, and at least 2; more only where a surface or a curve branches."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1)
    counts = dolfinx.la.vector(topology.index_map(dim - 1))
    np.add.at(counts.array, facets.array[: facets.offsets[owned_cells(mesh)]], 1)
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    return max(2, int(largest(mesh.comm, counts.array)))


def numbers_in(index_map: Any) -> Indices:
    """The global ones, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
