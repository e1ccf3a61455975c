"""The distance of the state from a target field: ½‖y − y_d‖² over the observed region."""

from dataclasses import dataclass

import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats
from femdca._assembly import forms
from femdca._assembly.states import Masses
from femdca._linalg.matrix import Matrix
from femdca._mesh import nodes
from femdca._parallel import count
from femdca._statement.data import Datum, Quadrature
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Target:
    space: dolfinx.fem.FunctionSpace
    region: Region
    data: list[Datum]
    quadrature: Quadrature

    def matrix(self, masses: Masses) -> Matrix:
        return masses.on(self.region, self.space)

    def at(self, state: Floats) -> tuple[Floats, float]:
        """M y − b and T(y), integrated from y − y_d so that a small misfit keeps its digits."""
        is_zero = not count(self.space.mesh.comm, state)
        y = 0 if is_zero else nodes.function(self.space, "state", state)
        v, slope, cost = ufl.TestFunction(self.space), np.zeros_like(state), 0.0
        for datum in self.data:
            error, dx = y - datum.integrand(self.quadrature), self.quadrature.measure(datum.region)
            slope += forms.vector(error * v * dx)
            cost += forms.scalar(error * error * dx) / 2
            datum.require_finite(np.array(cost))
        return slope, cost

    def function(self) -> dolfinx.fem.Function:
        """For pictures and files; zero outside the observed region."""
        target = dolfinx.fem.Function(self.space, name="target")
        for datum in self.data:
            dofs = datum.region.dofs(self.space)
            target.x.array[dofs] = datum.nodal(self.space, dofs, strict=False)
        return target
