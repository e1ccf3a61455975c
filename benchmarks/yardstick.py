"""One state and one adjoint solve by CG with GAMG: `yardstick.py NAME SIZE DIM`."""

import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import ufl
from plain import poisson, state_and_adjoint

space, bc, target, dx = poisson(sys.argv[1], sys.argv[2], int(sys.argv[3]))
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
flux = ufl.dot(ufl.grad(y), ufl.grad(v))
form = 2e-4 * flux + y * v if sys.argv[1] == "spots" else flux
state_and_adjoint(form * ufl.dx, [bc], target, dx)
