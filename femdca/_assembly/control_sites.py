"""A control that is a few actuators: a strength at each of some candidates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import dolfinx.fem
import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._assembly.candidates import Candidates, GroupCandidates, Loads
from femdca._assembly.control_field import ControlField
from femdca._assembly.patches import Footprints
from femdca._assembly.states import Masses
from femdca._linalg.matrix import Matrix, from_entries, submatrix
from femdca._mesh import nodes
from femdca._parallel import preceding
from femdca._statement.regions import Region


@dataclass(frozen=True)
class ControlSites:
    """Each rank holds a run of the candidates, in an order that is the same on any number."""

    candidates: Candidates
    order: Indices
    are_points: bool
    names: list[str] | None  # of candidates that are groups
    field: ControlField  # in which a result shows their density
    titles: list[str] | None = None  # that a file gave them
    listed: Indices | None = None  # their numbers in a user's list

    @property
    def region(self) -> Region:
        return self.field.region

    def measure(self, weights: Floats) -> float:
        return self.field.measure(self._integrals)

    @cached_property
    def _integrals(self) -> Floats:
        return self.field.integrals()

    @cached_property
    def labels(self) -> Indices:
        comm, size = self.region.mesh.comm, len(self.order)
        return np.arange(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)

    def points(self) -> Floats:
        return self.candidates.points[self.order[self.labels]]

    def actuation(self, masses: Masses, free: Mask) -> tuple[Matrix, Floats]:
        everything = np.ones(len(self.labels), dtype=bool)
        return Matrix(self._load_matrix(masses.space, free)), everything * 1.0

    @property
    def acts_on_cells(self) -> bool:
        if isinstance(self.candidates, GroupCandidates):
            return all(region.is_cells for region in self.candidates.regions)
        return self.region.is_cells

    def through_density(self, effect: PETSc.Mat, free: Mask) -> PETSc.Mat:
        """The control's effect on the free nodes, from that of a function of the field's space."""
        densities = self._load_matrix(self.field.space, self.field.controlled)
        scales = densities.createVecLeft()
        scales.array[:] = 1 / self._integrals
        densities.diagonalScale(scales)
        return self.field.through_density(effect, free).matMult(densities)

    def _load_matrix(self, space: dolfinx.fem.FunctionSpace, kept: Mask) -> PETSc.Mat:
        loads, _ = self._unit_loads(space, self.order)
        shape, rows = (len(kept), len(self.labels)), nodes.global_numbers(space, loads.nodes)
        on, comm = loads.values != 0, space.mesh.comm
        full = from_entries(comm, shape, rows[on], loads.candidates[on], loads.values[on])
        return submatrix(full, kept, np.ones(len(self.labels), dtype=bool))

    def densities(self, places: Mask) -> Callable[[Floats], dolfinx.fem.Function]:
        """Shows any control that is zero outside the `places`, as a density."""
        loads, _ = self._unit_loads(self.field.space, self._joined(self.order[self.labels[places]]))
        return lambda u: self._density(loads, self._joined(u[places]))

    def shown(self, u: Floats, weights: Floats) -> tuple[dolfinx.fem.Function, Footprints]:
        """The control as a density with the same integral, and its actuators."""
        field, mine = self.field, int(np.count_nonzero(u))
        chosen, strengths = self._joined(self.order[self.labels[u != 0]]), self._joined(u[u != 0])
        loads, measures = self._unit_loads(field.space, chosen)
        regions = field.patches.regions_of(loads.candidates, loads.nodes, loads.values, len(chosen))
        measures = measures * (not self.are_points)
        with np.errstate(divide="ignore"):
            peaks = strengths / measures
        names = [self.names[index] for index in chosen] if self.names else regions
        centres, sizes = self.candidates.points[chosen], np.zeros(len(chosen), dtype=int)
        members = preceding(self.region.mesh.comm, mine) + np.arange(mine)
        found = Footprints(centres, strengths, measures, peaks, list(names), sizes, members)
        found = replace(found, names=self.titles and [self.titles[index] for index in chosen])
        return self._density(loads, strengths), found

    def _joined(self, part: np.ndarray) -> np.ndarray:
        return np.concatenate(self.region.mesh.comm.allgather(part))

    def _density(self, loads: Loads, strengths: Floats) -> dolfinx.fem.Function:
        field = self.field
        amounts = nodes.summed(field.space, loads.nodes, loads.values * strengths[loads.candidates])
        return field.function("control", amounts[field.controlled] / self._integrals)

    def _unit_loads(
        self, space: dolfinx.fem.FunctionSpace, chosen: Indices
    ) -> tuple[Loads, Floats]:
        """Loads that each add up to 1, and what they added up to before."""
        if not len(chosen):
            return Loads(chosen, chosen, np.empty(0)), np.empty(0)
        loads = self.candidates.loads(space, chosen)
        sums = np.bincount(loads.candidates, loads.values, len(chosen)) + 0.0
        measures = space.mesh.comm.allreduce(sums)
        return loads._replace(values=loads.values / measures[loads.candidates]), measures
