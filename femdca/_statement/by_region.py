"""Sorts what a user gave as a datum into one `Datum` for each region."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats
from femdca._checks import as_float
from femdca._errors import InputError
from femdca._mesh.groups import GroupedMesh
from femdca._mesh.nodes import owned
from femdca._statement import formula, regions
from femdca._statement.data import Datum
from femdca._statement.regions import Region

REST = "default"


def by_region(grouped: GroupedMesh, value: Any, region: Region, key: str) -> list[Datum]:
    """The datum on `region`: whole, or in a part for each entry of a table by region."""
    if not isinstance(value, Mapping):
        return [Datum(key, _normalised(grouped, value, key), region)]
    find = regions.find if region.is_cells else regions.find_boundary
    found, rest = [], region
    is_group = any(group.name == REST for group in grouped.groups)
    for name, entry in value.items():
        if name == REST and not is_group:
            continue
        part = find(grouped, name, f"{key}.{name}")
        if part.dim != region.dim:
            raise InputError("is a boundary; name a group of cells.", f"{key}.{name}")
        part = region & part
        if not (part - rest).is_empty():
            raise InputError(
                "overlaps an earlier entry of the table. Give each cell one value.", f"{key}.{name}"
            )
        found.append(Datum(f"{key}.{name}", _normalised(grouped, entry, f"{key}.{name}"), part))
        rest = rest - part
    if not rest.is_empty():
        if REST not in value or is_group:
            raise InputError(
                f"the table leaves part of the region without a value. Add the missing groups, or "
                f"`{REST} = ...` for the rest. The groups are: "
                f"{', '.join(str(g) for g in grouped.groups if g.dim == region.dim) or 'none'}.",
                key,
            )
        rest_key = f"{key}.{REST}"
        found.append(Datum(rest_key, _normalised(grouped, value[REST], rest_key), rest))
    return found


def at_nodes(data: list[Datum], space: dolfinx.fem.FunctionSpace, sign: float) -> Floats:
    """At the owned nodes; NaN outside. Where it jumps, sign × datum takes the larger side."""
    values = np.full(owned(space), np.nan)
    for datum in data:
        dofs = datum.region.dofs(space)
        found, mine = datum.nodal(space, dofs, sign=sign), dofs < len(values)
        datum.require_finite(np.where(np.isinf(found), 0.0, found))
        values[dofs[mine]] = sign * np.fmax(sign * values[dofs[mine]], sign * found[mine])
    return values


def _normalised(grouped: GroupedMesh, value: Any, key: str) -> Any:
    mesh = grouped.mesh
    if isinstance(value, str):
        value = formula.parse(value, mesh.geometry.dim, key)
        # UFL sees that 0*x is a number, and would then lose the mesh.
        simplified = (
            value.to_ufl(ufl.SpatialCoordinate(mesh))
            if isinstance(value.tree, tuple)
            else value.tree
        )
        value = value if ufl.domain.extract_domains(ufl.as_ufl(simplified)) else simplified
    if isinstance(value, ufl.core.expr.Expr) and not ufl.domain.extract_domains(value):
        value = np.reshape(
            [float(value[i] if i else value) for i in np.ndindex(value.ufl_shape)], value.ufl_shape
        )
    if isinstance(value, Real) and not isinstance(value, bool):
        return np.array(as_float(value))
    if isinstance(value, np.ndarray):
        return _normalised(grouped, value.tolist(), key) if value.size <= 9 else _refuse(value, key)
    if isinstance(value, list | tuple) and value:
        entries = [_normalised(grouped, entry, key) for entry in value]
        if all(isinstance(e, np.ndarray) and e.shape == entries[0].shape for e in entries):
            return np.array(entries)
        return entries
    if isinstance(value, ufl.core.expr.Expr):
        domains = ufl.domain.extract_domains(value)
        if not isinstance(value, dolfinx.fem.Function) and set(domains) - {mesh.ufl_domain()}:
            raise InputError("the expression is on another mesh. Build it on this one.", key)
        return value
    return value if callable(value) else _refuse(value, key)


def _refuse(value: Any, key: str) -> None:
    raise InputError(
        "expected a number, a formula, a callable, a UFL expression or a Function, not "
        f"{type(value).__name__} {str(value)[:40]}.",
        key,
    )
