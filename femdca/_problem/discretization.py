"""Puts an equation, a control and a fit together: all that α, β, p and γ do not touch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx.fem
import numpy as np

from femdca._assembly import control_field, state_system
from femdca._assembly.control_field import ControlField
from femdca._assembly.states import Masses, States, quadrature_for, require_free
from femdca._assembly.target import Target
from femdca._errors import InputError
from femdca._linalg import petsc_cleanup
from femdca._linalg.matrix import Matrix, submatrix
from femdca._linalg.solver import LinearSolver, option_overrides
from femdca._mesh.groups import GroupedMesh
from femdca._model.fits import MatrixFit
from femdca._model.levels import SteadyLevels
from femdca._model.seams import ControlNodes, Model
from femdca._model.steady import SteadyMap
from femdca._parallel import total
from femdca._problem import steady_equation
from femdca._statement import regions
from femdca._statement.by_region import by_region
from femdca._statement.equation import Equation, WeakForm
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Discretization:
    states: States
    controls: ControlField
    model: Model
    solver: LinearSolver
    cost_at_zero: float
    domain_measure: float
    target: dolfinx.fem.Function
    regions: dict[str, Region]  # those that a result shows, by the name of their field

    @property
    def mesh(self) -> Any:
        return self.states.space.mesh

    @cached_property
    def region_fields(self) -> dict[str, dolfinx.fem.Function]:
        return {name: region.indicator(name) for name, region in self.regions.items()}


def discretize(
    grouped: GroupedMesh,
    equation: Equation | WeakForm,
    *,
    target: Any,
    control_region: Any,
    observation_region: Any,
    control_space: str,
    lumped: bool,
    petsc_options: Any,
) -> Discretization:
    mesh = grouped.mesh
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("has single-precision coordinates. Build it with float64.", "mesh")
    overrides = option_overrides(petsc_options)
    space = state_system.state_space(grouped, equation)
    quadrature = quadrature_for(space, lumped=lumped)
    controlled = regions.find(grouped, control_region, "control_region")
    controls = ControlField(grouped, controlled, control_field.space_for(space, control_space))
    petsc_cleanup.collect_and_watch(controls, mesh)
    observed = regions.find(grouped, observation_region, "observation_region")
    wanted = Target(space, observed, by_region(grouped, target, observed, "target"), quadrature)
    named = {"control_region": controlled, "observation_region": observed}

    system = state_system.assemble(grouped, equation, space, quadrature)
    free = system.free
    for key, region in named.items():
        require_free(region, space, free, key)
    masses = Masses(space, quadrature)
    actuation, weights = controls.actuation(masses, free)
    observation = Matrix(submatrix(wanted.matrix(masses).mat, free, free))
    mass_diagonal = masses.whole.diagonal()[free]
    domain_measure = total(mesh.comm, masses.whole @ np.ones(len(free)))
    masses.destroy()

    steady = steady_equation.set_up(system, overrides, mass_diagonal)
    slope, cost_at_zero = wanted.at(steady.states.at_zero)
    nodes = ControlNodes(mesh.comm, weights, controls.points())
    state_map = SteadyMap(steady.solver, actuation, nodes)
    fit = MatrixFit(observation, slope[free], mass_diagonal)
    levels = SteadyLevels(state_map, fit, mesh.topology.dim, steady.hierarchy)
    return Discretization(
        steady.states,
        controls,
        Model(nodes, state_map, fit, levels),
        steady.solver,
        cost_at_zero,
        domain_measure,
        wanted.function(),
        {name: region for name, region in named.items() if region.flags is not None},
    )
