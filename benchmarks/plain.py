"""What the yardstick and the peers share: the Poisson problem in plain DOLFINx, without femdca."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import cos, exp, pi, sin

CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,  # the ordering that femdca uses too: three times faster in 2D
}


def poisson(name, size, dim):
    """The P1 space, its Dirichlet condition, the target, and femdca's quadrature for it."""
    comm = MPI.COMM_WORLD
    if size.isdecimal():
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        domain = create(comm, *[int(size)] * dim)
    else:
        with io.XDMFFile(comm, size, "r") as file:
            domain = file.read_mesh()
    space = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(dim - 1, dim)
    rim = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(domain.topology))
    x = ufl.SpatialCoordinate(domain)
    target = {
        "ridges": exp(-(cos(2 * pi * x[0] * x[1]) ** 2) / 0.1),
        "waves": 10 * x[0] * sin(5 * x[0]) * cos(7 * x[1]),
        "hills": exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.35) ** 2))
        + 0.8 * exp(-30 * ((x[0] - 0.7) ** 2 + (x[1] - 0.75) ** 2))
        + 0.5 * x[0] * (1 - x[1]),
        "stadler": sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6,
    }[name.split("-")[0]]
    if dim == 3:
        target *= sin(pi * x[2])
    return space, fem.dirichletbc(0.0, rim, space), target, ufl.dx(domain, degree=4)


def save_control(path, space, values):
    np.save(path, np.column_stack([space.tabulate_dof_coordinates(), values]))
