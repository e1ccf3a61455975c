"""An equation, a control and a fit, put together: all that α, β, p and γ do not touch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx.fem

from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.patches import group_ids
from femdca._mesh.groups import GroupedMesh
from femdca._model.stacked import Block
from femdca._model.steady import SteadyMap
from femdca._model.transient import TransientMap
from femdca._problem.assembled import Assembled
from femdca._problem.horizon import Horizon
from femdca._problem.measures import Measure
from femdca._problem.observation import Observation
from femdca._statement import regions
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Member:
    """One case, and where it lies in the state and the control of the whole."""

    name: str  # empty for a problem without cases
    weight: float
    space: "Discretization"
    block: Block


@dataclass(frozen=True, kw_only=True)
class Discretization(Assembled):
    """With cases, its model, constraints and costs are of them all, and the rest is the first's."""

    grouped: GroupedMesh
    controls: ControlField | ControlSites
    observation: Observation
    horizon: Horizon | None  # where there is time
    target: dolfinx.fem.Function
    regions: dict[str, Region]  # those that a result shows, by the name of their field
    measures: tuple[Measure, ...]
    members: tuple[Member, ...] = ()  # which have none themselves

    @property
    def has_case_slots(self) -> bool:
        """Whether each case has strengths of its own."""
        return self.members[0].block.share < 1

    @property
    def solves(self) -> int:
        """So far. In time, a walk through all steps counts as one."""
        if self.members:
            distinct = {id(it.space.model.equation): it.space for it in self.members}
            return sum(space.solves for space in distinct.values())
        if self.nonlinear_map is not None:
            return self.nonlinear_map.solves
        equation = self.model.equation
        return equation.solves if isinstance(equation, TransientMap) else self.solver.solves

    @property
    def steady_map(self) -> SteadyMap:
        assert isinstance(self.model.equation, SteadyMap)
        return self.model.equation

    def imbalance(self, z: Floats) -> Floats:
        """The load that a steady state y₀ + z needs."""
        return (
            self.nonlinear_map.imbalance(z)
            if self.nonlinear_map
            else self.steady_map.solver.matrix @ z
        )

    @property
    def place_weights(self) -> Floats:
        """The nodes' weights without the time that each value lasts."""
        if self.members:
            return self.members[0].space.place_weights
        return self.model.nodes.weights / (self.horizon.duration if self.horizon else 1.0)

    @property
    def mesh(self) -> Any:
        return self.grouped.mesh

    def state(self, z: Floats) -> dolfinx.fem.Function:
        state = self.states.state(z)
        state.x.array[:] += self.level(z)
        return state

    @cached_property
    def region_fields(self) -> dict[str, dolfinx.fem.Function]:
        fields = {name: region.indicator(name) for name, region in self.regions.items()}
        if sum(group.dim == self.mesh.topology.dim for group in self.grouped.groups) > 1:
            space = dolfinx.fem.functionspace(self.mesh, ("DG", 0))
            fields["material"] = dolfinx.fem.Function(space, name="material")
            everywhere = regions.everywhere(self.mesh)
            fields["material"].x.array[:] = group_ids(self.grouped, everywhere, space)[0]
        return fields
