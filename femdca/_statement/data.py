"""A user's datum, in whichever form it came, as an integrand or as values at nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem
import numpy as np
import ufl
import ufl.algorithms

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._mesh import nodes, sampling
from femdca._mesh.compiling import compiled_in_turn
from femdca._parallel import collective, count, largest
from femdca._statement import formula
from femdca._statement.clock import Clock
from femdca._statement.regions import Region

type Data = (
    float | str | Callable[..., Any] | ufl.core.expr.Expr | Sequence[Data] | Mapping[Any, Data]
)
type Shape = tuple[int, ...]


@dataclass(frozen=True)
class Quadrature:
    """How data is integrated: by a rule of some degree, or by the vertex rule."""

    degree: int
    lumped: bool = False

    def measure(self, region: Region, *, constant: bool = False) -> ufl.Measure:
        """With constant coefficients UFL's own choice is exact, and cheaper."""
        if self.lumped and region.dim > 0:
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
    clock: Clock | None = None  # where it depends on time

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, np.ndarray)

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not self.value.any()

    @property
    def is_pointwise(self) -> bool:
        """Whether it can be asked at any point."""
        return callable(self.value) and not isinstance(self.value, ufl.core.expr.Expr)

    def at_points(self, x: Floats, times: Floats | None) -> Floats:
        """With a row for each of the times, if it depends on time."""
        rows = []
        for time in times if self.clock and times is not None else [0.0]:
            if self.clock:
                self.clock.set(time)
            rows.append(values := self._called(x.T, strict=True))
            self._check_shape(values.shape[1:], [()])
            self.require_finite(np.where(np.isinf(values), 0.0, values))
        return np.array(rows)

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
            expression = value.integrand(mesh, self.clock and self.clock.symbol)
        elif isinstance(value, ufl.core.expr.Expr) and not self._is_foreign:
            if ufl.algorithms.extract_arguments(value):
                raise InputError("holds a trial or test function. Use a WeakForm.", self.key)
            expression = value
        else:
            expression = self._sampled(quadrature, shapes)
        self._check_shape(expression.ufl_shape, shapes)
        return expression

    def nodal(
        self,
        space: dolfinx.fem.FunctionSpace,
        dofs: Indices,
        *,
        strict: bool = True,
        sign: float = 1.0,
    ) -> Floats:
        """The scalar datum at some nodes of `space`. Unless `strict`, gaps in it give NaN.

        Where it jumps between cells, sign × datum takes the larger side.
        """
        if self.is_constant or isinstance(self.value, list):
            self._check_shape((len(self.value),) if np.ndim(self.value) else (), [()])
            return np.full(len(dofs), self.value)
        values = self._at(space, dofs, strict, sign)
        self._check_shape(values.shape[1:], [()])
        return values

    def at_nodes(
        self, space: dolfinx.fem.FunctionSpace, dofs: Indices, *, strict: bool = True
    ) -> Callable[[], Floats]:
        """Gives `nodal` at the clock's time."""
        values = self.nodal(space, dofs, strict=strict)
        if self.clock is None:
            return lambda: values
        x = nodes.coordinates(space)[dofs].T
        return lambda: self._called(x, strict)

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
        if self.clock is not None:
            self._check_shape(values.shape[1:], [()])
        size = int(np.prod(values.shape[1:]))
        shape = next((s for s in shapes if np.prod(s) == size), values.shape[1:])
        if size == 3 and (mesh.geometry.dim,) in shapes:
            # Files store vectors with three components whatever the dimension.
            shape, size = (mesh.geometry.dim,), mesh.geometry.dim
            values = values[:, :size]
        elif size == 9 and (2, 2) in shapes:
            # DOLFINx appends five zeros to a 2 × 2 tensor; others make it a corner of a 3 × 3 one.
            is_corner = count(mesh.comm, values.reshape(-1, 9)[:, 4:])
            shape, size = (2, 2), 4
            values = values.reshape(-1, 9)[:, [0, 1, 3, 4] if is_corner else [0, 1, 2, 3]]
        self._check_shape(shape, shapes)
        if shape:
            space = dolfinx.fem.functionspace(mesh, quadrature.element(self.region, shape))
        function = dolfinx.fem.Function(space)
        function.x.array.reshape(-1, size)[dofs] = values.reshape(-1, size)
        if self.clock is not None:
            x = nodes.coordinates(space)[dofs].T
            self.clock.call_on_change(lambda: np.put(function.x.array, dofs, self._called(x, True)))
        return function

    def _at(
        self, space: dolfinx.fem.FunctionSpace, dofs: Indices, strict: bool, sign: float = 1.0
    ) -> Floats:
        """One row for each of `dofs`."""
        if not isinstance(self.value, ufl.core.expr.Expr):
            return self._called(nodes.coordinates(space)[dofs].T, strict)
        if self._is_foreign:
            return self._transferred(nodes.coordinates(space)[dofs], strict)
        self._check_shape(self.value.ufl_shape, [()])
        if isinstance(self.value, dolfinx.fem.Function) and self.value.function_space is space:
            return self.value.x.array[dofs]
        cells, points = self.region.cells(), space.element.interpolation_points
        try:
            values = compiled_in_turn(
                space.mesh.comm, lambda: dolfinx.fem.Expression(self.value, points, MPI.COMM_SELF)
            ).eval(space.mesh, cells)
        except Exception as error:
            if strict:
                raise InputError(
                    f"has no values at nodes ({error}). Interpolate it first.", self.key
                ) from error
            return np.full(len(dofs), np.nan)
        return sign * nodes.nodal_maximum(space, cells, sign * values)[dofs]

    def _called(self, x: Floats, strict: bool) -> Floats:
        comm, size = self.region.mesh.comm, x.shape[1]
        time = () if self.clock is None else (self.clock.now,)
        with collective(comm):
            try:
                values = _rows(self.value(x, *time), size) if size else None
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
        values = sampling.evaluate(self.value, points)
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
            when = f" at t = {self.clock.now:g}" if self.clock else ""
            raise InputError(
                f"is NaN or infinite somewhere in its region{when}. Look for gaps in the data, a "
                "division by zero, or a root or logarithm of a negative number.",
                self.key,
            )


def _rows(returned: Any, size: int) -> Floats:
    """What a callable gave for `size` points, with the points along the first axis."""
    if isinstance(returned, list | tuple) and any(map(np.ndim, returned)):
        returned = np.broadcast_arrays(*returned)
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
