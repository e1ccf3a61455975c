"""SUPG: where the mesh does not resolve the flow, test functions lean against it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats
from femdca._assembly import forms
from femdca._mesh.cells import cell_count
from femdca._parallel import count, largest

type Parts = Sequence[tuple[Any, ufl.Measure]]  # a coefficient on each of some regions


@dataclass(frozen=True)
class Upwind:
    """v becomes v + shift·∇v, with shift = h/2 (1 − 1/Pe) along the flow where Pe > 1."""

    shift: dolfinx.fem.Function
    peclet: float  # the largest cell Péclet number
    share: float  # of the cells in which it exceeds 1

    def lean(self, v: Any) -> Any:
        return ufl.dot(self.shift, ufl.grad(v))

    def note(self, *, is_applied: bool) -> str:
        told = (
            "The mesh does not resolve the flow: the cell Péclet number exceeds 1 in "
            f"{self.share:.1%} of the cells, and reaches {self.peclet:.3g}."
        )
        if is_applied:
            return f"{told} They are stabilised (SUPG), so layers thinner than a cell are smeared."
        return f'{told} The state may oscillate. Refine, or set stabilization = "auto".'


def upwind_for(space: dolfinx.fem.FunctionSpace, winds: Parts, diffusions: Parts) -> Upwind | None:
    """None where the flow is resolved. Each cell takes its mean wind, and its length along that."""
    mesh, dim = space.mesh, space.mesh.geometry.dim
    inverse, identity = ufl.JacobianInverse(mesh), ufl.Identity(dim)
    sums = sum(_cell_sums(mesh, [*b, *(inverse * b)], dx) for b, dx in winds)
    wind, steps = np.split(np.asarray(sums), [dim], axis=1)
    tensors = (((d if d.ufl_shape else d * identity), dx) for d, dx in diffusions)
    tensor = sum(_cell_sums(mesh, [d[i] for i in np.ndindex(dim, dim)], dx) for d, dx in tensors)
    # The cells that the flow crosses in a unit of time. Each cell's volume cancels in the end.
    rates = np.abs(steps).max(axis=1)
    if mesh.topology.cell_name() not in ("quadrilateral", "hexahedron"):
        rates = (np.abs(steps).sum(axis=1) + np.abs(steps.sum(axis=1))) / 2
    rates *= space.ufl_element().degree
    squares = np.sum(wind**2, axis=1)
    spread = np.einsum("ci,cij,cj->c", wind, np.reshape(tensor, (-1, dim, dim)), wind)
    with np.errstate(divide="ignore", invalid="ignore"):
        peclet = np.where(rates * spread > 0, squares**2 / (2 * rates * spread), 0.0)
    if not (rough := count(mesh.comm, is_rough := peclet > 1 + 1e-9)):
        return None
    shift = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (dim,))))
    lengths = (1 - 1 / peclet[is_rough]) / (2 * rates[is_rough])
    shift.x.array.reshape(-1, dim)[np.flatnonzero(is_rough)] = wind[is_rough] * lengths[:, None]
    shift.x.scatter_forward()
    return Upwind(shift, largest(mesh.comm, peclet), rough / cell_count(mesh))


def _cell_sums(mesh: Any, integrands: list[Any], dx: ufl.Measure) -> Floats:
    """A row of integrals for each owned cell."""
    space = dolfinx.fem.functionspace(mesh, ("DG", 0, (len(integrands),)))
    form = ufl.dot(ufl.as_vector(integrands), ufl.TestFunction(space)) * dx
    return forms.vector(form).reshape(-1, len(integrands))
