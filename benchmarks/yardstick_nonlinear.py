"""−Δy + y³ = 1 by SNES with GAMG, and one adjoint: `yardstick_nonlinear.py SIZE DIM`."""

import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from plain import poisson

space, bc, target, dx = poisson("cubic", sys.argv[1], int(sys.argv[2]))
y, control, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
control.x.array[:] = 1
form = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y**3 * v - control * v) * ufl.dx
linear = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
newton = linear | {"snes_rtol": 1e-8, "snes_error_if_not_converged": True}
NonlinearProblem(form, y, bcs=[bc], petsc_options=newton, petsc_options_prefix="state_").solve()
LinearProblem(
    ufl.derivative(form, y),
    (y - target) * v * dx,
    bcs=[bc],
    petsc_options=linear,
    petsc_options_prefix="adjoint_",
).solve()
