"""A user's datum, in whichever form it came, as an integrand or as values at nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import basix.ufl
import dolfinx.fem
import dolfinx.la
import numpy as np
import ufl

from femdca._arrays import Floats, Indices
from femdca._checks import as_float
from femdca._errors import InputError
from femdca._fem import assembly, formula, regions, transfer
from femdca._fem.groups import GroupedMesh
from femdca._fem.regions import Region
from femdca._parallel import collective, count, largest

type Data = (
    float | str | Callable[[Floats], Any] | ufl.core.expr.Expr | Sequence[Data] | Mapping[Any, Data]
)
type Shape = tuple[int, ...]

REST = "default"


@dataclass(frozen=True)
class Quadrature:
    """How data is integrated: by a rule of some degree, or by the vertex rule."""

    degree: int
    lumped: bool = False

    def measure(self, region: Region, *, constant: bool = False) -> ufl.Measure:
        """With constant coefficients UFL's own choice is exact, and cheaper."""
        if self.lumped:
            return region.measure(quadrature_rule="vertex", quadrature_degree=1)
        return region.measure() if constant else region.measure(quadrature_degree=self.degree)

    def element(self, region: Region, shape: Shape) -> Any:
        """Where a datum that UFL cannot express is sampled."""
        cell = region.mesh.basix_cell()
        if region.is_cells and not self.lumped:
            # At the quadrature points nothing is interpolated, so a jump cannot overshoot.
            return basix.ufl.quadrature_element(cell, value_shape=shape, degree=self.degree)
        return basix.ufl.element("Lagrange", cell, 1 if self.lumped else 2, shape=shape or None)


@dataclass(frozen=True)
class Datum:
    """One value on one region: an array, a formula, UFL, a callable, or a list of those."""

    key: str
    value: Any
    region: Region

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, np.ndarray)

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not self.value.any()

    def integrand(self, quadrature: Quadrature, shapes: Sequence[Shape] = ((),)) -> Any:
        """The datum in UFL, with one of the `shapes`."""
        mesh, value = self.region.mesh, self.value
        if self.is_constant:
            # A Constant keeps the number out of the form's signature, so nothing is compiled again.
            expression = dolfinx.fem.Constant(mesh, self._finite(value))
        elif isinstance(value, list):
            entries = [self._part(v).integrand(quadrature, [s[1:] for s in shapes]) for v in value]
            if len({entry.ufl_shape for entry in entries}) > 1:
                raise InputError("its rows differ in length. Give a full matrix.", self.key)
            expression = ufl.as_tensor(entries)
        elif isinstance(value, formula.Formula):
            expression = value.to_ufl(ufl.SpatialCoordinate(mesh))
        elif isinstance(value, ufl.core.expr.Expr) and not self._is_foreign:
            expression = value
        else:
            expression = self._sampled(quadrature, shapes)
        self._check_shape(expression.ufl_shape, shapes)
        return expression

    def nodal(
        self, space: dolfinx.fem.FunctionSpace, dofs: Indices, *, strict: bool = True
    ) -> Floats:
        """The scalar datum at some nodes of `space`. Unless `strict`, gaps in it give NaN."""
        if self.is_constant or isinstance(self.value, list):
            self._check_shape((len(self.value),) if np.ndim(self.value) else (), [()])
            return np.full(len(dofs), self.value)
        values = self._at(space, dofs, strict)
        self._check_shape(values.shape[1:], [()])
        return values

    def _part(self, value: Any) -> "Datum":
        return Datum(self.key, value, self.region)

    @property
    def _is_foreign(self) -> bool:
        function = self.value
        if not isinstance(function, dolfinx.fem.Function):
            return False
        return function.function_space.mesh is not self.region.mesh

    def _sampled(self, quadrature: Quadrature, shapes: Sequence[Shape]) -> dolfinx.fem.Function:
        mesh = self.region.mesh
        space = dolfinx.fem.functionspace(mesh, quadrature.element(self.region, ()))
        dofs = self.region.dofs(space)
        values = self._at(space, dofs, strict=True)
        size = int(np.prod(values.shape[1:]))
        shape = next((s for s in shapes if np.prod(s) == size), values.shape[1:])
        if size == 3 and (mesh.geometry.dim,) in shapes:
            # Files store vectors with three components whatever the dimension.
            shape, size = (mesh.geometry.dim,), mesh.geometry.dim
            values = values[:, :size]
        self._check_shape(shape, shapes)
        if shape:
            space = dolfinx.fem.functionspace(mesh, quadrature.element(self.region, shape))
        function = dolfinx.fem.Function(space)
        function.x.array.reshape(-1, size)[dofs] = values.reshape(-1, size)
        return function

    def _at(self, space: dolfinx.fem.FunctionSpace, dofs: Indices, strict: bool) -> Floats:
        """One row for each of `dofs`."""
        if not isinstance(self.value, ufl.core.expr.Expr):
            return self._called(assembly.coordinates(space)[dofs].T, strict)
        if self._is_foreign:
            return self._transferred(assembly.coordinates(space)[dofs], strict)
        self._check_shape(self.value.ufl_shape, [()])
        function, cells = dolfinx.fem.Function(space), self.region.cells()
        if isinstance(self.value, dolfinx.fem.Function):
            function.interpolate(self.value, cells)
        else:
            points = space.element.interpolation_points
            function.interpolate(dolfinx.fem.Expression(self.value, points, space.mesh.comm), cells)
        # A node's owner may hold none of the region's cells, so average over those who do.
        sums = dolfinx.la.vector(space.dofmap.index_map, 2)
        pairs, known = sums.array.reshape(-1, 2), space.dofmap.list[cells].ravel()
        pairs[known, 0], pairs[known, 1] = function.x.array[known], 1.0
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.scatter_forward()
        return pairs[dofs, 0] / pairs[dofs, 1]

    def _called(self, x: Floats, strict: bool) -> Floats:
        comm, size = self.region.mesh.comm, x.shape[1]
        with collective(comm):
            try:
                values = _rows(self.value(x), size) if size else None
            except Exception as error:
                if strict:
                    told = (
                        error.reason if isinstance(error, InputError) else f"it raised {error!r}."
                    )
                    raise InputError(told, self.key) from error
                values = np.full(size, np.nan)
        shapes = comm.allgather(None if values is None else values.shape[1:])
        shape = next((shape for shape in shapes if shape is not None), ())
        return np.empty((0, *shape)) if values is None else values

    def _transferred(self, points: Floats, strict: bool) -> Floats:
        values = transfer.evaluate(self.value, points)
        missing = count(
            self.region.mesh.comm, np.isnan(values).any(axis=tuple(range(1, values.ndim)))
        )
        if strict and missing:
            raise InputError(
                f"the function lives on another mesh and has no value at {missing} of the points "
                "where it is needed. Give one that covers the region.",
                self.key,
            )
        return values

    def _finite(self, value: Floats) -> Floats:
        if not np.isfinite(value).all():
            raise InputError(f"must be finite, not {value.tolist()}.", self.key)
        return value

    def _check_shape(self, shape: Shape, shapes: Sequence[Shape]) -> None:
        if tuple(shape) not in shapes:
            wanted = " or ".join(_shape_name(s) for s in shapes)
            raise InputError(f"expected {wanted}, not {_shape_name(tuple(shape))}.", self.key)

    def require_finite(self, values: Floats) -> None:
        """Raise on all ranks if what was computed from the datum holds a NaN or an infinity."""
        if largest(self.region.mesh.comm, not np.isfinite(values).all()):
            raise InputError(
                "is NaN or infinite somewhere in its region. Look for gaps in the data, a division "
                "by zero, or a root or logarithm of a negative number.",
                self.key,
            )


def _rows(returned: Any, size: int) -> Floats:
    """What a callable gave for `size` points, with the points along the first axis."""
    if np.iscomplexobj(returned):
        raise InputError("it gave complex values; give real ones.")
    values = np.asarray(returned, dtype=np.float64)
    if values.ndim == 0:
        return np.full(size, values)
    if values.shape[-1] != size:
        raise InputError(
            f"given points of shape (3, {size}), it must return values of shape (..., {size}), "
            f"not {values.shape}."
        )
    return values.ravel() if values.size == size else np.moveaxis(values, -1, 0)


def _shape_name(shape: Shape) -> str:
    if len(shape) == 1:
        return f"a vector of length {shape[0]}"
    return f"a {' × '.join(map(str, shape))} matrix" if shape else "a scalar"


def pieces(grouped: GroupedMesh, value: Any, region: Region, key: str) -> list[Datum]:
    """The datum on `region`: one piece, or one for each entry of a table by region."""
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


def _normalised(grouped: GroupedMesh, value: Any, key: str) -> Any:
    mesh = grouped.mesh
    if isinstance(value, str):
        value = formula.parse(value, mesh.geometry.dim, key)
        value = value.tree if isinstance(value.tree, float) else value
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
