"""PETSc TAO on u = u⁺ − u⁻, for p = 1: `peer_tao.py NAME CELLS OUT.npy METHOD`.

To be fair to it: one Cholesky factorisation, variables scaled so that the Hessian is the identity
plus a compact part, exact Hessian products, and a stop as soon as femdca's gap is met.
"""

import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np
import ufl
from cases import CASES
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from plain import CHOLESKY, poisson, save_control

GAP = 1e-5

name, cells, out, method = sys.argv[1:]
case = CASES[name]
space, bc, target, dx = poisson(name, cells, 2)
trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
stiffness = petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(trial), ufl.grad(v)) * ufl.dx), [bc])
mass = petsc.assemble_matrix(fem.form(trial * v * ufl.dx))
stiffness.assemble()
mass.assemble()
load = fem.assemble_vector(fem.form(target * v * dx)).array
for option, value in CHOLESKY.items():
    PETSc.Options()[f"state_{option}"] = value
solver = PETSc.KSP().create()
solver.setOptionsPrefix("state_")
solver.setOperators(stiffness)
solver.setFromOptions()
work, answer = mass.createVecs()


def times_mass(x):
    work.array[:] = x
    mass.mult(work, answer)
    return answer.array.copy()


def solve(rhs):
    work.array[:] = rhs
    work.array[bc.dof_indices()[0]] = 0
    solver.solve(work, answer)
    return answer.array.copy()


weights = times_mass(np.ones_like(load))
scale = np.sqrt(case.alpha * weights)
latest = {"gap": np.inf}


def split(x):
    return x.array_r.reshape(2, -1) / scale


def derivatives(u, load):
    y = solve(times_mass(u))
    misfit = times_mass(y) - load
    return y @ (misfit - load) / 2, times_mass(solve(misfit)) / weights


def objective(_, x, gradient):
    plus, minus = split(x)
    u = plus - minus
    tracking, phi = derivatives(u, load)
    best = np.clip(
        (np.clip(phi, -case.beta, case.beta) - phi) / case.alpha, -case.bound, case.bound
    )
    here, least = (case.alpha / 2 * w**2 + case.beta * np.abs(w) for w in (u, best))
    slack = weights @ (phi * (u - best) + here - least)
    latest.update(gap=slack / abs(slack - tracking - weights @ here), control=u)
    slopes = [case.alpha * plus + case.beta + phi, case.alpha * minus + case.beta - phi]
    gradient.array[:] = (np.array(slopes) * weights / scale).ravel()
    return tracking + weights @ (case.alpha / 2 * (plus**2 + minus**2) + case.beta * (plus + minus))


class Hessian:
    def mult(self, _, x, product):
        plus, minus = split(x)
        phi = derivatives(plus - minus, 0.0)[1]
        product.array[:] = x.array_r + (np.array([phi, -phi]) * weights / scale).ravel()


def converged(tao):
    if latest["gap"] <= GAP:
        tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
    elif tao.getIterationNumber() >= 500:
        tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_MAXITS)


x = PETSc.Vec().createSeq(2 * len(load))
lower, upper = x.duplicate(), x.duplicate()
upper.array[:] = np.tile(case.bound * scale, 2)
hessian = PETSc.Mat().createPython((x.size, x.size), Hessian())
hessian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
PETSc.Options()["tao_subset_type"] = "matrixfree"
tao = PETSc.TAO().create()
tao.setType(method)
tao.setObjectiveGradient(objective, x.duplicate())
tao.setHessian(lambda *_: None, hessian)
tao.setVariableBounds(lower, upper)
tao.setFromOptions()
if tao.getKSP():
    tao.getKSP().getPC().setType("none")
    tao.getKSP().setTolerances(rtol=0.03)
tao.setConvergenceTest(converged)
tao.solve(x)
save_control(out, space, latest["control"])
sys.exit(0 if latest["gap"] <= GAP else 3)
