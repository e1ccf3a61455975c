"""A state forward and an adjoint back, on one factorisation: `yardstick_time.py CELLS STEPS`."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from plain import CHOLESKY, orbit, poisson

space, bc, _, dx = poisson("waves", sys.argv[1], 2)
steps, t = int(sys.argv[2]), fem.Constant(space.mesh, 0.0)
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
step = fem.form((y * v + 0.1 / steps * ufl.dot(ufl.grad(y), ufl.grad(v))) * ufl.dx)
matrix, mass = petsc.assemble_matrix(step, [bc]), petsc.assemble_matrix(fem.form(y * v * ufl.dx))
matrix.assemble()
mass.assemble()
for option, value in CHOLESKY.items():
    PETSc.Options()[option] = value
solver = PETSc.KSP().create(MPI.COMM_WORLD)
solver.setOperators(matrix)
solver.setFromOptions()
rhs, wanted = mass.createVecLeft(), fem.form(orbit(space, t) * v * dx)


def solved(load):
    petsc.set_bc(load, [bc])
    solver.solve(load, solution := load.duplicate())
    return solution


states = [rhs.copy()]
for _ in range(steps):
    mass.mult(states[-1] + 1 / steps, rhs)  # the control is 1
    states.append(solved(rhs))
adjoint = states[0]
for k in range(steps, 0, -1):
    t.value = k / steps
    target = petsc.assemble_vector(wanted)
    target.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    mass.mult(adjoint + states[k] / steps, rhs)
    rhs.axpy(-1 / steps, target)
    adjoint = solved(rhs)
