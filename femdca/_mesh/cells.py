"""How many cells a distributed mesh has, and their numbers."""

from typing import Any

import dolfinx.mesh
import numpy as np

from femdca._arrays import Indices


def owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def cell_numbers(mesh: dolfinx.mesh.Mesh) -> Indices:
    return numbers_in(mesh.topology.index_map(mesh.topology.dim))


def numbers_in(index_map: Any) -> Indices:
    """The global ones, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
