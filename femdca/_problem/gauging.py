"""Finds where a quantity is taken, and assembles its `Gauge`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from femdca._arrays import Floats
from femdca._assembly import candidates, gauges, state_system
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.gauges import Gauge
from femdca._assembly.outflow import Stepping, outflow
from femdca._assembly.samples import Samples, samples_of
from femdca._assembly.sensors import probes_in
from femdca._assembly.system import StateSystem
from femdca._errors import InputError, listing
from femdca._linalg.matrix import Matrix, combined
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import total
from femdca._problem import quantities
from femdca._readers import points as point_files
from femdca._readers.points import Points
from femdca._readers.tables import NamedTable, read_table
from femdca._statement import regions
from femdca._statement.brief import Quantity
from femdca._statement.by_region import by_region
from femdca._statement.data import Quadrature
from femdca._statement.equation import AnyEquation, Equation
from femdca._statement.regions import Region

_SUMS = ("mean", "integral")


@dataclass(frozen=True)
class Gauged:
    gauge: Gauge
    region: Region | None  # None for a list of points
    table: NamedTable | None = None  # that listed them

    def notes(self, name: str) -> list[str]:
        """A column that was meant as a limit must not be passed over in silence."""
        if (table := self.table) is None:
            return []
        pairs = zip(table.columns, table.table.headings, strict=True)
        known = "", "name", "at_least", "at_most"
        unused = [it.text for column, it in pairs if it.axis is None and column not in known]
        told = f"These columns of the points of {name} were not used: {listing(unused)}."
        return [f"{told} Limits go in `at_least` and `at_most`."] * bool(unused)


@dataclass(frozen=True)
class Gauging:
    """What is at hand while an equation is assembled."""

    grouped: GroupedMesh
    quadrature: Quadrature
    controls: ControlField | ControlSites
    equation: AnyEquation
    system: StateSystem
    actuation: Callable[[], Matrix | None]  # on all nodes
    stepping: Callable[[], Stepping | None]

    def of(self, quantity: Quantity, key: str) -> Gauged:
        over, is_flux = quantity.over, quantity.of == "flux"
        if _lists_points(over):
            if is_flux or quantity.of == "control":
                raise InputError(
                    f"lists points, and a {quantity.of} needs a region. Name one, or give a "
                    "condition.",
                    f"{key}.over",
                )
            return self._at_points(quantity, key, *self._points(over, f"{key}.over"))
        if is_flux:
            return self._of_flux(quantity, key)
        if quantity.of == "control":
            return self._of_control(quantity, key)
        region = regions.find_over(self.grouped, over, f"{key}.over")
        if region.dim == 0:
            x = np.unique(candidates.vertices_of(region).points, axis=0)
            return self._at_points(quantity, key, Points(x, ["a point"] * len(x), x[:, 0], x[:, 0]))
        if quantity.minus is not None:
            raise InputError("needs `over` to list as many points.", f"{key}.minus")
        space, is_integrated = self.system.space, quantity.take in (*_SUMS, "rms")
        if quantity.of != "gradient" and not is_integrated:
            is_weighted = quantities.percentile(quantity) is not None
            return Gauged(gauges.at_nodes(space, region, weighted=is_weighted), region)
        samples = samples_of(space, region, self._degree(quantity))
        return Gauged(
            _taken(gauges.at_samples(samples, _coefficients(quantity, samples, key)), quantity),
            region,
        )

    def _degree(self, quantity: Quantity) -> int:
        """Of the rule that integrates it exactly on straight cells; 0 for values at midpoints."""
        if quantity.take not in (*_SUMS, "rms"):
            return 0
        mesh, degree = self.grouped.mesh, self.system.space.ufl_element().degree
        is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        degree -= quantity.of in ("gradient", "flux") and is_affine
        is_squared = quantity.take == "rms" or quantities.is_length(quantity)
        return degree * (1 + is_squared) + 2 * (not is_affine)

    def _points(self, given: Any, key: str) -> tuple[Points, NamedTable | None]:
        mesh = self.grouped.mesh
        if point_files.is_file(given):
            table = read_table(given, key, mesh.comm)
            return table.points(mesh.geometry.dim), table
        is_one = mesh.geometry.dim > 1 and all(isinstance(entry, Real) for entry in given)
        return point_files.read_places(
            [given] if is_one else given, mesh.geometry.dim, mesh.comm, key
        ), None

    def _at_points(
        self, quantity: Quantity, key: str, points: Points, table: NamedTable | None = None
    ) -> Gauged:
        space, lists = self.system.space, {"over": (points, 1.0)}
        if quantity.minus is not None:
            if not _lists_points(quantity.minus):
                raise InputError("expected a list of points, or a file of them.", f"{key}.minus")
            lists["minus"] = self._points(quantity.minus, f"{key}.minus")[0], -1.0
            if len(lists["minus"][0].x) != len(points.x):
                raise InputError(
                    f"needs a point for each of the {len(points.x)} of `over`.", f"{key}.minus"
                )
        parts, plain = [], []
        for name, (listed, sign) in lists.items():
            probes = probes_in(regions.everywhere(space.mesh), listed, "the mesh", f"{key}.{name}")
            samples = Samples(space, probes.cells, probes.reference)
            parts.append((probes.mine, probes.cells, sign * _coefficients(quantity, samples, key)))
            plain.append((probes.mine, probes.cells, samples.values))
        gauge = gauges.at_points(space, points.x, parts)
        gauge = replace(gauge, values=lambda: gauges.at_points(space, points.x, plain[:1]))
        return Gauged(_taken(gauge, quantity), None, table)

    def _of_control(self, quantity: Quantity, key: str) -> Gauged:
        own, region = self.controls.region, None
        if quantity.over is not None:
            region = regions.find_over(
                self.grouped, quantity.over, f"{key}.over", on_boundary=not own.is_cells
            )
            if isinstance(self.controls, ControlField) and region.dim != own.dim:
                raise InputError(
                    f"has dimension {region.dim}, and the control region {own.dim}. Name a part of "
                    "that.",
                    f"{key}.over",
                )
        gauge = gauges.of_control(self.controls, region)
        # A design that is evaluated may well leave a zone empty.
        is_zero = isinstance(self.controls, ControlSites) and quantity.take in _SUMS
        if not (total(own.mesh.comm, len(gauge.x)) or is_zero):
            raise InputError(
                "holds no part of the control region, and no candidate. Name another.",
                f"{key}.over",
            )
        if quantity.take not in _SUMS:
            return Gauged(gauge, region or own)
        measure = None
        if isinstance(self.controls, ControlSites) and quantity.take == "mean":
            measure = total(own.mesh.comm, samples_of(self.system.space, region or own, 2).weights)
        return Gauged(gauge.summed(as_mean=quantity.take == "mean", measure=measure), region or own)

    def _of_flux(self, quantity: Quantity, key: str) -> Gauged:
        grouped, space, equation = self.grouped, self.system.space, self.equation
        if not isinstance(equation, Equation):
            raise InputError(
                '"flux" needs the diffusion, which a form does not name. Use of = "gradient".',
                f"{key}.of",
            )
        facets, side = regions.find_crossed(grouped, quantity.over, quantity.out_of, key)
        diffusion = by_region(
            grouped, equation.diffusion, regions.everywhere(grouped.mesh), "diffusion"
        )

        def by_cells(part: Region) -> Gauge:
            samples = samples_of(space, part, self._degree(quantity), side)
            return gauges.at_samples(samples, gauges.fluxes(samples, diffusion, self.quadrature))

        outer = facets & regions.whole_boundary(grouped.mesh)
        if quantity.take not in _SUMS or outer.is_empty():
            return Gauged(_taken(by_cells(facets), quantity), facets)
        stepping = self.stepping()
        terms = state_system.boundary_terms(
            grouped, equation, space, self.quadrature, stepping.clock if stepping else None, outer
        )
        gauge = outflow(outer, self.system, terms, self.actuation(), self.controls.region, stepping)
        inner = by_cells(facets - outer).summed(as_mean=False)
        rest = gauge.rest
        assert gauge.on_state and inner.on_state and rest
        gauge = replace(gauge, on_state=combined(1.0, gauge.on_state, 1.0, inner.on_state))
        if quantity.take == "mean":
            measure = total(space.mesh.comm, samples_of(space, facets, 2, side).weights)
            for matrix in filter(None, (gauge.on_state, gauge.on_before, gauge.on_control)):
                matrix.mat.scale(1 / measure)
            gauge = replace(gauge, rest=lambda *states: rest(*states) / measure)
        return Gauged(gauge, facets)


def _lists_points(given: Any) -> bool:
    """Whole numbers alone are those of groups."""
    if isinstance(given, np.ndarray):
        return True
    if isinstance(given, list | tuple):
        return any(isinstance(entry, list | tuple | np.ndarray | float) for entry in given)
    return point_files.is_file(given) and not (isinstance(given, dict) and "boundary" in given)


def _coefficients(quantity: Quantity, samples: Samples, key: str) -> Floats:
    if quantity.of != "gradient":
        return samples.values
    if quantity.direction is None:
        return samples.gradients
    dim = samples.space.mesh.geometry.dim
    try:
        direction = np.array(quantity.direction, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        direction = np.zeros(0)
    length = np.linalg.norm(direction[:dim]) if direction.ndim == 1 else 0.0
    if not (dim <= len(direction) <= 3 and 0 < length < np.inf) or direction[dim:].any():
        raise InputError(
            f"expected {dim} numbers that are not all 0, not {quantity.direction!r:.60}.",
            f"{key}.direction",
        )
    return np.einsum("g,sgn->sn", direction[:dim] / length, samples.gradients)[:, None]


def _taken(gauge: Gauge, quantity: Quantity) -> Gauge:
    """A sum of lengths is not linear, and keeps its places."""
    if quantity.take not in _SUMS or quantities.is_length(quantity):
        return gauge
    return gauge.summed(as_mean=quantity.take == "mean")
