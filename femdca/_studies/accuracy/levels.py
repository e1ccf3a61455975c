"""A problem's optimum on a mesh, and on the same mesh with every cell halved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femdca._arrays import Floats
from femdca._assembly.candidates import vertices_of
from femdca._assembly.control_sites import ControlSites
from femdca._problem.moving import moved
from femdca._problem.problem import Parts, Problem, parts_of
from femdca._refinement.halving import halved
from femdca._refinement.lineage import RefinedMesh
from femdca._results.result import Result
from femdca._solvers.iterate import Iterate
from femdca._solvers.stages import Stages
from femdca._solvers.unrounded import Unrounded
from femdca._statement import regions
from femdca._statement.brief import Actuators
from femdca._studies.starts import Start

_NEIGHBOURS = {0: 1, 1: 3, 2: 9, 3: 19}  # nodes of the finer mesh that an actuator may move to


@dataclass(frozen=True)
class Level:
    parts: Parts
    stages: Stages
    optimum: Unrounded

    @property
    def iterate(self) -> Iterate:
        return self.optimum.iterate

    def actuators(self) -> Floats:
        """For a count: rows of x, y, z and the strength, on all ranks."""
        nodes, u = self.parts.discretization.model.nodes, self.iterate.control
        return np.concatenate(nodes.comm.allgather(np.column_stack([nodes.points, u])[u != 0]))

    @property
    def cost(self) -> float:
        return self.parts.discretization.cost_at_zero + self.optimum.value

    @property
    def improvement(self) -> float:
        """Where u = 0 is not allowed, the cost stands in."""
        return max(-self.optimum.value if self.stages.objective.admits_zero else self.cost, 0.0)


def finer_problem(problem: Problem, result: Result) -> tuple[Problem, RefinedMesh]:
    """At the result's β, and with actuators only at or next to the result's."""
    parts = parts_of(problem)
    controls, mesh = parts.discretization.controls, halved(parts.discretization.grouped)
    mesh = replace(mesh, scatters=True)
    changes: dict[str, Any] = {"beta": result.beta, "support": None, "rms_error": None}
    if isinstance(controls, ControlSites):
        changes["actuators"] = _nearby(parts, controls, result, mesh)
    return moved(problem, mesh, **changes), mesh


def _nearby(parts: Parts, sites: ControlSites, result: Result, mesh: RefinedMesh) -> Actuators:
    given, places = parts.spec.actuators, Start.of(result).places
    assert given is not None
    if not len(places):
        return replace(given, count=result.problem["actuators"]["count"])
    if sites.names is not None:
        return replace(
            given, count=len(places), candidates=[row.region for row in result.actuators]
        )
    if given.candidates is None:
        region = regions.find(mesh, parts.spec.control_region, "control_region")
        points = vertices_of(region).points
        nearest = [np.argsort(np.linalg.norm(points - x, axis=1)) for x in places]
        places = points[np.concatenate([each[: _NEIGHBOURS[region.dim]] for each in nearest])]
    return replace(given, count=len(result.actuators), candidates=places)
