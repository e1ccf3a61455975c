"""Sorts what a user gave as a datum into one `Datum` for each region."""

from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from femdca._arrays import Floats, Mask
from femdca._checks import as_float
from femdca._errors import InputError
from femdca._mesh.groups import GroupedMesh
from femdca._mesh.nodes import owned
from femdca._readers.fields.field import Field
from femdca._statement import formula, regions
from femdca._statement.clock import WHAT_MAY_VARY, Clock, time_parameter
from femdca._statement.data import Datum
from femdca._statement.regions import Region

REST = "default"


def by_region(
    grouped: GroupedMesh, value: Any, region: Region, key: str, clock: Clock | None = None
) -> list[Datum]:
    """The datum on `region`: whole, or in a part for each entry of a table by region.

    With a `clock` it may depend on time.
    """

    def datum(key: str, value: Any, region: Region) -> Datum:
        value = _normalised(grouped, value, key, timed=clock is not None)
        if clock is None or not _uses_time(value):
            return Datum(key, value, region)
        clock.readers += 1
        return Datum(key, value, region, clock)

    return _parts(grouped, value, region, key, datum)


def terms_by_region(
    grouped: GroupedMesh, value: Any, region: Region, key: str, *, timed: bool
) -> list[Datum]:
    """Formulas in the state; a part where the formula is 0 has none."""

    def term(key: str, text: Any, region: Region) -> Datum:
        if not isinstance(text, str | Real):
            raise InputError(
                f'expected a formula such as "state^3", not {text!r:.60}. For any other term, '
                "use a ResidualForm.",
                key,
            )
        found = formula.parse(str(text), grouped.mesh.geometry.dim, key, timed=timed, of_state=True)
        if not found.uses_state and found.tree != 0:
            raise InputError(
                "does not contain `state`. In a formula `y` is the coordinate, and a term "
                "without the state is a source.",
                key,
            )
        return Datum(key, found, region)

    return [each for each in _parts(grouped, value, region, key, term) if each.value.uses_state]


def _parts(
    grouped: GroupedMesh,
    value: Any,
    region: Region,
    key: str,
    datum: Callable[[str, Any, Region], Datum],
) -> list[Datum]:
    if not isinstance(value, Mapping):
        return [datum(key, value, region)]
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
        found.append(datum(f"{key}.{name}", entry, part))
        rest = rest - part
    if not rest.is_empty():
        if REST not in value or is_group:
            raise InputError(
                f"the table leaves part of the region without a value. Add the missing groups, or "
                f"`{REST} = ...` for the rest. The groups are: "
                f"{', '.join(str(g) for g in grouped.groups if g.dim == region.dim) or 'none'}.",
                key,
            )
        found.append(datum(f"{key}.{REST}", value[REST], rest))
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


def at_nodes_in_time(
    data: list[Datum],
    space: dolfinx.fem.FunctionSpace,
    sign: float,
    times: Floats | None,
    kept: Mask | slice = slice(None),
) -> Floats:
    """With a row for each of the `times`, if the data depends on time."""
    clock = next((datum.clock for datum in data if datum.clock), None)
    values = at_nodes(data, space, sign)[kept]
    if clock is None or times is None:
        return values
    rows = np.empty((len(times), len(values)))
    for row, time in zip(rows, times, strict=True):
        clock.set(time)
        row[:] = at_nodes(data, space, sign)[kept]
    return rows


def _uses_time(value: Any) -> bool:
    if isinstance(value, formula.Formula | Field):
        return value.uses_time
    is_plain = callable(value) and not isinstance(value, ufl.core.expr.Expr)
    return is_plain and time_parameter(value) is not None


def _normalised(grouped: GroupedMesh, value: Any, key: str, *, timed: bool = False) -> Any:
    mesh = grouped.mesh
    if isinstance(value, str):
        value = formula.parse(value, mesh.geometry.dim, key, timed=timed)
        # UFL sees that 0*x is a number, and would then lose the mesh.
        simplified = (
            value.to_ufl(ufl.SpatialCoordinate(mesh), ufl.Constant(mesh.ufl_domain()))
            if isinstance(value.tree, tuple)
            else value.tree
        )
        is_number = all(isinstance(leaf, ufl.classes.ConstantValue) for leaf in _leaves(simplified))
        value = simplified if is_number else value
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
    if not callable(value):
        _refuse(value, key)
    if not timed and (second := time_parameter(value)) and second.default is second.empty:
        raise InputError(f"is a function of x and t. {WHAT_MAY_VARY}", key)
    return value


def _refuse(value: Any, key: str) -> None:
    raise InputError(
        "expected a number, a formula, a callable, a UFL expression or a Function, not "
        f"{type(value).__name__} {str(value)[:40]}.",
        key,
    )


def _leaves(expression: Any) -> Iterator[Any]:
    return traverse_unique_terminals(ufl.as_ufl(expression))
