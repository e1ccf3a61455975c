"""What passes between `discretize` and the steady or the timed way of posing a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._assembly import dirichlet_control
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.states import Masses, States
from femdca._assembly.system import StateSystem
from femdca._linalg.matrix import Matrix, add
from femdca._linalg.solver import LinearSolver
from femdca._mesh.groups import GroupedMesh
from femdca._model.constraints import Constraints
from femdca._model.seams import Model
from femdca._parallel import count, total
from femdca._problem.nonlinear_map import SteadyNonlinearMap
from femdca._problem.observation import Observation, Weighting
from femdca._problem.sharing import Sharing
from femdca._problem.timed_nonlinear_map import TimedNonlinearMap
from femdca._statement.data import Quadrature


@dataclass(frozen=True)
class Weighed:
    """All that is made from mass matrices."""

    actuation: Matrix  # B
    weights: Floats  # m
    weighting: Weighting
    volumes: Floats  # about how much of the domain each node stands for
    domain_measure: float


@dataclass(frozen=True)
class Ingredients:
    grouped: GroupedMesh
    quadrature: Quadrature
    controls: ControlField | ControlSites
    observation: Observation
    system: StateSystem
    overrides: dict[str, Any]  # of PETSc's options
    amounts: tuple[float, float]  # the range of the control's total
    limits: Any
    sharing: Sharing

    def weighed(self, *, as_source: bool = True) -> Weighed:
        """For the nodes that are free by now. Only a source is stabilised."""
        free, comm, made = self.system.free, self.grouped.mesh.comm, self.sharing.made
        if (key := (self.sharing.masses, count(comm, free), "weighed")) in made:
            return made[key]
        masses = Masses(self.system.space, self.quadrature)
        actuation, weights = actuation_of(
            self.controls, self.system, masses, free, as_source=as_source
        )
        weighting = self.observation.weighting(masses, free)
        volumes, measure = masses.whole.diagonal(), total(comm, masses.whole @ np.ones(len(free)))
        volumes *= measure / total(comm, volumes)
        masses.destroy()
        made[key] = Weighed(actuation, weights, weighting, volumes, measure)
        return made[key]


def actuation_of(
    controls: ControlField | ControlSites,
    system: StateSystem,
    masses: Masses,
    kept: Mask,
    *,
    as_source: bool = True,
) -> tuple[Matrix, Floats]:
    """B on some nodes, and the weights m."""
    (actuation, weights), field = controls.actuation(masses, kept), controls.field
    if system.drive is not None:
        effect = dirichlet_control.effect(system.drive, system.space, field)
        actuation = Matrix(controls.through_density(effect, kept))
    elif system.upwind is not None and as_source and controls.acts_on_cells:
        effect = masses.leaning(field.region, field.space, system.upwind).mat
        actuation = Matrix(add(actuation.mat, controls.through_density(effect, kept)))
    return actuation, weights


@dataclass(frozen=True, kw_only=True)
class Assembled:
    states: States  # in time, with y₀ at the end
    model: Model
    constraints: Constraints | None
    limits: tuple[Floats, Floats] | None  # at all owned nodes; in time perhaps for each step
    solver: LinearSolver
    cost_at_zero: float
    weight: float  # of all that is observed
    domain_measure: float
    level: Callable[[Floats], float] = lambda z: 0.0  # the constant that is added to a state
    nonlinear_map: SteadyNonlinearMap | TimedNonlinearMap | None = (
        None  # if nonlinear; `model` is then a tangent
    )
    is_floating: bool = False  # whether that is free
    notes: tuple[str, ...] = ()
