"""The state's space, its mass matrices, and the way from arrays on its free nodes to functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx.fem
import ufl

from femdca._arrays import Floats, Indices, Mask
from femdca._assembly import forms
from femdca._assembly.upwind import Upwind
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix
from femdca._mesh import nodes
from femdca._parallel import count
from femdca._statement import regions
from femdca._statement.data import Quadrature
from femdca._statement.regions import Region


def quadrature_for(space: dolfinx.fem.FunctionSpace, *, lumped: bool) -> Quadrature:
    degree = space.ufl_element().degree
    if lumped and degree > 1:
        raise InputError('the vertex rule needs a state of degree 1. Use "consistent".', "mass")
    curvature = space.mesh.ufl_domain().ufl_coordinate_element().degree - 1
    return Quadrature(2 * (degree + curvature) + 2, lumped)


class Masses:
    """Mass matrices with the state's test functions. That of the whole domain is made once."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, quadrature: Quadrature) -> None:
        self.space, self._quadrature = space, quadrature
        self._made: list[Matrix] = []
        self.whole = self._assembled(space, regions.everywhere(space.mesh))

    def on(self, region: Region, trial: dolfinx.fem.FunctionSpace) -> Matrix:
        if trial is self.space and region.flags is None:
            return self.whole
        return self._assembled(trial, region)

    def leaning(self, region: Region, trial: dolfinx.fem.FunctionSpace, upwind: Upwind) -> Matrix:
        """What stabilisation adds to the test functions."""
        return self._assembled(trial, region, upwind.lean)

    def destroy(self) -> None:
        for matrix in self._made:
            matrix.mat.destroy()

    def _assembled(
        self,
        trial: dolfinx.fem.FunctionSpace,
        region: Region,
        test: Callable[[Any], Any] = lambda v: v,
    ) -> Matrix:
        product = ufl.TrialFunction(trial) * test(ufl.TestFunction(self.space))
        dx = self._quadrature.measure(region, constant=True)
        self._made.append(Matrix(forms.matrix(product * dx)))
        return self._made[-1]


@dataclass(frozen=True)
class States:
    space: dolfinx.fem.FunctionSpace
    free: Mask  # the owned nodes that no Dirichlet condition fixes
    at_zero: Floats  # y₀, the state of the zero control, at all owned nodes

    def state(self, z: Floats) -> dolfinx.fem.Function:
        """y₀ + z."""
        values = self.at_zero.copy()
        values[self.free] += z
        return nodes.function(self.space, "state", values)

    def adjoint(self, values: Floats) -> dolfinx.fem.Function:
        return nodes.function(self.space, "adjoint", values, self.free)

    @cached_property
    def labels(self) -> Indices:
        return nodes.labels(self.space)[self.free]


def require_free(region: Region, space: dolfinx.fem.FunctionSpace, free: Mask, key: str) -> None:
    """Refuse a part of the boundary on which the state cannot move."""
    if region.is_cells:
        return
    if not count(space.mesh.comm, free & region.touched(space)):
        raise InputError(
            "lies on the Dirichlet boundary, where the state is fixed. Give that part a "
            "Neumann or Robin condition; with no boundary table, all of it is fixed."
            + ' Or control its value, with kind = "dirichlet".'
            * (key == "control_region"),
            key,
        )
