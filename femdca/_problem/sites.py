"""Checks what a user asked of the actuators, and finds their candidates."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Floats
from femdca._assembly import candidates
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.sensors import probes_in
from femdca._errors import InputError
from femdca._mesh.ordering import kd_order
from femdca._parallel import largest
from femdca._readers import points as point_files
from femdca._readers.tables import read_table
from femdca._statement import regions
from femdca._statement.brief import Actuators, FocusedActuators

_KEY = "actuators.candidates"
_KEPT_NEAR = 50
_MOST_OVERLAP = 4e6  # nodes under all the discs together


def checked(given: Any) -> Actuators:
    if not isinstance(given, Actuators):
        raise InputError(f"expected femdca.Actuators(count=...), not {given!r:.60}.", "actuators")
    bounds: dict[str, Any] = {}
    for key, sign in (("lower", -1), ("upper", 1)):
        value = sign * math.inf if getattr(given, key) is None else getattr(given, key)
        bounds[key] = _checks.number(value, f"actuators.{key}", least=-math.inf, infinite=True)
        if sign * bounds[key] < 0:
            raise InputError(
                f"must be {'≥' if sign > 0 else '≤'} 0, because an actuator has to be able to "
                "switch off.",
                f"actuators.{key}",
            )
    if not any(bounds.values()):
        raise InputError("is 0, as `lower` is, so no actuator can act.", "actuators.upper")
    return replace(
        given,
        count=None
        if given.count is None
        else _checks.whole(given.count, "actuators.count", least=0),
        radius=_checks.number(given.radius, "actuators.radius", least=0),
        spacing=_checks.number(given.spacing, "actuators.spacing", least=0),
        **bounds,
    )


def sites_for(actuators: Actuators, field: ControlField) -> tuple[ControlSites, list[str]]:
    """The candidates, and what the user should know of them."""
    region, radius, given, notes = field.region, actuators.radius, actuators.candidates, []
    mesh, names, titles, first = region.mesh, None, None, None
    size = math.hypot(*(largest(mesh.comm, x) + largest(mesh.comm, -x) for x in mesh.geometry.x.T))
    if radius > size:
        raise InputError(
            f"is larger than the mesh, which spans {size:.4g}. Check the units.", "actuators.radius"
        )
    found: candidates.Candidates
    if given is None:
        found = candidates.vertices_of(region)
        if radius and (fewer := _thinned(found.points, radius, field)) is not None:
            for x in actuators.near if isinstance(actuators, FocusedActuators) else ():
                nearest = np.argsort(np.linalg.norm(found.points - x, axis=1))[:_KEPT_NEAR]
                fewer = np.unique(np.vstack([fewer, found.points[nearest]]), axis=0)
            notes.append(
                f"The discs are large for this mesh, so {len(fewer):,} evenly spread nodes of its "
                f"{len(found.points):,} are the candidates, and the gap refers to those."
            )
            found = candidates.PointCandidates(region, fewer)
    elif (named := _named(given, field)) is None:
        places = point_files.read_places(given, mesh.geometry.dim, mesh.comm, _KEY)
        probes_in(
            region, places, "the mesh" if region.flags is None else "the control region", _KEY
        )
        x, first = np.unique(places.x, axis=0, return_index=True)
        found = candidates.PointCandidates(region, x)
        if point_files.is_file(given) and (
            listed := read_table(given, _KEY, mesh.comm).texts("name")
        ):
            titles = [listed[row] for row in first] if len(listed) == len(places.x) else None
    elif all(part.dim == 0 < region.dim for part in named.values()):
        x = np.concatenate([candidates.vertices_of(part).points for part in named.values()])
        places = point_files.Points(x, ["a point of the group"] * len(x), x[:, 0], x[:, 0])
        probes_in(region, places, "the control region", _KEY)
        found = candidates.PointCandidates(region, np.unique(x, axis=0))
    else:
        if radius:
            raise InputError("does not go with groups, which have a shape.", "actuators.radius")
        names = list(named)
        found = candidates.groups_of([_within(part, region, name) for name, part in named.items()])
    if radius and region.dim:
        found = candidates.DiscCandidates(region, found.points, radius)
    are_points = not (radius or names)
    return ControlSites(
        found, kd_order(found.points), are_points, names, field, titles, first
    ), notes


def _named(given: Any, field: ControlField) -> dict[str, regions.Region] | None:
    """The groups or conditions that are listed; None for coordinates or a file."""
    if point_files.is_file(given):
        return None
    listed = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not listed or not all(isinstance(entry, str | int) for entry in listed):
        return None
    on_boundary = not field.region.is_cells
    return {str(n): regions.find_any(field.grouped, n, _KEY, on_boundary) for n in listed}


def _within(part: regions.Region, region: regions.Region, name: str) -> regions.Region:
    if part.dim != region.dim and not (region.flags is None and part.dim == region.dim - 1):
        raise InputError(
            f"'{name}' has dimension {part.dim}, and the control region {region.dim}. List groups "
            "of one kind, and set the control region to match.",
            _KEY,
        )
    inside = (region if part.dim == region.dim else regions.whole_boundary(region.mesh)) & part
    if inside.is_empty():
        raise InputError(f"'{name}' lies outside the control region. Remove it.", _KEY)
    return inside


def _thinned(points: Floats, radius: float, field: ControlField) -> Floats | None:
    """One node from each box of a grid, where a disc at every node would not fit in memory."""
    dim, measure = field.region.dim, field.measure(field.integrals())
    under_one = len(points) * min((1, 2, np.pi, 4.2)[dim] * radius**dim / measure, 1.0)
    if len(points) * under_one <= _MOST_OVERLAP:
        return None
    width = min((measure * under_one / _MOST_OVERLAP) ** (1 / dim), radius / 2)
    scaled = (points - points.min(axis=0)) / width
    order = np.lexsort([*points.T, np.abs(scaled % 1 - 0.5).sum(axis=1).round(9)])
    return points[order[np.unique(scaled[order].astype(int), axis=0, return_index=True)[1]]]
