"""A count as a mixed-integer quadratic problem in SCIP: `peer_scip.py COUNT`. Prints JSON."""

import json
import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np
import pyscipopt
import ufl
from dolfinx import fem, geometry
from plain import poisson
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

space, bc, target, dx = poisson("hills", "64", 2)
mesh, y, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
stiffness = fem.assemble_matrix(
    fem.form(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx), [bc]
).to_scipy()
mass = fem.assemble_matrix(fem.form(y * v * ufl.dx)).to_scipy()
points = np.mgrid[0.05:1:0.1, 0.05:1:0.1, 0:1].reshape(3, -1).T.copy()
near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), points)
cells, loads = geometry.compute_colliding_cells(mesh, near, points), np.zeros((mass.shape[0], 100))
x = space.tabulate_dof_coordinates()
for column, point in enumerate(points):
    nodes = space.dofmap.list[cells.links(column)[0]]
    loads[nodes, column] = np.linalg.solve([*x[nodes, :2].T, np.ones(3)], [*point[:2], 1])
states = splu(stiffness.tocsc()).solve(loads)
at_zero = fem.assemble_scalar(fem.form(target**2 * dx)) / 2
factor = np.linalg.cholesky(states.T @ mass @ states).T
wanted = np.linalg.solve(factor.T, states.T @ fem.assemble_vector(fem.form(target * v * dx)).array)

# A valid bound on each strength: the Gram matrix has no negative entry, so that of a lone actuator.
tops = np.maximum(factor.T @ wanted, 0) / np.sum(factor**2, axis=0)
scale = 10 / np.linalg.norm(wanted)
model = pyscipopt.Model()
model.hideOutput()
model.setParam("limits/absgap", 1e-5 * 50)  # femdca's gap, of an improvement of about 50
strengths = [model.addVar(ub=top) for top in tops]
flags = [model.addVar(vtype="B") for _ in tops]
errors, squares = ([model.addVar(lb=low) for _ in tops] for low in (None, 0))
for i, (strength, flag) in enumerate(zip(strengths, flags, strict=True)):
    model.addCons(strength <= tops[i] * flag)
    row = pyscipopt.quicksum(scale * factor[i, j] * strengths[j] for j in range(i, len(tops)))
    model.addCons(errors[i] == row - scale * wanted[i])
    model.addCons(errors[i] ** 2 <= squares[i])
model.addCons(pyscipopt.quicksum(flags) <= int(sys.argv[1]))
model.setObjective(pyscipopt.quicksum(squares) / 2)
model.optimize()
chosen = [j for j, flag in enumerate(flags) if model.getVal(flag) > 0.5]
cost = at_zero + (nnls(factor[:, chosen], wanted)[1] ** 2 - wanted @ wanted) / 2
print(json.dumps({"cost": cost, "status": model.getStatus()}))
