"""Assembles the state equation K y = f with its boundary conditions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from femdca import _checks
from femdca._arrays import Floats, Indices
from femdca._assembly import forms, weak_form
from femdca._assembly.nonlinearity import Nonlinearity
from femdca._assembly.system import BoundaryTerms, StateSystem
from femdca._assembly.upwind import Upwind, upwind_for
from femdca._errors import InputError
from femdca._linalg.matrix import add
from femdca._mesh import nodes
from femdca._mesh.groups import GroupedMesh
from femdca._statement import regions
from femdca._statement.by_region import REST, by_region, terms_by_region
from femdca._statement.clock import Clock
from femdca._statement.data import Datum, Quadrature
from femdca._statement.equation import AnyEquation, Equation, ResidualForm, WeakForm
from femdca._statement.regions import Region

_CONDITIONS = ("dirichlet", "neumann", "robin", "ambient", "nonlinear")


def state_space(grouped: GroupedMesh, equation: AnyEquation) -> dolfinx.fem.FunctionSpace:
    if isinstance(equation, Equation):
        if _checks.whole(equation.degree, "degree", least=1) > 2:
            raise InputError(f"must be 1 or 2, not {equation.degree}.", "degree")
        return dolfinx.fem.functionspace(grouped.mesh, ("Lagrange", int(equation.degree)))
    if not isinstance(equation, WeakForm | ResidualForm):
        raise InputError(
            f"expected an Equation or a WeakForm, or a ResidualForm, not {equation!r}.", "equation"
        )
    return weak_form.space_of(equation, grouped.mesh)


def assemble(
    grouped: GroupedMesh,
    equation: AnyEquation,
    space: dolfinx.fem.FunctionSpace,
    mass: Quadrature,
    clock: Clock | None = None,
    like: StateSystem | None = None,
) -> StateSystem:
    """Beside a system `like` it, which differs only in its loads, no matrix is assembled."""
    if isinstance(equation, WeakForm):
        return weak_form.system(equation, space, clock)
    if isinstance(equation, ResidualForm):
        return weak_form.residual_system(equation, space, clock)
    builder = _Builder(grouped, space, mass, clock)
    domain = regions.everywhere(grouped.mesh)
    if like is None:
        notes = _add_operator(builder, equation, domain)
    else:
        builder.matrix, builder.has_operator, notes = like.matrix.copy(), True, like.notes
        builder.upwind, builder.isotropic = like.upwind, like.isotropic
    for datum in by_region(grouped, equation.source, domain, "source", clock):
        builder.add_load(datum)
    if equation.nonlinear is not None:
        builder.add_term(equation.nonlinear, domain, "nonlinear")
    _add_boundary(builder, equation.boundary)
    parts = builder.matrix, builder.free, builder.load, builder.lifting, builder.isotropic
    return StateSystem(space, *parts, builder.upwind, None, builder.nonlinearity(), notes)


def boundary_terms(
    grouped: GroupedMesh,
    equation: Equation,
    space: dolfinx.fem.FunctionSpace,
    mass: Quadrature,
    clock: Clock | None,
    within: Region,
) -> BoundaryTerms:
    builder = _Builder(grouped, space, mass, clock)
    _add_boundary(builder, equation.boundary, within)
    return BoundaryTerms(builder.matrix, builder.load, builder.nonlinearity(), builder.pinned)


def _add_operator(builder: "_Builder", equation: Equation, domain: Region) -> tuple[str, ...]:
    """Give the notes on it."""
    for datum in by_region(builder.grouped, equation.diffusion, domain, "diffusion"):
        builder.add_diffusion(datum)
    if equation.convection is not None:
        for datum in by_region(builder.grouped, equation.convection, domain, "convection"):
            builder.add_convection(datum)
    is_wanted = _checks.choice(equation.stabilization, "stabilization", ("auto", "none")) == "auto"
    found = builder.stabilise(is_wanted=is_wanted)
    for datum in by_region(builder.grouped, equation.reaction, domain, "reaction"):
        builder.add_mass(datum)
    return (found.note(is_applied=is_wanted),) if found else ()


def capacity_matrix(
    grouped: GroupedMesh,
    equation: AnyEquation,
    system: StateSystem,
    mass: Quadrature,
) -> PETSc.Mat:
    """C, in C dy/dt + K y = f."""
    if not isinstance(equation, Equation) and equation.mass is not None:
        return weak_form.mass_matrix(equation, system.space)
    builder = _Builder(grouped, system.space, mass, None)
    builder.upwind = system.upwind
    given = equation.capacity if isinstance(equation, Equation) else 1.0
    for datum in by_region(grouped, given, regions.everywhere(grouped.mesh), "capacity"):
        if not builder.is_positive_definite(datum, datum.integrand(builder.exact)):
            raise InputError("must be above 0 everywhere.", datum.key)
        builder.add_mass(datum)
    return builder.matrix


class _Builder:
    """Adds one term at a time, so that a bad value can be traced to its key."""

    def __init__(
        self,
        grouped: GroupedMesh,
        space: dolfinx.fem.FunctionSpace,
        mass: Quadrature,
        clock: Clock | None,
    ) -> None:
        self.grouped, self.space, self.mass, self.clock = grouped, space, mass, clock
        self.exact = replace(mass, lumped=False)
        self.y, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.matrix: PETSc.Mat | None = None
        self.free, self.isotropic = np.ones(nodes.owned(space), dtype=bool), True
        self.upwind: Upwind | None = None
        self.has_operator = False  # whether the matrix is complete already
        self.pinned: list[Region] = []
        self.terms: list[Datum] = []  # formulas in the state
        self._diffusions: list[tuple[Datum, Any]] = []
        self._winds: list[tuple[Datum, Any]] = []
        self._steady_load = np.zeros(len(self.free))
        self._loads: list[Callable[[], Floats]] = []
        self._pins: list[tuple[Indices, Callable[[], Floats]]] = []

    def load(self) -> Floats:
        return sum((load() for load in self._loads), self._steady_load)

    def lifting(self) -> Floats:
        values = np.zeros(len(self.free))
        for dofs, pinned in self._pins:
            values[dofs] = pinned()
        return values

    def add_diffusion(self, datum: Datum) -> None:
        dim = self.space.mesh.geometry.dim
        diffusion = datum.integrand(self.exact, [(), (dim, dim)])
        self._add(datum, ufl.inner(diffusion * ufl.grad(self.y), ufl.grad(self.v)), self.exact)
        self._diffusions.append((datum, diffusion))
        self.isotropic &= diffusion.ufl_shape == ()
        if not self.is_positive_definite(datum, diffusion):
            raise InputError(
                "is not positive definite everywhere. Give a number or formula above 0, or a "
                "matrix whose symmetric part has positive eigenvalues.",
                datum.key,
            )

    def add_convection(self, datum: Datum) -> None:
        if datum.is_zero:
            return
        dim = self.space.mesh.geometry.dim
        wind = datum.integrand(self.exact, [(dim,), ()] if dim == 1 else [(dim,)])
        wind = wind if wind.ufl_shape else ufl.as_vector([wind])
        self._add(datum, ufl.dot(wind, ufl.grad(self.y)) * self.v, self.exact)
        self._winds.append((datum, wind))
        self.isotropic = False

    def stabilise(self, *, is_wanted: bool) -> Upwind | None:
        """Once diffusion and convection are in. Give what was found, even if it is not wanted."""
        winds, diffusions = (
            [(value, self.exact.measure(d.region, constant=d.is_constant)) for d, value in parts]
            for parts in (self._winds, self._diffusions)
        )
        found = upwind_for(self.space, winds, diffusions) if winds else None
        if found is not None and is_wanted:
            self.upwind, lean, slope = found, found.lean(self.v), ufl.grad(self.y)
            for datum, wind in self._winds:
                self._add(datum, ufl.dot(wind, slope) * lean, self.exact)
            # The slope of the diffusion is left out: where that matters, the flow is resolved.
            for datum, d in self._diffusions if self.space.ufl_element().degree > 1 else ():
                self._add(datum, -ufl.tr(d * ufl.grad(slope)) * lean, self.exact)
        return found

    def add_term(self, value: Any, region: Region, key: str) -> None:
        self.terms += terms_by_region(self.grouped, value, region, key, timed=bool(self.clock))

    def nonlinearity(self) -> Nonlinearity | None:
        if not self.terms:
            return None
        state, x = dolfinx.fem.Function(self.space), ufl.SpatialCoordinate(self.space.mesh)
        clock = Clock(self.space.mesh)
        form: Any = sum(
            term.value.to_ufl(x, clock.symbol, state)
            * self._test_function(term)
            * self.mass.measure(term.region)
            for term in self.terms
        )
        if state not in form.coefficients():
            return None
        return Nonlinearity(form, state, clock, self.terms)

    def _test_function(self, datum: Datum) -> Any:
        return (
            self.v + self.upwind.lean(self.v) if self.upwind and datum.region.is_cells else self.v
        )

    def add_mass(self, datum: Datum) -> None:
        if not (datum.is_zero or self.has_operator):
            test = self._test_function(datum)
            self._add(datum, datum.integrand(self.mass) * self.y * test, self.mass)

    def add_load(self, datum: Datum, factor: Datum | None = None) -> None:
        if datum.is_zero:
            return
        density = datum.integrand(self.mass) * (factor.integrand(self.mass) if factor else 1)
        constant = datum.is_constant and (factor is None or factor.is_constant)
        dx = self.mass.measure(datum.region, constant=constant)
        load = partial(_finite, datum, forms.assembler(density * self._test_function(datum) * dx))
        if datum.clock is None:
            self._steady_load += load()
        else:
            self._loads.append(load)

    def pin(self, parts: list[Region], value: Any, key: str) -> None:
        self.pinned += parts
        for part in parts:
            for datum in by_region(self.grouped, value, part, key, self.clock):
                dofs = datum.region.dofs(self.space)
                dofs = dofs[dofs < len(self.free)]
                values = partial(_finite, datum, datum.at_nodes(self.space, dofs))
                self._pins.append((dofs, values))
                self.free[dofs] = False

    def _add(self, datum: Datum, integrand: Any, quadrature: Quadrature) -> None:
        term = forms.matrix(
            integrand * quadrature.measure(datum.region, constant=datum.is_constant)
        )
        datum.require_finite(np.array(term.norm()))
        self.matrix = add(self.matrix, term)

    def is_positive_definite(self, datum: Datum, diffusion: Any) -> bool:
        if datum.is_constant:
            matrix = np.atleast_2d(datum.value)
            return bool(np.linalg.eigvalsh(matrix + matrix.T).min() > 0)
        minors = [diffusion]
        if diffusion.ufl_shape:
            part, sizes = ufl.sym(diffusion), range(1, diffusion.ufl_shape[0] + 1)
            corners = [[[part[i, j] for j in range(n)] for i in range(n)] for n in sizes]
            minors = [ufl.det(ufl.as_matrix(corner)) for corner in corners]
        failures = sum(ufl.conditional(ufl.gt(minor, 0), 0.0, 1.0) for minor in minors)
        return forms.scalar(failures * self.exact.measure(datum.region)) == 0


def _finite(datum: Datum, compute: Callable[[], Floats]) -> Floats:
    datum.require_finite(values := compute())
    return values


def _add_boundary(builder: _Builder, boundary: Any, within: Region | None = None) -> None:
    if boundary is None:
        builder.pin([regions.whole_boundary(builder.grouped.mesh)], 0.0, "boundary")
        return
    if not isinstance(boundary, Mapping):
        raise InputError("expected a table such as {'left': {'dirichlet': 0}}.", "boundary")
    grouped = builder.grouped
    outside = rest = unpinned_rest = regions.whole_boundary(grouped.mesh)
    is_group = any(group.name == REST for group in grouped.groups)
    for name in sorted(boundary, key=lambda name: name == REST):
        key = f"boundary.{name}"
        condition = _condition(boundary[name], key)
        pinned = "dirichlet" in condition
        if name == REST and not is_group:
            parts = [rest]
        elif pinned:
            parts = regions.find_pinned(grouped, name, key)
        else:
            parts = [regions.find_boundary(grouped, name, key)]
        for part in (outside & part for part in parts if part.dim == outside.dim):
            # Dirichlet parts may overlap each other, as they do at corners: the later one holds.
            if not (part - (unpinned_rest if pinned else rest)).is_empty():
                raise InputError(
                    f"overlaps another part of the boundary. Give each facet one condition; "
                    f"`{REST}` stands for all that no other entry names.",
                    key,
                )
            rest, unpinned_rest = rest - part, unpinned_rest if pinned else unpinned_rest - part
        if pinned:
            builder.pin(parts, condition["dirichlet"], f"{key}.dirichlet")
        elif within is None or not (parts[0] & within).is_empty():
            _add_flux(builder, parts[0] & (within or parts[0]), condition, key)


def _condition(entry: Any, key: str) -> dict[str, Any]:
    condition = _checks.table(entry, key, _CONDITIONS)
    if "dirichlet" in condition and len(condition) > 1:
        raise InputError("has a Dirichlet value and a flux. Keep one of them.", key)
    if "ambient" in condition and "robin" not in condition:
        raise InputError("needs `robin`, the transfer coefficient, beside it.", f"{key}.ambient")
    return condition


def _add_flux(builder: _Builder, part: Region, condition: dict[str, Any], key: str) -> None:
    def read(name: str, where: Region) -> list[Datum]:
        clock = None if name == "robin" else builder.clock
        return by_region(builder.grouped, condition.get(name, 0.0), where, f"{key}.{name}", clock)

    builder.add_term(condition.get("nonlinear", 0), part, f"{key}.nonlinear")
    for datum in read("neumann", part):
        builder.add_load(datum)
    for robin in read("robin", part):
        builder.add_mass(robin)
        for ambient in read("ambient", robin.region):
            builder.add_load(ambient, robin)
