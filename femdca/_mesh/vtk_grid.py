"""Functions as a VTK unstructured grid whose points are numbered across all ranks, and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.fem
import dolfinx.mesh
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from femdca._arrays import Floats, Indices
from femdca._mesh import internals
from femdca._mesh.cells import numbers_in, owned_cells
from femdca._mesh.nodes import coordinates, owned
from femdca._mesh.rows import more_than_twice, set_keys
from femdca._parallel import unbounded

# VTK's linear, quadratic and any-order Lagrange cells. Many of ParaView's filters skip the
# triquadratic hexahedron, so the Lagrange one stands in.
_VTK_TYPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 72, 72),
}
_CHUNK = 20_000  # cells

type Unpack = Callable[[Mapping[str, Floats]], dict[str, dolfinx.fem.Function]]


@dataclass(frozen=True)
class Layout:
    """What is needed, beside the arrays, to rebuild the mesh and the functions."""

    cell: str
    dimension: int
    geometry_degree: int
    degrees: dict[str, int]  # 0 marks cell data

    @property
    def degree(self) -> int:
        return max(self.geometry_degree, *self.degrees.values())

    @property
    def vtk_type(self) -> int:
        return _VTK_TYPES[self.cell][min(self.degree, 3) - 1]

    def element(self, degree: int, shape: tuple[int, ...] | None = None) -> Any:
        spacing = basix.LagrangeVariant.equispaced
        return basix.ufl.element("Lagrange", self.cell, degree, spacing, shape=shape)

    def corner_weights(self) -> Floats:
        """Linear interpolation to a cell's nodes, in DOLFINx's order, that keeps zeros exact."""
        nodes = self.element(self.degree).basix_element.points
        table = internals.tabulated(self.element(1).basix_element, nodes)[0]
        return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)

    def vtk_places(self, nodes: int) -> Indices:
        """For each of a cell's nodes in DOLFINx's order, its place in VTK's."""
        return np.array(cell_perm_vtk(dolfinx.mesh.to_type(self.cell), nodes))


@dataclass(frozen=True)
class VtkGrid:
    """The whole grid, or one rank's share of it."""

    layout: Layout
    points: Floats
    cells: Indices
    values: dict[str, Floats]


def share_of(functions: Mapping[str, dolfinx.fem.Function]) -> VtkGrid:
    """This rank's points and cells. Cells are of the highest degree that anything has."""
    spaces = {name: function.function_space for name, function in functions.items()}
    mesh = next(iter(spaces.values())).mesh
    degrees = {name: space.ufl_element().degree for name, space in spaces.items()}
    curved = mesh.ufl_domain().ufl_coordinate_element().degree
    layout = Layout(mesh.topology.cell_name(), mesh.geometry.dim, curved, degrees)
    # Up to degree 2 every Lagrange variant has VTK's nodes.
    fitting = [space for name, space in spaces.items() if degrees[name] == layout.degree <= 2]
    nodal = (
        fitting[0] if fitting else dolfinx.fem.functionspace(mesh, layout.element(layout.degree))
    )
    index_map, cells = nodal.dofmap.index_map, owned_cells(mesh)
    values = {}
    for name, function in functions.items():
        if degrees[name] == 0:
            values[name] = function.x.array[spaces[name].dofmap.list[:cells, 0]]
        elif degrees[name] == 1 < layout.degree:
            corners = function.x.array[spaces[name].dofmap.list]
            raised = np.zeros(index_map.size_local + index_map.num_ghosts)
            raised[nodal.dofmap.list] = corners @ layout.corner_weights().T
            values[name] = raised[: owned(nodal)]
        else:
            values[name] = _interpolated(function, nodal).x.array[: owned(nodal)]
    numbers = numbers_in(index_map).astype(np.int32 if index_map.size_global < 2**31 else np.int64)
    order = np.argsort(layout.vtk_places(nodal.dofmap.list.shape[1]))
    points, nodes = coordinates(nodal), nodal.dofmap.list[:cells][:, order]
    if layout.cell == "tetrahedron" and layout.degree <= 2:
        _orient(nodes, points)
    return VtkGrid(layout, points[: owned(nodal)], numbers[nodes], values)


def _orient(nodes: Indices, points: Floats) -> None:
    """Mirror left-handed tetrahedra, whose volume ParaView would count as negative."""
    mirror = np.array([0, 2, 1, 3, 6, 5, 4, 7, 9, 8])[: nodes.shape[1]]
    for first in range(0, len(nodes), _CHUNK):
        chunk = nodes[first : first + _CHUNK]
        corner, *others = (points.take(chunk[:, i], axis=0) for i in range(4))
        a, b, c = (other - corner for other in others)
        flipped = np.einsum("ij,ij->i", a, np.cross(b, c)) < 0
        chunk[flipped] = chunk[flipped][:, mirror]


def gathered(comm: MPI.Comm, share: VtkGrid) -> VtkGrid | None:
    """The whole grid on rank 0."""
    shares = [share] if comm.size == 1 else unbounded(comm).gather(share)
    if shares is None:
        return None
    values = {name: np.concatenate([s.values[name] for s in shares]) for name in share.values}
    points, cells = (
        np.concatenate(a) for a in zip(*((s.points, s.cells) for s in shares), strict=True)
    )
    return VtkGrid(share.layout, points, cells, values)


def distributed(comm: MPI.Comm, grid: VtkGrid) -> Unpack:
    """Distribute a whole grid that every rank can index, such as a mapped file.

    Gives what turns values on the whole grid into functions.
    """
    layout = grid.layout
    places = layout.vtk_places(grid.cells.shape[1])
    corners = places[: layout.element(1).dim]
    degree = 1 if layout.geometry_degree == 1 else layout.degree

    def mine(rows: int) -> slice:
        return slice(rows * comm.rank // comm.size, rows * (comm.rank + 1) // comm.size)

    # A curve or a surface in a space of higher dimension may branch, and then needs ghost cells
    # to tell its boundary from the cuts between ranks.
    entities, links = basix.topology(basix.CellType[layout.cell]), 2
    is_flat = len(entities) - 1 == layout.dimension
    if not is_flat:
        facets = grid.cells[:, np.asarray(corners)[entities[-2]]]
        _, links = more_than_twice(set_keys(facets.reshape(-1, facets.shape[-1])))
    mesh = internals.distributed_mesh(
        comm,
        np.array(grid.cells[mine(len(grid.cells))][:, corners if degree == 1 else places]),
        layout.element(degree, (layout.dimension,)),
        np.array(grid.points[mine(len(grid.points)), : layout.dimension]),
        links,
        ghosts=not is_flat,
    )
    cells = np.asarray(mesh.topology.original_cell_index)
    nodes = grid.cells[cells]
    nodal = dolfinx.fem.functionspace(mesh, layout.element(layout.degree))
    spaces = {
        k: dolfinx.fem.functionspace(mesh, ("Lagrange" if k else "DG", k))
        for k in sorted(set(layout.degrees.values()))
    }

    def unpack(arrays: Mapping[str, Floats]) -> dict[str, dolfinx.fem.Function]:
        functions = {}
        for name, values in arrays.items():
            k = layout.degrees[name if name in layout.degrees else name.partition(":")[0]]
            # Values at cells and corners are copied, not interpolated, so that zeros stay exact.
            function = dolfinx.fem.Function(spaces[k] if k < 2 else nodal)
            rows = nodes[:, corners if k == 1 else places] if k else cells[:, None]
            function.x.array[function.function_space.dofmap.list] = values[rows]
            functions[name] = _interpolated(function, spaces[k])
            functions[name].name = name
        return functions

    return unpack


def _interpolated(
    function: dolfinx.fem.Function, space: dolfinx.fem.FunctionSpace
) -> dolfinx.fem.Function:
    if function.function_space is space:
        return function
    moved = dolfinx.fem.Function(space)
    moved.interpolate(function)
    return moved
