"""One state and one adjoint solve by CG with GAMG: `yardstick.py NAME SIZE DIM`."""

import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import ufl
from plain import poisson, state_and_adjoint

space, bc, target, dx = poisson(sys.argv[1], sys.argv[2], int(sys.argv[3]))
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
state_and_adjoint(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx, [bc], target, dx)
