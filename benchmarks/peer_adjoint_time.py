"""dolfinx-adjoint on `orbit-free`, smoothed: `peer_adjoint_time.py CELLS STEPS` prints its cost.

It is treated as in peer_adjoint.py. The true cost of its control is worked out at the end.
"""

import contextlib
import json
import sys
from collections import deque

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from plain import CHOLESKY, orbit, poisson
from pyadjoint.optimization.optimization import SciPyConvergenceError

ALPHA, BETA, BOUND = 1e-3, 4e-3, 15.0
SMOOTHING, ITERATIONS = 1e-3, 50

space, bc, _, dx = poisson("waves", sys.argv[1], 2)
steps = int(sys.argv[2])
trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
vertices = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
form = (trial * v + 0.1 / steps * ufl.dot(ufl.grad(trial), ufl.grad(v))) * ufl.dx
controls, before, cost = [da.Function(space) for _ in range(steps)], da.Function(space), 0.0
scale = fem.Constant(space.mesh, int(sys.argv[1]) ** 2 / ALPHA)
problems = []  # it would build anew those that are not kept
for k, u in enumerate(controls, 1):
    u.x.array[:] = BOUND / 4
    y = da.Function(space)
    problem = da.LinearProblem(
        form,
        (before + u / steps) * v * ufl.dx,
        u=y,
        bcs=[bc],
        petsc_options=CHOLESKY,
        adjoint_petsc_options=CHOLESKY,
        petsc_options_prefix=f"step_{k}_",
    )
    problem.solve()
    problems.append(problem)
    error = y - orbit(space, fem.Constant(space.mesh, k / steps))
    penalty = ALPHA / 2 * u**2 + BETA * (u**2 + SMOOTHING**2) ** 0.25
    cost, before = (
        cost + da.assemble_scalar(scale * error**2 / 2 * dx + scale * penalty * vertices),
        y,
    )
functional, iterates = (
    pyadjoint.ReducedFunctional(cost, [*map(pyadjoint.Control, controls)]),
    deque(maxlen=1),
)
with contextlib.suppress(SciPyConvergenceError):
    pyadjoint.minimize(
        functional,
        method="L-BFGS-B",
        bounds=[[0.0] * steps, [BOUND] * steps],
        options={"maxiter": ITERATIONS},
        callback=lambda x: iterates.append(x.copy()),
    )
found = iterates[-1].reshape(steps, -1)
for u, row in zip(controls, found, strict=True):
    u.x.array[:] = row
smoothed = functional(controls) / float(scale.value)
excess = BETA * ((found**2 + SMOOTHING**2) ** 0.25 - np.sqrt(found))
weights = fem.assemble_vector(fem.form(v * ufl.dx)).array
print(json.dumps({"cost": float(smoothed - (excess @ weights).sum()) / steps}))
