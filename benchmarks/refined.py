"""Writes a refined mesh with its groups as plain XDMF: `refined.py MESH LEVELS OUT.xdmf`.

XDMF keeps no names, so it prints the groups' numbers as JSON.
"""

import json
import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np
from dolfinx import io, mesh

import femdca

grouped = femdca.read_mesh(sys.argv[1], refine=int(sys.argv[2]))
domain = grouped.mesh
print(json.dumps({group.name: group.number for group in grouped.groups}))
with io.XDMFFile(domain.comm, sys.argv[3], "w") as file:
    file.write_mesh(domain)
    for dim, name in ((domain.topology.dim, "cells"), (domain.topology.dim - 1, "facets")):
        groups = [group for group in grouped.groups if group.dim == dim]
        entities = np.concatenate([group.entities for group in groups])
        numbers = np.concatenate([np.full_like(group.entities, group.number) for group in groups])
        order = np.argsort(entities)
        tags = mesh.meshtags(domain, dim, entities[order], numbers[order])
        tags.name = name
        file.write_meshtags(tags, domain.geometry)
