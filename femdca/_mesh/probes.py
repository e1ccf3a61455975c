"""Where given points lie in a distributed mesh, and the basis functions' values there."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx.fem
import dolfinx.geometry
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.internals import cell_points, coordinate_element, tabulated
from femdca._parallel import reduced


@dataclass(frozen=True)
class Probes:
    """Each of the points belongs to one rank."""

    mine: Indices  # the points of this rank
    cells: Indices
    reference: Floats  # where they lie in those cells
    distances: Floats  # of all points from the nearest entity
    sizes: Floats  # of those entities

    def basis(self, space: dolfinx.fem.FunctionSpace) -> tuple[Indices, Floats]:
        """For each of this rank's points, its cell's nodes and their basis functions' values."""
        nodes = space.dofmap.list[self.cells]
        values = tabulated(space.element.basix_element, self.reference)[0]
        # A point on a node or an edge misses it by rounding.
        return nodes, np.where(np.abs(values) < 1e-11, 0.0, values)


def locate(mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices, points: Floats) -> Probes:
    """The nearest of some cells or facets to each of the points, which all ranks give alike."""
    comm, topology = mesh.comm, mesh.topology
    mine, nearest, least = _nearest(mesh, dim, entities, points)
    links = topology.connectivity(dim, topology.dim)
    cells = links.array[links.offsets[nearest]]
    sizes, geometry = np.zeros(len(points)), mesh.geometry
    sizes[mine] = mesh.h(topology.dim, cells)
    reference = np.zeros((len(mine), topology.dim))
    for row, (point, cell) in enumerate(zip(points[mine], cells, strict=True)):
        # No place in a cell maps to a point that is far outside it.
        if least[mine[row]] < sizes[mine[row]] / 4:
            corners = geometry.x[cell_points(mesh)[cell], : geometry.dim]
            reference[row] = coordinate_element(mesh).pull_back(
                point[None, : geometry.dim].copy(), corners
            )
    return Probes(mine, cells, reference, least, reduced(comm, sizes, MPI.MAX))


def nearest_points(mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices, points: Floats) -> Floats:
    """On some straight cells or facets. A curved mesh leaves the points as they are."""
    mine, nearest, _ = _nearest(mesh, dim, entities, points)
    shifts = np.zeros_like(points)
    if coordinate_element(mesh).degree == 1:
        shapes = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, nearest)]
        for row, shape in zip(mine, shapes, strict=True):
            shift = dolfinx.geometry.compute_distance_gjk(shape, points[row, None])
            shifts[row] = shift * (np.abs(shift).max() > 1e-9 * np.ptp(shape, axis=0).max())
    return points + mesh.comm.allreduce(shifts)


def _nearest(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices, points: Floats
) -> tuple[Indices, Indices, Floats]:
    """This rank's points, the entity of each, and the distances of all."""
    comm, topology = mesh.comm, mesh.topology
    topology.create_connectivity(dim, topology.dim)
    entities = entities[entities < topology.index_map(dim).size_local].astype(np.int32)
    nearest, distances = np.zeros(len(points), dtype=np.int32), np.full(len(points), np.inf)
    tree = dolfinx.geometry.bb_tree(mesh, dim, entities=entities)
    if len(entities):
        middles = dolfinx.geometry.create_midpoint_tree(mesh, dim, entities)
        nearest = dolfinx.geometry.compute_closest_entity(tree, middles, mesh, points)
        distances = dolfinx.geometry.squared_distance(mesh, dim, nearest, points) ** 0.5
    least = reduced(comm, distances, MPI.MIN)
    owners = reduced(comm, np.where(distances == least, comm.rank, comm.size), MPI.MIN)
    mine = np.flatnonzero(owners == comm.rank)
    return mine, nearest[mine], least
