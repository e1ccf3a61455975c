"""One state and one adjoint solve by CG with GAMG: `yardstick.py NAME SIZE DIM`."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from plain import poisson

space, bc, target, dx = poisson(sys.argv[1], sys.argv[2], int(sys.argv[3]))
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
matrix = petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx), [bc])
matrix.assemble()
solver = PETSc.KSP().create(MPI.COMM_WORLD)
solver.setOperators(matrix)
solver.setType("cg")
solver.getPC().setType("gamg")
solver.setTolerances(rtol=1e-8)
solver.setErrorIfNotConverged(True)
solver.setFromOptions()


def solve(load):
    rhs, solution = petsc.assemble_vector(fem.form(load)), fem.Function(space)
    rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(rhs, [bc])
    solver.solve(rhs, solution.x.petsc_vec)
    solution.x.scatter_forward()
    return solution


control = fem.Function(space)
control.x.array[:] = 1
state = solve(control * v * ufl.dx)
adjoint = solve((state - target) * v * dx)
