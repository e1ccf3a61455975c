"""Points within this rank's cells, with the values and the gradients of a space's basis there."""

from dataclasses import dataclass
from functools import cached_property

import basix
import basix.cell
import dolfinx.fem
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.cells import owned_cells
from femdca._mesh.internals import cell_points, tabulated
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Samples:
    space: dolfinx.fem.FunctionSpace
    cells: Indices
    reference: Floats
    # Of samples of a region: the rule's weights, and the tangents of their entities in the cell.
    shares: Floats | None = None
    edges: Floats | None = None
    facets: Indices | None = None  # their numbers within the cell

    @cached_property
    def x(self) -> Floats:
        return np.einsum("sn,sng->sg", self._geometry[0], self._corners)

    @property
    def values(self) -> Floats:
        """By sample, a single component, and the cell's node."""
        values = tabulated(self.space.element.basix_element, self.reference)[0]
        return np.where(np.abs(values) < 1e-11, 0.0, values)[:, None]

    @property
    def gradients(self) -> Floats:
        """By sample, axis, and the cell's node."""
        slopes = tabulated(self.space.element.basix_element, self.reference, 1)[1:]
        return np.einsum("stg,tsn->sgn", self._inverses, slopes)

    @cached_property
    def weights(self) -> Floats:
        """The measure that each stands for; 1 for a point."""
        if self.shares is None or self.edges is None:
            return np.ones(len(self.cells))
        tangents = self.edges @ self._jacobians
        return self.shares * np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(1, 2))))

    @property
    def normals(self) -> Floats:
        """Of facets, out of their cells."""
        plain = basix.cell.facet_outward_normals(self.space.mesh.basix_cell())[self.facets]
        normals = np.einsum("st,stg->sg", plain, self._inverses)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    @cached_property
    def _geometry(self) -> Floats:
        element = self.space.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return tabulated(element, self.reference, 1)

    @property
    def _corners(self) -> Floats:
        return self.space.mesh.geometry.x[cell_points(self.space.mesh)[self.cells]]

    @cached_property
    def _jacobians(self) -> Floats:
        """By sample, the cell's axis and that of space. Offsets keep digits far from 0."""
        corners = self._corners[:, :, : self.space.mesh.geometry.dim]
        return np.einsum("tsn,sng->stg", self._geometry[1:], corners - corners[:, :1])

    @cached_property
    def _inverses(self) -> Floats:
        jacobians = self._jacobians
        return np.linalg.solve(jacobians @ jacobians.swapaxes(1, 2), jacobians)


def samples_of(
    space: dolfinx.fem.FunctionSpace, region: Region, degree: int, side: Region | None = None
) -> Samples:
    """By a rule of that degree; 0 gives the midpoints. Facets are seen from the cells of `side`."""
    mesh, dim = space.mesh, region.dim
    cells, places = _holders(region, side)
    corners, parts = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())[dim]
    kind = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
    points, shares = basix.make_quadrature(kind, degree) if dim else (np.empty((1, 0)), np.ones(1))
    spans = [1, 2, 4][:dim] if len(parts[0]) > dim + 1 else list(range(1, dim + 1))
    origins = corners[[part[0] for part in parts]]
    edges = np.array([corners[np.array(part)[spans]] for part in parts]) - origins[:, None]
    reference = (origins[:, None] + points @ edges)[places].reshape(-1, mesh.topology.dim)
    cells, places = np.repeat(cells, len(shares)), np.repeat(places, len(shares))
    return Samples(space, cells, reference, np.resize(shares, len(cells)), edges[places], places)


def _holders(region: Region, side: Region | None) -> tuple[Indices, Indices]:
    """For each entity, on one rank, a cell and the entity's number within it."""
    mesh, topology = region.mesh, region.mesh.topology
    entities = region.entities[region.entities < topology.index_map(region.dim).size_local]
    if region.is_cells:
        return entities, np.zeros_like(entities)
    topology.create_connectivity(region.dim, topology.dim)
    topology.create_connectivity(topology.dim, region.dim)
    parts = topology.connectivity(topology.dim, region.dim)
    table = parts.array.reshape(-1, len(basix.topology(mesh.basix_cell())[region.dim]))
    if side is not None:
        mine = side.entities[side.entities < owned_cells(mesh)]
        rows, places = np.nonzero(region.mask[table[mine]])
        return mine[rows], places
    links = topology.connectivity(region.dim, topology.dim)
    cells = links.array[links.offsets[entities]]
    return cells, (table[cells] == entities[:, None]).argmax(axis=1)
