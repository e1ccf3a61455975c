"""Refined meshes keep their geometry and their groups, and carry polynomials over exactly."""

import launch
import pytest

CHECKS = """
import json
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, mesh
import femdca
from femdca._assembly import forms
from femdca._mesh import nodes
from femdca._refinement.bisection import bisected, can_bisect
from femdca._refinement.building import from_cells, nodal_space
from femdca._refinement.halving import halved
from femdca._mesh.cells import cell_count, owned_cells
from femdca._statement import regions

comm, Type = MPI.COMM_WORLD, mesh.CellType

def grouped(domain):
    groups, tdim = [], domain.topology.dim
    for dim in range(tdim + 1):
        near = lambda x: (x[0] < 0.51) & (x[: tdim - dim] < 1e-9).all(axis=0)
        groups.append(femdca.Group(str(dim), None, dim, mesh.locate_entities(domain, dim, near)))
    return femdca.GroupedMesh(domain, tuple(groups))

def bent(domain):
    space = nodal_space(domain, 2)
    cells = nodes.global_numbers(space, space.dofmap.list[: owned_cells(domain)])
    x = nodes.coordinates(space)[: nodes.owned(space)]
    x[:, 1] *= 1 + x[:, 0] * (1 - x[:, 0])
    return from_cells(domain, 2, cells, x)[0]

def sizes(of):
    found, domain = [], of.mesh
    for group in of.groups:
        region, tdim = regions.of_group(of, group), domain.topology.dim
        if group.dim >= tdim - 1:
            x = ufl.SpatialCoordinate(domain)
            found.append(forms.scalar((1 + x[0]) * region.measure(quadrature_degree=4)))
        elif group.dim == 0:
            found.append(region.size())
        else:
            mine = region.entities[region.entities < domain.topology.index_map(1).size_local]
            domain.topology.create_connectivity(1, tdim)
            found.append(comm.allreduce(domain.h(1, mine).sum()))
    return found

def defects(coarse, fine):
    found = [np.abs(np.subtract(sizes(coarse), sizes(fine))).max()]
    for degree in (1, 2):
        spaces = [fem.functionspace(each.mesh, ("Lagrange", degree)) for each in (coarse, fine)]
        a, b = (nodes.coordinates(space)[: nodes.owned(space), 0] ** degree for space in spaces)
        transfer = fine.lineage.transfer(*spaces)
        found += [np.abs(v).max(initial=0) for v in (transfer.up(a) - b, transfer.surplus(b))]
    outer = [forms.scalar(1 * ufl.ds(each.mesh, degree=10)) for each in (coarse, fine)]
    return comm.allreduce(max(*found, abs(outer[0] - outer[1]) / 100), MPI.MAX)

def square(kind):
    return mesh.create_unit_square(comm, 4, 3, kind, ghost_mode=mesh.GhostMode.none)

cube = lambda kind: mesh.create_unit_cube(comm, 2, 2, 3, kind)
meshes = [mesh.create_unit_interval(comm, 6), cube(Type.hexahedron), square(Type.quadrilateral)]
meshes += [square(Type.triangle), cube(Type.tetrahedron)]
meshes += [bent(each) for each in meshes[2:]]
rows = []
for coarse in map(grouped, meshes):
    cells, dim = cell_count(coarse.mesh), coarse.mesh.topology.dim
    fine = halved(coarse)
    rows.append([defects(coarse, fine), cell_count(fine.mesh) == cells << dim])
    if can_bisect(coarse.mesh):
        owned = np.arange(owned_cells(coarse.mesh), dtype=np.int32)
        depths = 6 * (mesh.compute_midpoints(coarse.mesh, dim, owned)[:, 0] < 0.2)
        fine, capped = (bisected(coarse, depths, most) for most in (10**6, 4 * cells))
        shares = comm.allgather(owned_cells(fine.mesh))
        is_as_asked = comm.allreduce(np.sum(2**depths)) <= sum(shares) < 60 * cells
        is_capped = cells < cell_count(capped.mesh) <= 4 * cells
        is_even = max(shares) < 1.2 * min(shares)
        rows.append([defects(coarse, fine), bool(is_as_asked and is_capped and is_even)])
        rows.append([defects(fine, halved(fine)), True])
if comm.rank == 0:
    print(json.dumps(rows))
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_kind_of_cell(ranks):
    rows = launch.script(CHECKS, ranks=ranks)
    assert len(rows) == 16
    assert [row for row in rows if not (row[0] < 1e-9 and row[1])] == []
