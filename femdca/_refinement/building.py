"""Makes a balanced mesh from the cells that each rank has split."""

import dolfinx.fem
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh import nodes
from femdca._mesh.cells import cells_per_facet, owned_cells
from femdca._mesh.groups import GroupedMesh
from femdca._mesh.internals import distributed_mesh
from femdca._parallel import Fetch
from femdca._readers.cell_kinds import kind_of
from femdca._refinement.lineage import Lineage, RefinedMesh


def nodal_space(mesh: dolfinx.mesh.Mesh, degree: int) -> dolfinx.fem.FunctionSpace:
    """It numbers the evenly spaced points of all cells, across the ranks."""
    return dolfinx.fem.functionspace(mesh, kind_of(mesh, degree).element())


def from_cells(
    like: dolfinx.mesh.Mesh, degree: int, cells: Indices, points: Floats, *, may_branch: bool = True
) -> tuple[dolfinx.mesh.Mesh, Fetch]:
    """Also gives what takes a row for each of the `cells` to the cells of the new mesh."""
    gdim = like.geometry.dim
    # A curve or a surface may branch, and needs ghost cells to tell its boundary.
    # So does an interval, before DOLFINx 0.11.
    ghosts = may_branch and like.topology.dim < max(gdim, 2)
    links = cells_per_facet(like) if ghosts else 2
    element = kind_of(like, degree).element(gdim)
    mesh = distributed_mesh(like.comm, cells, element, points[:, :gdim], links, ghosts=ghosts)
    return mesh, Fetch(like.comm, len(cells), np.asarray(mesh.topology.original_cell_index))


def balanced(
    coarse: GroupedMesh,
    space: dolfinx.fem.FunctionSpace,
    points: Floats,
    cells: Indices,
    parents: Indices,
    corners: np.ndarray,
) -> RefinedMesh:
    """The `cells` are made of the nodes of `space`, which lie at the `points`.

    `parents` are global numbers of the coarse mesh's cells.
    """
    mesh = coarse.mesh
    numbers, points = nodes.global_numbers(space, cells), points[: nodes.owned(space)]
    fine, moved = from_cells(mesh, kind_of(mesh).degree, numbers, points)
    ancestors = Fetch(mesh.comm, owned_cells(mesh), moved(parents))
    return RefinedMesh.of(coarse, fine, Lineage(ancestors, moved(corners)))
