"""A control that is a field: a value at each node of a P1 or DG0 space that its region touches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask, Nodal, extended
from femdca._assembly import forms
from femdca._assembly.patches import Footprints, Patches
from femdca._assembly.states import Masses
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, submatrix
from femdca._mesh import nodes
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import count, total
from femdca._statement import regions
from femdca._statement.by_region import at_nodes_in_time, by_region
from femdca._statement.clock import Clock
from femdca._statement.regions import Region


def space_for(state_space: dolfinx.fem.FunctionSpace, name: str) -> dolfinx.fem.FunctionSpace:
    if name == "P1" and state_space.ufl_element().degree == 1:
        return state_space
    element = ("DG", 0) if name == "DG0" else ("Lagrange", 1)
    return dolfinx.fem.functionspace(state_space.mesh, element)


@dataclass(frozen=True)
class ControlField:
    grouped: GroupedMesh
    region: Region
    space: dolfinx.fem.FunctionSpace

    @cached_property
    def controlled(self) -> Mask:
        """The owned nodes that the control has a value at."""
        return self.region.touched(self.space)

    @cached_property
    def labels(self) -> Indices:
        return nodes.labels(self.space)[self.controlled]

    @cached_property
    def rim(self) -> Mask:
        """The control's nodes on the boundary of its region."""
        mesh = self.space.mesh
        outside = regions.everywhere(mesh) - self.region
        rim = regions.whole_boundary(mesh).touched(self.space) | outside.touched(self.space)
        return rim[self.controlled]

    def integrals(self) -> Floats:
        """Those of the control's basis functions."""
        return forms.vector(ufl.TestFunction(self.space) * self.region.measure())[self.controlled]

    def measure(self, weights: Floats) -> float:
        return total(self.space.mesh.comm, weights @ np.ones_like(weights))

    @cached_property
    def patches(self) -> Patches:
        return Patches(self.grouped, self.region, self.space)

    def shown(self, u: Floats, weights: Floats) -> tuple[dolfinx.fem.Function, Footprints]:
        """The control as a function, and its actuators."""
        control, everywhere = self.function("control", u), extended(weights, self.controlled)
        return control, self.patches.of(control.x.array[: len(everywhere)], everywhere)

    def points(self) -> Floats:
        return nodes.coordinates(self.space)[: len(self.controlled)][self.controlled]

    def actuation(self, masses: Masses, free: Mask) -> tuple[Matrix, Floats]:
        """B on the state's free nodes, and the weights m."""
        full = masses.on(self.region, self.space)
        # The state's basis sums to 1, so B's column sums are the integrals of the control's basis.
        weights = full.transposed_times(np.ones(len(free)))
        return Matrix(submatrix(full.mat, free, self.controlled)), weights[self.controlled]

    @property
    def field(self) -> "ControlField":
        return self

    @property
    def acts_on_cells(self) -> bool:
        return self.region.is_cells

    def through_density(self, effect: PETSc.Mat, free: Mask) -> PETSc.Mat:
        """The control's effect on the free nodes, from that of a function of its space."""
        return submatrix(effect, free, self.controlled)

    def gradient_matrix(self, weight: float) -> PETSc.Mat:
        """A, such that ½ uᵀAu is weight/2 ‖∇u‖²."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        full = forms.matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * self.region.measure())
        full.scale(weight)
        return submatrix(full, self.controlled, self.controlled)

    def values(self, given: Any, key: str, sign: float = 1.0, times: Floats | None = None) -> Nodal:
        """A datum at the control's nodes; where it jumps, sign × datum takes the larger side.

        With `times` it may depend on time, and then has a row for each.
        """
        clock = None if times is None else Clock(self.space.mesh, times[0])
        data = by_region(self.grouped, given, self.region, key, clock)
        if len(data) == 1 and data[0].is_constant and data[0].value.ndim == 0:
            values = data[0].value
        else:
            values = at_nodes_in_time(data, self.space, sign, times, self.controlled)
        if count(self.space.mesh.comm, np.isnan(values)):
            raise InputError("is NaN. Give a number.", key)
        return values if values.ndim else float(values)

    def densities(self, places: Mask) -> Callable[[Floats], dolfinx.fem.Function]:
        """Shows any control that is zero outside the `places`."""
        return partial(self.function, "control")

    def function(self, name: str, values: Floats) -> dolfinx.fem.Function:
        return nodes.function(self.space, name, values, self.controlled)
