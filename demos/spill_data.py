"""Makes spill.csv: a forward run in plain DOLFINx, on a finer mesh and with shorter steps."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

import femdca

PLACE, STRENGTH, START, STOP = (0.6, 0.7), 0.5, 1.0, 1.6
STATIONS = [(x, y) for x in (1.4, 2.2, 3.0) for y in (0.3, 0.75)]
STEP, STEPS, EVERY = 0.02, 250, 5


def matrix(form):
    assembled = assemble_matrix(fem.form(form))
    assembled.assemble()
    return csr_array(assembled.getValuesCSR()[::-1])


if MPI.COMM_WORLD.rank == 0:
    path = Path(__file__).parents[1] / "meshes/channel.msh"
    mesh = femdca.read_mesh(path, refine=1, comm=MPI.COMM_SELF).mesh
    space = fem.functionspace(mesh, ("Lagrange", 1))
    c, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    flow = ufl.grad((x[0] - 1) * (1 + 0.15**2 / ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)))
    dx, points = ufl.dx(degree=4), space.tabulate_dof_coordinates()[:, :2]
    mass = matrix(c * v * dx)
    loss = matrix((0.03 * ufl.dot(ufl.grad(c), ufl.grad(v)) + ufl.dot(flow, ufl.grad(c)) * v) * dx)
    half = STEP / 2 * (loss + 0.2 * mass)
    blob = ufl.exp(-((x[0] - PLACE[0]) ** 2 + (x[1] - PLACE[1]) ** 2) / 0.03**2)
    load = assemble_vector(fem.form(blob * v * dx)).array.copy()
    load *= STRENGTH / load.sum()
    free = 1.0 * (points[:, 0] > 1e-9)
    solver = splu((diags_array(free) @ (mass + half) + diags_array(1 - free)).tocsc())
    states = [np.zeros(len(points))]
    for k in range(STEPS):
        is_on = START < (k + 0.5) * STEP < STOP
        states.append(solver.solve(free * ((mass - half) @ states[-1] + STEP * is_on * load)))
    seen = LinearNDInterpolator(points, np.transpose(states[EVERY::EVERY]))(STATIONS)
    seen += np.random.default_rng(3).normal(0, 0.01, seen.shape)
    rows = [
        (*station, (k + 1) * EVERY * STEP, reading)
        for station, readings in zip(STATIONS, seen, strict=True)
        for k, reading in enumerate(readings)
    ]
    np.savetxt("spill.csv", rows, "%.4g", ",", header="x,y,t,concentration", comments="")
