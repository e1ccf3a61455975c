"""dolfinx-adjoint with L-BFGS-B on a smoothed penalty: `peer_adjoint.py NAME CELLS OUT.npy`.

To be fair to it: a direct solver, femdca's lumped control cost, an objective scaled so that its
gradient is of order one, and a start away from the local minimum at zero.
"""

import contextlib
import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import dolfinx_adjoint as da
import pyadjoint
import ufl
from cases import CASES
from plain import CHOLESKY, poisson, save_control
from pyadjoint.optimization.optimization import SciPyConvergenceError

SMOOTHING, ITERATIONS = 1e-3, 150

name, cells, out = sys.argv[1:]
case = CASES[name]
space, bc, target, dx = poisson(name, cells, 2)
u, y = da.Function(space), da.Function(space)
u.x.array[:] = case.bound / 4
trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
state = da.LinearProblem(
    ufl.dot(ufl.grad(trial), ufl.grad(v)) * ufl.dx,
    u * v * ufl.dx,
    u=y,
    bcs=[bc],
    petsc_options=CHOLESKY,
    adjoint_petsc_options=CHOLESKY,
    petsc_options_prefix="state_",
)
state.solve()
penalty = case.alpha / 2 * u**2 + case.beta * (u**2 + SMOOTHING**2) ** (0.5 / case.p)
vertices = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
scale = int(cells) ** 2 / case.alpha
cost = da.assemble_scalar(scale * ((y - target) ** 2 / 2) * dx + scale * penalty * vertices)
iterates = []
# Reaching the limit of iterations is raised as an error, so keep the iterates on the way.
with contextlib.suppress(SciPyConvergenceError):
    pyadjoint.minimize(
        pyadjoint.ReducedFunctional(cost, pyadjoint.Control(u)),
        method="L-BFGS-B",
        bounds=(-float(case.bound), float(case.bound)),
        options={"maxiter": ITERATIONS},
        callback=iterates.append,
    )
save_control(out, space, iterates[-1])
