"""Makes pollution.csv and stations.csv: a forward solve in plain DOLFINx, read with noise."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy.interpolate import NearestNDInterpolator

import femdca

SOURCES = [(0.5, 0.25), (1.5, 0.75), (2.1, 0.35)]  # each a disc of radius 0.06 and strength 20

if MPI.COMM_WORLD.rank == 0:
    path = Path(__file__).parents[1] / "meshes/channel.msh"
    mesh = femdca.read_mesh(path, refine=2, comm=MPI.COMM_SELF).mesh
    space = fem.functionspace(mesh, ("Lagrange", 2))
    c, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    flow = ufl.grad((x[0] - 1) * (1 + 0.15**2 / ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)))
    discs = [ufl.lt((x[0] - a) ** 2 + (x[1] - b) ** 2, 0.06**2) for a, b in SOURCES]
    dx = ufl.dx(degree=6)
    inlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    concentration = LinearProblem(
        (0.03 * ufl.dot(ufl.grad(c), ufl.grad(v)) + ufl.dot(flow, ufl.grad(c)) * v + 0.2 * c * v)
        * dx,
        sum(ufl.conditional(disc, 20.0, 0.0) for disc in discs) * v * dx,
        bcs=[fem.dirichletbc(0.0, inlet, space)],
        petsc_options_prefix="forward_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    nearest = NearestNDInterpolator(space.tabulate_dof_coordinates()[:, :2], concentration.x.array)
    stations = np.mgrid[0:4:41j, 0:1:11j].reshape(2, -1).T
    readings = nearest(stations) * np.random.default_rng(1).normal(1, 0.01, len(stations))
    table = np.column_stack([stations, readings])
    np.savetxt("pollution.csv", table, "%.4g", ",", header="x,y,concentration", comments="")

    few = np.mgrid[0.7:3.1:7j, 0.1:0.9:5j].reshape(2, -1).T
    few = few[np.hypot(few[:, 0] - 1, few[:, 1] - 0.5) > 0.16]
    table = np.column_stack(
        [few, nearest(few) + np.random.default_rng(2).normal(0, 0.02, len(few))]
    )
    np.savetxt("stations.csv", table, "%.4g", ",", header="x,y,concentration", comments="")
