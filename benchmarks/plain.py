"""What the yardstick and the peers share: the Poisson problem in plain DOLFINx, without femdca."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import cos, exp, pi, sin

CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,  # the ordering that femdca uses too: three times faster in 2D
}
FOR_A_FLOW = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}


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
        "spots": exp(-900 * ((x[0] - 0.31) ** 2 + (x[1] - 0.62) ** 2))
        - 0.7 * exp(-2500 * ((x[0] - 0.73) ** 2 + (x[1] - 0.27) ** 2)),
        "cubic": 4 * sin(2 * pi * x[0]) * sin(pi * x[1]) * exp(x[0]),
        "stadler": sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6,
    }[name.split("-")[0]]
    if dim == 3:
        target *= sin(pi * x[2])
    return space, fem.dirichletbc(0.0, rim, space), target, ufl.dx(domain, degree=4)


def orbit(space, t):
    """The moving target of the problems `orbit` and `orbit-free`."""
    x = ufl.SpatialCoordinate(space.mesh)
    centre = ufl.as_vector([0.5 + 0.25 * cos(2 * pi * t), 0.5 + 0.25 * sin(2 * pi * t)])
    return exp(-30 * ufl.dot(x - centre, x - centre))


def state_and_adjoint(form, bcs, target, dx, symmetric=True):
    """The yardstick's work: for the control 1, with GAMG to 1e-8."""
    v = form.arguments()[0]
    space = v.ufl_function_space()
    matrix = petsc.assemble_matrix(fem.form(form), bcs)
    matrix.assemble()

    def solver_for(operator):
        solver = PETSc.KSP().create(MPI.COMM_WORLD)
        solver.setOperators(operator)
        solver.setType("cg" if symmetric else "gmres")
        solver.getPC().setType("gamg")
        if not symmetric:
            # GAMG's defaults diverge on a flow.
            for option, value in FOR_A_FLOW.items():
                PETSc.Options()[option] = value
        solver.setTolerances(rtol=1e-8)
        solver.setErrorIfNotConverged(True)
        solver.setFromOptions()
        return solver

    def solve(solver, load):
        rhs, solution = petsc.assemble_vector(fem.form(load)), fem.Function(space)
        rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(rhs, bcs)
        solver.solve(rhs, solution.x.petsc_vec)
        solution.x.scatter_forward()
        return solution

    control, forward = fem.Function(space), solver_for(matrix)
    control.x.array[:] = 1
    state = solve(forward, control * v * ufl.dx)
    backward = forward if symmetric else solver_for(matrix.transpose(PETSc.Mat()))
    return solve(backward, (state - target) * v * dx)


def save_control(path, space, values):
    np.save(path, np.column_stack([space.tabulate_dof_coordinates(), values]))
