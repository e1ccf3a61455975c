"""Meshes an L-shape or an L-shaped prism with Gmsh: `unstructured.py DIM OUT.xdmf`."""

import sys

from mpi4py import MPI

import gmsh
from dolfinx import io

dim = int(sys.argv[1])
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
if dim == 2:
    whole, corner = occ.addRectangle(0, 0, 0, 1, 1), occ.addRectangle(0.5, 0.5, 0, 0.5, 0.5)
else:
    whole, corner = occ.addBox(0, 0, 0, 1, 1, 1), occ.addBox(0.5, 0.5, 0, 0.5, 0.5, 1)
((_, shape),), _ = occ.cut([(dim, whole)], [(dim, corner)])
occ.synchronize()
gmsh.model.addPhysicalGroup(dim, [shape], 1)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.00182 if dim == 2 else 0.016)
gmsh.model.mesh.generate(dim)
domain = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=dim).mesh
with io.XDMFFile(domain.comm, sys.argv[2], "w") as file:
    file.write_mesh(domain)
