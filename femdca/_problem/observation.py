"""What is wanted of the state: the sum of a target field's and of sensors' terms."""

from dataclasses import dataclass

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats, Mask
from femdca._assembly.sensors import Sensors, Stations, probes_in
from femdca._assembly.states import Masses
from femdca._assembly.target import Target
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, add, diagonal_matrix, submatrix
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import smallest, total
from femdca._readers.points import read_sensors
from femdca._statement import regions
from femdca._statement.by_region import by_region
from femdca._statement.clock import Clock
from femdca._statement.data import Quadrature
from femdca._statement.spec import Spec


@dataclass(frozen=True)
class Weighting:
    matrix: Matrix  # M, on the free nodes
    sums: Floats  # M1, of the state with all its nodes
    weight: float  # 1·M1
    mass_diagonal: Floats


@dataclass(frozen=True)
class Observation:
    space: dolfinx.fem.FunctionSpace
    target: Target | None
    sensors: Sensors | None
    stations: Stations | None = None  # in their place, where the readings have times
    clock: Clock | None = None  # the target's
    fits_target: bool = True  # or it only serves quantities and pictures

    @property
    def fitted_target(self) -> Target | None:
        return self.target if self.fits_target else None

    @property
    def terms(self) -> list[Target | Sensors]:
        return [term for term in (self.fitted_target, self.sensors) if term]

    def weighting(self, masses: Masses, free: Mask) -> Weighting:
        comm, ones = self.space.mesh.comm, np.ones(len(free))
        parts = [term.matrix(masses) for term in self.terms]
        parts = parts or [Matrix(diagonal_matrix(masses.whole.mat, 0 * ones))]
        whole = parts[0] if len(parts) == 1 else Matrix(add(parts[1].mat, parts[0].mat.copy()))
        sums, diagonal, least = whole @ ones, masses.whole.diagonal(), 1.0
        weight = total(comm, sums)
        if (target := self.fitted_target) is None:
            points = self.stations.points.weights.sum() if self.stations else weight
            least = points / total(comm, masses.whole @ ones) or np.inf
        elif target.weights is not None:
            ratios = parts[0].diagonal() / diagonal
            least = smallest(comm, ratios[ratios > 0])
        matrix = Matrix(submatrix(whole.mat, free, free))
        return Weighting(matrix, sums[free], weight, least * diagonal[free])

    def at(self, state: Floats) -> tuple[Floats, float]:
        """The slope and the value of T."""
        found = [term.at(state) for term in self.terms]
        return sum((slope for slope, _ in found), 0 * state), sum((cost for _, cost in found), 0.0)

    def largest_error(self, state: dolfinx.fem.Function) -> float | None:
        return max((term.largest_error(state) for term in self.terms), default=None)

    def target_function(self) -> dolfinx.fem.Function:
        return (
            self.target.function()
            if self.target
            else dolfinx.fem.Function(self.space, name="target")
        )


def observation_of(
    grouped: GroupedMesh,
    spec: Spec,
    space: dolfinx.fem.FunctionSpace,
    quadrature: Quadrature,
    clock: Clock | None = None,
) -> Observation:
    target = sensors = stations = None
    if spec.target is not None:
        region = regions.find(grouped, spec.observation_region, "observation_region")
        data, weight = by_region(grouped, spec.target, region, "target", clock), spec.weight
        weights = None if weight is None else by_region(grouped, weight, region, "weight")
        target = Target(space, region, data, weights, quadrature)
    for key in ("observation_region", "weight") if target is None else ():
        if getattr(spec, key) is not None:
            raise InputError(
                "belongs to a `target`, and there is none. Limits have their own `region`, and "
                "sensors a column `weight`.",
                key,
            )
    if spec.sensors is not None:
        mesh, everywhere = grouped.mesh, regions.everywhere(grouped.mesh)
        points = read_sensors(spec.sensors, mesh.geometry.dim, mesh.comm, timed=bool(clock))
        if points.times is None:
            sensors = Sensors(space, points, probes_in(everywhere, points, "the mesh", "sensors"))
        else:
            stations = Stations.of(space, points, everywhere)
    return Observation(
        space, target, sensors, stations, clock, not spec.aim or spec.weight is not None
    )
