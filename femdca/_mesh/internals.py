"""Every use of DOLFINx that differs between its releases, and of its compiled layer."""

from typing import Any

from mpi4py import MPI

import dolfinx.cpp
import dolfinx.fem
import dolfinx.graph
import dolfinx.mesh
import numpy as np
import ufl

from femdca._arrays import Floats, Indices


def cell_points(mesh: dolfinx.mesh.Mesh) -> Indices:
    """For each cell, the rows of `mesh.geometry.x`."""
    geometry = mesh.geometry
    several = getattr(geometry, "dofmaps", None)
    return several[0] if isinstance(several, list | tuple) else geometry.dofmap


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> Any:
    geometry = mesh.geometry
    several = getattr(geometry, "cmaps", None)
    return several[0] if isinstance(several, list | tuple) else geometry.cmap


def tabulated(element: Any, points: Floats, derivatives: int = 0) -> Floats:
    """A scalar Basix element's functions, by derivative, point and node."""
    # A Basix that is built with assertions aborts where there are no points.
    some = np.ascontiguousarray(points) if len(points) else np.zeros((1, points.shape[1]))
    return element.tabulate(derivatives, some)[:, : len(points), :, 0]


def constrains(bc: dolfinx.fem.DirichletBC, space: dolfinx.fem.FunctionSpace) -> bool:
    """Whether the condition is on `space` or on a part of it."""
    # Depending on the release, a condition names its space by the Python or the compiled object.
    theirs = getattr(bc.function_space, "_cpp_object", bc.function_space)
    return space._cpp_object.contains(theirs)


def distributed_mesh(
    comm: MPI.Comm, cells: Indices, element: Any, x: Floats, links: int, *, ghosts: bool
) -> dolfinx.mesh.Mesh:
    """`links` is the most cells on one facet. Overstating it makes DOLFINx many times slower."""
    divide = partitioner(comm, links, ghosts=ghosts)
    return dolfinx.mesh.create_mesh(comm, cells, element, x, divide, links)


def partitioner(comm: MPI.Comm, links: int = 2, *, ghosts: bool = True) -> Any:
    """SCOTCH, where there is a choice.

    With ParMETIS, its default, DOLFINx hangs on a lone cell and loses a communicator per mesh.
    """
    if comm.size == 1:
        return None
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    create = dolfinx.mesh.create_cell_partitioner
    if not dolfinx.has_ptscotch:
        return create(mode, links)
    scotch = dolfinx.graph.partitioner_scotch()
    try:
        return create(scotch, mode, links)
    except TypeError:  # DOLFINx 0.10 lets only its default divide a branching mesh
        return create(mode, links) if links > 2 else create(scotch, mode)


def mesh_as_given(
    like: dolfinx.mesh.Mesh,
    maps: tuple[Any, Any],
    cells: Indices,
    x: Floats,
    numbers: tuple[Indices, Indices],
) -> dolfinx.mesh.Mesh | None:
    """A mesh with the cell type of `like`, which DOLFINx neither partitions nor reorders.

    `maps` and `numbers` hold the index maps and input numbers of the vertices, then of the cells.
    This only saves time, so it gives None where the constructors have changed.
    """
    try:
        links = dolfinx.cpp.graph.AdjacencyList_int32(cells)
        topology = dolfinx.cpp.mesh.Topology(like.topology.cell_type, *maps, links, numbers[1])
        element = coordinate_element(like)
        geometry = dolfinx.mesh.create_geometry(maps[0], cells, element, x, numbers[0])
        built = dolfinx.cpp.mesh.Mesh_float64(maps[0].comm, topology, geometry._cpp_object)
    except (AttributeError, TypeError):
        return None
    return dolfinx.mesh.Mesh(built, ufl.Mesh(like.ufl_domain().ufl_coordinate_element()))
