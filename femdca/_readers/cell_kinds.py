"""Kinds of cell and their reference geometry. Nodes are always in Basix's order."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import Any

import basix
import basix.ufl
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.internals import tabulated

SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
# Of the shapes that are only ever split: Basix's corners, among those that go round each face.
CORNERS = {"prism": [0, 1, 2, 3, 4, 5], "pyramid": [0, 1, 3, 2, 4]}
_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}


@dataclass(frozen=True)
class Kind:
    """A shape and a degree. With `edges_only`, faces and the interior have no nodes."""

    shape: str
    degree: int = 1
    edges_only: bool = False

    def __str__(self) -> str:
        return self.shape if self.degree == 1 else f"{self.shape} of degree {self.degree}"

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.shape, 3)

    @property
    def is_simplex(self) -> bool:
        return self.shape in ("interval", "triangle", "tetrahedron")

    @property
    def is_affine(self) -> bool:
        return self.is_simplex and self.degree == 1

    @property
    def vertex_count(self) -> int:
        return 1 if self.dim == 0 else len(self.entities(0))

    @property
    def node_count(self) -> int:
        if self.edges_only:
            return self.vertex_count + len(self.entities(1)) * (self.degree - 1)
        return 1 if self.dim == 0 else _element(self.shape, self.degree).dim

    @property
    def reference_nodes(self) -> Floats:
        return _element(self.shape, self.degree).points[: self.node_count]

    def entities(self, dim: int) -> Indices:
        """The vertices of each of the cell's entities of dimension `dim`."""
        return _entities(self.shape, dim)

    def entity_kind(self, dim: int) -> "Kind":
        """That of its entities, with straight edges."""
        face = "triangle" if self.is_simplex else "quadrilateral"
        return Kind(("point", "interval", face, self.shape)[dim])

    def corner_lists(self, dim: int) -> list[list[int]]:
        """As `entities`, also for the faces of a prism or a pyramid, which differ in length."""
        return basix.topology(basix.CellType[self.shape])[dim]

    def basis(self, points: Floats, derivatives: int = 0) -> Floats:
        """Shape functions at reference points, indexed by derivative, point and node."""
        table = tabulated(_element(self.shape, self.degree), points, derivatives)
        return table @ _completion(self) if self.edges_only else table

    def element(self, gdim: int | None = None) -> Any:
        """In UFL; for a geometry, with a component for each axis."""
        # Up to degree 2 all variants are alike, and the form cache knows DOLFINx's by its name.
        variant = [basix.LagrangeVariant.equispaced] * (self.degree > 2)
        shape = None if gdim is None else (gdim,)
        return basix.ufl.element("Lagrange", self.shape, self.degree, *variant, shape=shape)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        return basix.make_quadrature(basix.CellType[self.shape], degree)


POINT = Kind("point")


@cache
def _entities(shape: str, dim: int) -> Indices:
    return np.array(basix.topology(basix.CellType[shape])[dim])


@cache
def _element(shape: str, degree: int) -> Any:
    cell, variant = basix.CellType[shape], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


@cache
def _completion(kind: Kind) -> Floats:
    """The weights that give every node of the complete cell from those on its edges."""
    x = Kind(kind.shape, kind.degree).reference_nodes
    if kind.is_simplex:
        barycentric = [1 - x.sum(axis=1), *x.T]
        span = barycentric + [
            a * b * (a - b) ** power
            for a, b in combinations(barycentric, 2)
            for power in range(kind.degree - 1)
        ]
    else:
        span = [
            np.prod(x**powers, axis=1)
            for powers in map(np.array, product(range(kind.degree + 1), repeat=kind.dim))
            if np.count_nonzero(powers > 1) <= 1
        ]
    values = np.transpose(span)
    return values @ np.linalg.inv(values[: kind.node_count])


def kind_of(mesh: Any, degree: int | None = None) -> Kind:
    own = mesh.ufl_domain().ufl_coordinate_element().degree
    return Kind(mesh.topology.cell_name(), degree or own)


def with_nodes(shape: str, count: int) -> Kind | None:
    """The kind of cell that has this shape and `count` nodes, if there is one."""
    for degree in range(1, 11):
        if (kind := Kind(shape, degree)).node_count >= count:
            quadratic = Kind(shape, 2, edges_only=True)
            return next((k for k in (kind, quadratic) if k.node_count == count), None)
    return None


def by_corners(shape: str, count: int) -> Kind:
    """A prism or a pyramid that had `count` nodes. Its degree only tells whether it was curved."""
    return Kind(shape, 1 + (count > len(CORNERS[shape])))


def positions(wanted: Floats, among: Floats) -> Indices:
    """For each of a few reference points, its place in another list of them."""
    return np.abs(wanted[:, None] - among[None]).sum(axis=2).argmin(axis=1)


def stretch(jacobians: Floats) -> Floats:
    """The signed volume, or the tangent or normal vector, of (..., tdim, gdim) Jacobians.

    Its length along the last axis is the ratio of physical to reference measure.
    """
    first, last = jacobians[..., 0, :], jacobians[..., -1, :]
    tdim, gdim = jacobians.shape[-2:]
    if tdim == 1:
        return first
    if gdim == 2:
        return first[..., :1] * last[..., 1:] - first[..., 1:] * last[..., :1]
    normal = np.cross(first, jacobians[..., 1, :])
    return normal if tdim == 2 else np.sum(normal * last, axis=-1, keepdims=True)
