"""The size and the groups of a mesh, as text."""

from typing import Any

import numpy as np

from femdca._arrays import Indices
from femdca._mesh.cells import cell_count, owned_cells
from femdca._mesh.groups import GroupedMesh, all_notes
from femdca._mesh.internals import cell_points, tabulated
from femdca._parallel import largest, smallest, total
from femdca._readers.cell_kinds import Kind, kind_of, stretch

_CHUNK_POINTS = 200_000


def describe(grouped: GroupedMesh) -> str:
    """Cell type, dimensions, size, bounding box, a table of the groups, and notes. Collective."""
    mesh = grouped.mesh
    comm, topology, tdim = mesh.comm, mesh.topology, mesh.topology.dim
    box = [
        f"[{smallest(comm, axis):.6g}, {largest(comm, axis):.6g}]"
        for axis in mesh.geometry.x.T[: mesh.geometry.dim]
    ]
    facts = [
        ("cell type", str(kind_of(mesh))),
        ("dimension", f"{tdim}, in {mesh.geometry.dim}D space"),
        ("cells", str(cell_count(mesh))),
        ("vertices", str(topology.index_map(0).size_global)),
        ("measure", f"{measure(mesh, tdim, np.arange(owned_cells(mesh))):.10g}"),
        ("bounding box", " x ".join(box)),
        ("groups", str(len(grouped.groups) or "none")),
        *(("note", note) for note in all_notes(grouped)),
    ]
    rows = [("name", "number", "dimension", "count", "measure")]
    for group in grouped.groups:
        topology.create_entities(group.dim)
        owned = group.entities[group.entities < topology.index_map(group.dim).size_local]
        number = "-" if group.number is None else str(group.number)
        size = f"{measure(mesh, group.dim, owned):.10g}" if group.dim else "-"
        count = int(total(comm, len(owned)))
        rows.append((group.name or "-", number, str(group.dim), str(count), size))
    return _table(facts) + (f"\n\n{_table(rows)}" if grouped.groups else "")


def _table(rows: list[Any]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def measure(mesh: Any, dim: int, owned: Indices) -> float:
    """The length, area or volume of entities, by quadrature and so with no form to compile."""
    kind, topology = kind_of(mesh), mesh.topology
    cells, places = owned, np.zeros_like(owned)
    if dim < kind.dim:
        topology.create_connectivity(dim, kind.dim)
        topology.create_connectivity(kind.dim, dim)
        up, down = topology.connectivity(dim, kind.dim), topology.connectivity(kind.dim, dim)
        cells = up.array[up.offsets[owned]]
        entities = down.array.reshape(-1, len(kind.entities(dim)))
        places = (entities[cells] == owned[:, None]).argmax(axis=1)
    entity = kind.entity_kind(dim)
    # Embedded curved entities have a square root under the integral.
    degree = kind.dim * kind.degree if dim == mesh.geometry.dim else 4 * kind.degree + 8
    samples, weights = entity.quadrature(1 if kind.is_affine else degree)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    result = 0.0
    for place, vertices in enumerate(kind.entities(dim)):
        corners = Kind(kind.shape).reference_nodes[vertices]
        linear = entity.basis(samples, 1) @ corners
        gradients = tabulated(element, linear[0], 1)[1:]
        tangents = np.einsum("tqr,rqn->qtn", linear[1:], gradients)
        chosen = cells[places == place]
        for chunk in np.array_split(chosen, 1 + len(chosen) * len(weights) // _CHUNK_POINTS):
            nodes = mesh.geometry.x[cell_points(mesh)[chunk]]
            jacobians = np.tensordot(nodes - nodes[:, :1], tangents, (1, 2)).transpose(0, 2, 3, 1)
            result += float(np.sum(np.linalg.norm(stretch(jacobians), axis=2) @ weights))
    return total(mesh.comm, result)
