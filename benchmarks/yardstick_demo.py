"""A demo's state and adjoint equation, with GAMG: `yardstick_demo.py NAME MESH.xdmf`."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, io
from plain import state_and_adjoint

name, path = sys.argv[1:]
with io.XDMFFile(MPI.COMM_WORLD, path, "r") as file:
    domain = file.read_mesh()
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    cells, facets = (file.read_meshtags(domain, tags) for tags in ("cells", "facets"))
space, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
dx, ds = ufl.dx(domain, subdomain_data=cells), ufl.ds(domain, subdomain_data=facets)
flux, bcs = ufl.dot(ufl.grad(y), ufl.grad(v)), []
if name == "heaters":
    form = 200 * flux * dx(1) + 45 * flux * dx(2) + 600 * y * v * ds(7) + 300 * y * v * ds((3, 4))
elif name == "cooling":
    form = 50 * flux * dx(1) + 120 * flux * dx(2) + 10 * y * v * ds(4)
else:
    flow = ufl.grad((x[0] - 1) * (1 + 0.15**2 / ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)))
    form = (0.03 * flux + ufl.dot(flow, ufl.grad(y)) * v + 0.2 * y * v) * dx(degree=4)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets.find(3)), space)]
state_and_adjoint(form, bcs, 1, dx, symmetric=name != "pollution")
