"""The distance of the state from a target field: ½ ∫ weight (y − y_d)² over the observed region."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import basix.ufl
import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats
from femdca._assembly import forms
from femdca._assembly.states import Masses
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, add
from femdca._parallel import count, largest, total
from femdca._statement.data import Datum, Quadrature
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Target:
    space: dolfinx.fem.FunctionSpace
    region: Region
    data: list[Datum]
    weights: list[Datum] | None
    quadrature: Quadrature
    _kept: dict[bool, list[tuple[Datum, Callable[[], Floats]]]] = field(default_factory=dict)

    def matrix(self, masses: Masses) -> Matrix:
        if self.weights is None:
            return masses.on(self.region, self.space)
        product, parts = ufl.TrialFunction(self.space) * ufl.TestFunction(self.space), []
        for datum in self.weights:
            weight, dx = datum.integrand(self.quadrature), self.quadrature.measure(datum.region)
            parts.append(forms.matrix(weight * product * dx))
            datum.require_finite(np.array(parts[-1].norm()))
            if forms.scalar(ufl.conditional(ufl.lt(weight, 0), 1.0, 0.0) * dx):
                raise InputError("is negative somewhere. Give weights ≥ 0.", datum.key)
        matrix = reduce(add, parts)
        if not matrix.norm():
            raise InputError("is 0 everywhere, so that nothing is fitted. Raise it.", "weight")
        return Matrix(matrix)

    def at(self, state: Floats) -> tuple[Floats, float]:
        """M y − b and T(y), integrated from y − y_d so that a small misfit keeps its digits."""
        both = self._assembled(state)
        return both[::2].copy(), total(self.space.mesh.comm, both[1::2]) / 2

    def nodal_costs(self, state: Floats) -> Floats:
        """Each node's share of T(y)."""
        return self._assembled(state)[1::2] / 2

    def _assembled(self, state: Floats) -> Floats:
        if not (is_zero := not count(self.space.mesh.comm, state)):
            self._state.x.array[: len(state)] = state
            self._state.x.scatter_forward()
        both = np.zeros(2 * len(state))
        for datum, assemble in self._integrals(is_zero):
            both += assemble()
            datum.require_finite(np.array(both[1::2].sum()))
        return both

    @property
    def uses_time(self) -> bool:
        return any(datum.clock for datum in self.data)

    def least_weights(self, where: Region) -> Floats:
        """For each cell, at most the weight on its part of a region of this one's dimension."""
        weights = np.full(len(self.space.dofmap.list), np.inf)
        for datum in self.weights or [Datum("weight", np.array(1.0), self.region)]:
            cells = (datum.region & where).cells()
            weights[cells] = np.minimum(weights[cells], datum.value if datum.is_constant else 0.0)
        weights[(where - self.region).cells()] = 0.0
        return weights

    def largest_error(self, state: dolfinx.fem.Function) -> float:
        """At the nodes. Where the target jumps at one, the nearer side counts."""
        errors = np.full(len(state.x.array), np.nan)
        for dofs, values in self._nodal:
            errors[dofs] = np.fmin(errors[dofs], np.abs(state.x.array[dofs] - values()))
        for datum in self.weights or ():
            if datum.is_zero:
                errors[datum.region.dofs(self.space)] = np.nan
        return max(largest(self.space.mesh.comm, errors[~np.isnan(errors)]), 0.0)

    def function(self) -> dolfinx.fem.Function:
        """For pictures and files; zero outside the observed region."""
        target = dolfinx.fem.Function(self.space, name="target")
        for dofs, values in self._nodal:
            target.x.array[dofs] = values()
        return target

    @cached_property
    def _nodal(self) -> list[tuple[Any, Callable[[], Floats]]]:
        everywhere = ((datum, datum.region.dofs(self.space)) for datum in self.data)
        return [
            (dofs, datum.at_nodes(self.space, dofs, strict=False)) for datum, dofs in everywhere
        ]

    @cached_property
    def _state(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self.space)

    def _integrals(self, is_zero: bool) -> list[tuple[Datum, Callable[[], Floats]]]:
        """They are kept only where every step needs them, since they hold the sampled data."""
        if is_zero in self._kept:
            return self._kept[is_zero]
        # The test functions sum to 1, so the same pass over the data integrates its square.
        pairs = basix.ufl.blocked_element(self.space.ufl_element(), shape=(2,))
        v, w = ufl.TestFunction(dolfinx.fem.functionspace(self.space.mesh, pairs))
        integrals = []
        for datum, weight in self._weighted():
            error = (0 if is_zero else self._state) - datum.integrand(self.quadrature)
            dx = self.quadrature.measure(datum.region)
            integrals.append((datum, forms.assembler(weight * error * (v + error * w) * dx)))
        if self.uses_time:
            self._kept[is_zero] = integrals
        return integrals

    def _weighted(self) -> Iterator[tuple[Datum, Any]]:
        """The target in parts that each have one weight."""
        if self.weights is None:
            yield from ((datum, 1) for datum in self.data)
        for weight in self.weights or ():
            for datum in self.data:
                if not (weight.is_zero or (both := datum.region & weight.region).is_empty()):
                    yield replace(datum, region=both), weight.integrand(self.quadrature)
