"""States a problem again on a finer mesh of the same domain. Its data is evaluated anew."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from femdca._assembly.control_sites import ControlSites
from femdca._errors import InputError
from femdca._mesh import nodes, sampling
from femdca._mesh.groups import GroupedMesh
from femdca._mesh.probes import nearest_points
from femdca._problem.problem import Problem, parts_of
from femdca._statement import regions
from femdca._statement.brief import Limits
from femdca._statement.equation import Equation


def moved(problem: Problem, mesh: GroupedMesh, **changes: Any) -> Problem:
    parts = parts_of(problem)
    space, given = parts.discretization, parts.spec.arguments | changes
    # A point just off a curved wall would be many of the finer cells away from it.
    if (sensors := space.observation.sensors) is not None:
        x, points = _on(regions.everywhere(space.mesh), sensors.points.x), sensors.points
        given["sensors"] = {"points": x, "values": points.values, "weights": points.weights}
    sites, wanted = space.controls, given["actuators"]
    if isinstance(sites, ControlSites) and sites.names is None and wanted.candidates is not None:
        is_listed = isinstance(wanted.candidates, np.ndarray) and "actuators" in changes
        x = wanted.candidates if is_listed else sites.candidates.points
        given["actuators"] = replace(wanted, candidates=_on(sites.region, x))
    return Problem(mesh, **{key: _moved(value, mesh.mesh, key) for key, value in given.items()})


def _on(region: regions.Region, points: np.ndarray) -> np.ndarray:
    return nearest_points(region.mesh, region.dim, region.entities, points)


def _moved(value: Any, mesh: Any, key: str) -> Any:
    """Only UFL expressions know their mesh. A `Function` is read from any."""
    if isinstance(value, Equation | Limits):
        return replace(
            value, **_moved({f.name: getattr(value, f.name) for f in fields(value)}, mesh, key)
        )
    if isinstance(value, Mapping):
        return {name: _moved(entry, mesh, key) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_moved(entry, mesh, key) for entry in value]
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, dolfinx.fem.Function):
        return value
    bound = (ufl.classes.GeometricQuantity, dolfinx.fem.Constant, dolfinx.fem.Function)
    leaves = [leaf for leaf in traverse_unique_terminals(value) if isinstance(leaf, bound)]
    # In the order in which they were made, so that all ranks compile the same form.
    leaves.sort(key=lambda leaf: getattr(leaf, "count", int)())
    return ufl.replace(value, {leaf: _leaf_on(mesh, leaf, key) for leaf in leaves})


def _leaf_on(mesh: Any, leaf: Any, key: str) -> Any:
    if isinstance(leaf, ufl.classes.GeometricQuantity):
        return type(leaf)(mesh.ufl_domain())
    if isinstance(leaf, dolfinx.fem.Constant):
        return dolfinx.fem.Constant(mesh, leaf.value.copy())
    element = leaf.function_space.ufl_element()
    if element.family_name != "P":
        raise InputError(
            f"holds a function of {element}, which cannot follow a finer mesh. Interpolate it to "
            "a Lagrange space.",
            key,
        )
    space = dolfinx.fem.functionspace(mesh, element)
    function, points = dolfinx.fem.Function(space), nodes.coordinates(space)
    if element.discontinuous:
        # A node on a facet must take the value of its own side.
        middles = np.empty_like(points)
        middles[space.dofmap.list] = points[space.dofmap.list].mean(axis=1, keepdims=True)
        points = points + 1e-6 * (middles - points)
    function.x.array[:] = sampling.evaluate(leaf, points).ravel()
    return function
