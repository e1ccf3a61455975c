"""Evenly spread quadrature points in cells or boundary facets, as fine as a caller needs."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import basix
import dolfinx.mesh
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.internals import cell_points, tabulated


@dataclass(frozen=True)
class Cloud:
    """The same reference points in each of some cells."""

    cells: Indices
    reference: Floats
    x: Floats  # by cell, point and axis
    weights: Floats  # by cell and point


def clouds(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices, divisions: Indices
) -> Iterator[Cloud]:
    """The midpoint rule on each entity, with each of its edges divided so many times."""
    topology, geometry = mesh.topology, mesh.geometry
    links = topology.connectivity(dim, topology.dim)
    cells, places = links.array[links.offsets[entities]], np.zeros_like(entities)
    if dim < topology.dim:
        facets = topology.connectivity(topology.dim, dim)
        places = (facets.array.reshape(facets.num_nodes, -1)[cells] == entities[:, None]).argmax(1)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners, parts = basix.geometry(element.cell_type), basix.topology(element.cell_type)[dim]
    for place, number in np.unique(np.column_stack([places, divisions]), axis=0):
        origin, *others = corners[parts[place]]
        is_simplex = len(others) == dim
        ends = others if is_simplex else [others[2**axis - 1] for axis in range(dim)]
        edges = np.reshape(ends, (dim, topology.dim)) - origin
        midpoints = _midpoints(dim, number, is_simplex)
        reference = origin + midpoints @ edges
        table = tabulated(element, reference, 1)
        chosen = cells[(places == place) & (divisions == number)]
        nodes = geometry.x[cell_points(mesh)[chosen]]
        # An affine cell has one Jacobian.
        slopes = table[1:, :1] if is_simplex and element.degree == 1 else table[1:]
        tangents = np.einsum("et,tqn,cng->cqeg", edges, slopes, nodes, optimize=True)
        volumes = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))
        share = 1 / len(midpoints) / ((1, 1, 2, 6)[dim] if is_simplex else 1)
        yield Cloud(chosen, reference, table[0] @ nodes, volumes * np.full(len(midpoints), share))


def _midpoints(dim: int, number: int, is_simplex: bool) -> Floats:
    """Those of the `number`^dim equal parts of the reference cell."""
    boxes = np.array(list(itertools.product(range(number), repeat=dim)), dtype=float)
    if not is_simplex or dim < 2:
        return (boxes + 0.5) / number
    # The simplex 1 > a > b > c > 0 is tiled by those of the boxes, and maps to the reference one.
    offsets = np.array(list(itertools.permutations(range(1, dim + 1)))) / (dim + 1)
    steps = -np.diff((boxes[:, None] + offsets).reshape(-1, dim) / number, append=0)
    return steps[(steps > 0).all(axis=1)]
