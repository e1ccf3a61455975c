"""Puts an equation, a control and a fit together: all that α, β, p and γ do not touch."""

from collections.abc import Mapping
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
from femdca._problem.course import Course, course_of
from femdca._problem.observation import Observation, observation_of
from femdca._problem.posed import Ingredients, Posed
from femdca._refinement.lineage import RefinedMesh
from femdca._statement import regions
from femdca._statement.clock import Clock
from femdca._statement.regions import Region


@dataclass(frozen=True, kw_only=True)
class Discretization(Posed):
    grouped: GroupedMesh
    controls: ControlField | ControlSites
    observation: Observation
    course: Course | None  # where there is time
    target: dolfinx.fem.Function
    regions: dict[str, Region]  # those that a result shows, by the name of their field

    @property
    def solves(self) -> int:
        """So far. In time, a walk through all steps counts as one."""
        if self.curve is not None:
            return self.curve.solves
        equation = self.model.equation
        return equation.solves if isinstance(equation, TransientMap) else self.solver.solves

    @property
    def steady_map(self) -> SteadyMap:
        assert isinstance(self.model.equation, SteadyMap)
        return self.model.equation

    def imbalance(self, z: Floats) -> Floats:
        """The load that a steady state y₀ + z needs."""
        return self.curve.imbalance(z) if self.curve else self.steady_map.solver.matrix @ z

    @property
    def place_weights(self) -> Floats:
        """The nodes' weights without the time that each value lasts."""
        return self.model.nodes.weights / (self.course.duration if self.course else 1.0)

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


def discretize(grouped: GroupedMesh, given: Mapping[str, Any]) -> Discretization:
    """`given` holds the arguments of a `Problem`."""
    if callable(given["equation"]):
        given = {**given, "equation": given["equation"](grouped)}
    mesh, equation = grouped.mesh, given["equation"]
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("has single-precision coordinates. Build it with float64.", "mesh")
    overrides, amounts = (
        option_overrides(given["petsc_options"]),
        limits.total_range(given["total"]),
    )
    space = state_system.state_space(grouped, equation)
    quadrature = quadrature_for(space, lumped=given["mass"] == "lumped")
    controlled = regions.find(grouped, given["control_region"], "control_region")
    field = ControlField(
        grouped, controlled, control_field.space_for(space, given["control_space"])
    )
    if given["kind"] is not None and controlled.is_cells:
        raise InputError("is for a control on the boundary. Give that as its region.", "kind")
    course = None if given["time"] is None else course_of(given, space, field)
    petsc_cleanup.collect_and_watch(field, mesh)
    controls, notes = (
        sites.sites_for(given["actuators"], field) if given["actuators"] else (field, [])
    )
    clock = Clock(mesh, course.tracked_times[0]) if course else None
    observation = observation_of(grouped, given, space, quadrature, clock)
    named = {"control_region": controlled}
    named |= {"observation_region": observation.target.region} if observation.target else {}

    clock = course.clock if course else None
    system = state_system.assemble(grouped, equation, space, quadrature, clock)
    if isinstance(grouped, RefinedMesh) and space.ufl_element().degree == 1:
        system.coarser = grouped.coarser
    if given["kind"] == "dirichlet":
        system = dirichlet_control.driven(system, field)
    for key, region in named.items():
        require_free(region, space, system.free, key)
    ingredients = Ingredients(
        grouped, quadrature, controls, observation, system, overrides, amounts, given["limits"]
    )
    if course is None:
        posed = steady_model.posed(ingredients)
    else:
        capacity = state_system.capacity_matrix(grouped, equation, system, quadrature)
        posed, course = timed_model.posed(ingredients, course, capacity, given["time"].initial)
    return Discretization(
        **vars(replace(posed, notes=(*all_notes(grouped), *notes, *system.notes, *posed.notes))),
        grouped=grouped,
        controls=controls,
        observation=observation,
        course=course,
        target=observation.target_function(),
        regions={name: region for name, region in named.items() if region.flags is not None},
    )
