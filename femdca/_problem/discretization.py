"""Puts an equation, a control and a fit together: all that α, β, p and γ do not touch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats
from femdca._assembly import control_field, state_system
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.patches import group_ids
from femdca._assembly.states import Masses, States, quadrature_for, require_free
from femdca._errors import InputError
from femdca._linalg import petsc_cleanup
from femdca._linalg.options import option_overrides
from femdca._linalg.solver import LinearSolver
from femdca._mesh.groups import GroupedMesh, all_notes
from femdca._model.constraints import Constraints
from femdca._model.fits import FloatingFit, MatrixFit
from femdca._model.levels import SteadyLevels
from femdca._model.seams import ControlNodes, Model
from femdca._model.steady import SteadyMap
from femdca._parallel import total
from femdca._problem import limits, sites, steady_equation
from femdca._problem.observation import Observation, observation_of
from femdca._statement import regions
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Discretization:
    grouped: GroupedMesh
    states: States
    controls: ControlField | ControlSites
    observation: Observation
    model: Model
    constraints: Constraints | None
    limits: tuple[Floats, Floats] | None  # at all owned nodes
    solver: LinearSolver
    level: Callable[[Floats], float]  # the constant that is added to a state
    cost_at_zero: float
    weight: float  # of all that is observed
    domain_measure: float
    target: dolfinx.fem.Function
    regions: dict[str, Region]  # those that a result shows, by the name of their field
    notes: tuple[str, ...]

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
    petsc_cleanup.collect_and_watch(field, mesh)
    controls, notes = (
        sites.sites_for(given["actuators"], field) if given["actuators"] else (field, [])
    )
    observation = observation_of(grouped, given, space, quadrature)
    named = {"control_region": controlled}
    named |= {"observation_region": observation.target.region} if observation.target else {}

    system = state_system.assemble(grouped, equation, space, quadrature)
    for key, region in named.items():
        require_free(region, space, system.free, key)
    balance = steady_equation.anchor_if_floating(system)
    if balance is not None:
        amounts = _balanced(balance, amounts, given)
    free, masses = system.free, Masses(space, quadrature)
    actuation, weights = controls.actuation(masses, free)
    weighting = observation.weighting(masses, free)
    volumes, domain_measure = (
        masses.whole.diagonal(),
        total(mesh.comm, masses.whole @ np.ones(len(free))),
    )
    volumes *= domain_measure / total(mesh.comm, volumes)
    masses.destroy()

    is_constrained = given["limits"] is not None or bool(np.isfinite(amounts).any())
    many_solves = is_constrained or controls is not field
    steady = steady_equation.set_up(system, overrides, volumes, many_solves=many_solves)
    states = steady.states
    slope, cost_at_zero = observation.at(states.at_zero)
    if balance is not None:
        states = replace(
            states, at_zero=states.at_zero - total(mesh.comm, slope) / weighting.weight
        )
        slope, cost_at_zero = observation.at(states.at_zero)
    nodes = ControlNodes(mesh.comm, weights, controls.points())
    state_map = SteadyMap(steady.solver, actuation, nodes)
    fit = MatrixFit(weighting.matrix, slope[free], weighting.mass_diagonal)
    floating = None if balance is None else FloatingFit(fit, weighting.sums, weighting.weight)
    levels = SteadyLevels(state_map, fit, mesh.topology.dim, steady.hierarchy)

    constraints, ends = None, None
    if is_constrained:
        lower, upper = limits.limits_at_nodes(grouped, given["limits"], states)
        y, ends = states.at_zero, None if given["limits"] is None else (lower, upper)
        constraints = Constraints(
            nodes, (lower - y)[free], (upper - y)[free], *amounts, y[free], y[~free]
        )
    return Discretization(
        grouped=grouped,
        states=states,
        controls=controls,
        observation=observation,
        model=Model(nodes, state_map, floating or fit, levels),
        constraints=constraints,
        limits=ends,
        solver=steady.solver,
        level=floating.level if floating else lambda z: 0.0,
        cost_at_zero=cost_at_zero,
        weight=weighting.weight,
        domain_measure=domain_measure,
        target=observation.target_function(),
        regions={name: region for name, region in named.items() if region.flags is not None},
        notes=(
            *all_notes(grouped),
            *notes,
            *[_FLOATING.format(amounts[0] + 0.0)] * (balance is not None),
        ),
    )


_FLOATING = (
    "The body is insulated and has no reaction, so the control's total is {:.6g}, which balances "
    "the sources, and the state is fixed only up to a constant: the one that fits best is taken."
)


def _balanced(
    balance: float, amounts: tuple[float, float], given: Mapping[str, Any]
) -> tuple[float, float]:
    """The one total for which an insulated body has a steady state."""
    if given["limits"] is not None:
        raise InputError(
            "do not go with an insulated body that has no reaction, whose state is fixed only up "
            "to a constant. Add a Dirichlet or Robin part, or a reaction.",
            "limits",
        )
    if not amounts[0] - 1e-6 * abs(balance) <= balance <= amounts[1] + 1e-6 * abs(balance):
        raise InputError(
            f"must be {balance:.6g}, to balance the sources of an insulated body. Leave it out.",
            "total",
        )
    return balance, balance
