"""Puts an equation, a control and a fit together: all that α, β, p and γ do not touch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats
from femdca._assembly import control_field, dirichlet_control, state_system
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.patches import group_ids
from femdca._assembly.states import quadrature_for, require_free
from femdca._errors import InputError
from femdca._linalg import petsc_cleanup
from femdca._linalg.options import option_overrides
from femdca._mesh.groups import GroupedMesh, all_notes
from femdca._model.steady import SteadyMap
from femdca._model.transient import TransientMap
from femdca._problem import limits, sites, steady_model, timed_model
from femdca._problem.assembled import Assembled, Ingredients
from femdca._problem.horizon import Horizon, horizon_of
from femdca._problem.observation import Observation, observation_of
from femdca._refinement.lineage import RefinedMesh
from femdca._statement import regions
from femdca._statement.clock import Clock
from femdca._statement.regions import Region
from femdca._statement.spec import Spec


@dataclass(frozen=True, kw_only=True)
class Discretization(Assembled):
    grouped: GroupedMesh
    controls: ControlField | ControlSites
    observation: Observation
    horizon: Horizon | None  # where there is time
    target: dolfinx.fem.Function
    regions: dict[str, Region]  # those that a result shows, by the name of their field

    @property
    def solves(self) -> int:
        """So far. In time, a walk through all steps counts as one."""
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


def discretize(grouped: GroupedMesh, spec: Spec) -> Discretization:
    equation = spec.equation(grouped) if callable(spec.equation) else spec.equation
    mesh, spec = grouped.mesh, replace(spec, equation=equation)
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("has single-precision coordinates. Build it with float64.", "mesh")
    overrides, amounts = (
        option_overrides(spec.petsc_options),
        limits.total_range(spec.total),
    )
    space = state_system.state_space(grouped, equation)
    quadrature = quadrature_for(space, lumped=spec.mass == "lumped")
    controlled = regions.find(grouped, spec.control_region, "control_region")
    field = ControlField(grouped, controlled, control_field.space_for(space, spec.control_space))
    if spec.kind is not None and controlled.is_cells:
        raise InputError("is for a control on the boundary. Give that as its region.", "kind")
    horizon = None if spec.time is None else horizon_of(spec, space, field)
    petsc_cleanup.collect_and_watch(field, mesh)
    controls, notes = sites.sites_for(spec.actuators, field) if spec.actuators else (field, [])
    clock = Clock(mesh, horizon.tracked_times[0]) if horizon else None
    observation = observation_of(grouped, spec, space, quadrature, clock)
    named = {"control_region": controlled}
    named |= {"observation_region": observation.target.region} if observation.target else {}

    clock = horizon.clock if horizon else None
    system = state_system.assemble(grouped, equation, space, quadrature, clock)
    if isinstance(grouped, RefinedMesh) and space.ufl_element().degree == 1:
        system.coarser = grouped.coarser
    if spec.kind == "dirichlet":
        system = dirichlet_control.driven(system, field)
    for key, region in named.items():
        require_free(region, space, system.free, key)
    ingredients = Ingredients(
        grouped, quadrature, controls, observation, system, overrides, amounts, spec.limits
    )
    if horizon is None or spec.time is None:
        assembled = steady_model.assembled(ingredients)
    else:
        capacity = state_system.capacity_matrix(grouped, equation, system, quadrature)
        assembled, horizon = timed_model.assembled(
            ingredients, horizon, capacity, spec.time.initial
        )
    return Discretization(
        **vars(
            replace(assembled, notes=(*all_notes(grouped), *notes, *system.notes, *assembled.notes))
        ),
        grouped=grouped,
        controls=controls,
        observation=observation,
        horizon=horizon,
        target=observation.target_function(),
        regions={name: region for name, region in named.items() if region.flags is not None},
    )
