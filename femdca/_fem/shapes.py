"""DOLFINx's default meshes of the unit interval, square and cube."""

import math

from mpi4py import MPI

import dolfinx.mesh

DIMENSIONS = {"unit-interval": 1, "unit-square": 2, "unit-cube": 3}


def cell_count(dim: int, cells: int) -> int:
    return math.factorial(dim) * cells**dim


def unit_box(comm: MPI.Comm, dim: int, cells: int) -> dolfinx.mesh.Mesh:
    create = (
        dolfinx.mesh.create_unit_interval,
        dolfinx.mesh.create_unit_square,
        dolfinx.mesh.create_unit_cube,
    )[dim - 1]
    return create(comm, *[cells] * dim, ghost_mode=dolfinx.mesh.GhostMode.none)
