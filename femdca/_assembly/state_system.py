"""Assembles the state equation K y = f with its boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from femdca import _checks
from femdca._arrays import Floats, Mask
from femdca._assembly import forms
from femdca._errors import InputError
from femdca._linalg.matrix import add
from femdca._mesh import internals, nodes
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import smallest
from femdca._statement import regions
from femdca._statement.by_region import REST, by_region
from femdca._statement.data import Datum, Quadrature
from femdca._statement.equation import Equation, WeakForm
from femdca._statement.regions import Region

_CONDITIONS = ("dirichlet", "neumann", "robin", "ambient")


@dataclass
class StateSystem:
    """K and f before the Dirichlet nodes are taken out; arrays hold owned entries."""

    space: dolfinx.fem.FunctionSpace
    matrix: PETSc.Mat
    load: Floats
    free: Mask
    lifting: Floats  # the Dirichlet values, and zero at free nodes
    isotropic: bool = False  # whether point smoothers suit the operator


def state_space(grouped: GroupedMesh, equation: Equation | WeakForm) -> dolfinx.fem.FunctionSpace:
    if isinstance(equation, Equation):
        if _checks.whole(equation.degree, "degree", least=1) > 2:
            raise InputError(f"must be 1 or 2, not {equation.degree}.", "degree")
        return dolfinx.fem.functionspace(grouped.mesh, ("Lagrange", int(equation.degree)))
    if not isinstance(equation, WeakForm):
        raise InputError(f"expected an Equation or a WeakForm, not {equation!r}.", "equation")
    arguments = equation.a.arguments() if isinstance(equation.a, ufl.Form) else ()
    spaces = [argument.ufl_function_space() for argument in arguments]
    if len(spaces) != 2 or spaces[0] != spaces[1]:
        raise InputError("must be a UFL form with trial and test function of one space.", "a")
    space, element = spaces[0], spaces[0].ufl_element()
    if space.mesh is not grouped.mesh:
        raise InputError("is a form on another mesh than the problem's.", "a")
    if space.value_shape or element.discontinuous or element.family_name != "P":
        raise InputError(
            f"the state must be a scalar, continuous Lagrange function: {element}.", "a"
        )
    if not element.basix_element.interpolation_is_identity:
        raise InputError(
            f'the state needs values at nodes, which {element} lacks. Use ("Lagrange", degree).',
            "a",
        )
    forms.require_linear(equation.a, "a", "must be linear in the state, and in the test function.")
    return space


def assemble(
    grouped: GroupedMesh,
    equation: Equation | WeakForm,
    space: dolfinx.fem.FunctionSpace,
    mass: Quadrature,
) -> StateSystem:
    if isinstance(equation, WeakForm):
        return _from_forms(equation, space)
    return _from_coefficients(grouped, equation, space, mass)


def _from_forms(weak: WeakForm, space: dolfinx.fem.FunctionSpace) -> StateSystem:
    size, comm = nodes.owned(space), space.mesh.comm
    load, values = np.zeros(size), dolfinx.fem.Function(space).x.array
    if not (weak.L is None or (isinstance(weak.L, ufl.Form) and weak.L.empty())):
        arguments = weak.L.arguments() if isinstance(weak.L, ufl.Form) else ()
        if [argument.ufl_function_space() for argument in arguments] != [space]:
            raise InputError("must be a UFL form in the test function of `a` alone.", "L")
        forms.require_linear(weak.L, "L", "must be linear in the test function.")
        load = forms.vector(weak.L)
    free = np.ones(len(values), dtype=bool)
    for bc in [weak.bcs] if isinstance(weak.bcs, dolfinx.fem.DirichletBC) else weak.bcs or ():
        if not (isinstance(bc, dolfinx.fem.DirichletBC) and internals.constrains(bc, space)):
            raise InputError("must list DirichletBC objects on the space of `a`.", "bcs")
        bc.set(values)
        free[bc.dof_indices()[0]] = False
    matrix = forms.matrix(weak.a)
    for key, numbers in (("a", matrix.norm()), ("L", load), ("bcs", values)):
        if not smallest(comm, np.isfinite(numbers).all()):
            raise InputError("holds NaN or infinite values. Check its coefficients.", key)
    return StateSystem(space, matrix, load, free[:size], values[:size].copy())


def _from_coefficients(
    grouped: GroupedMesh, equation: Equation, space: dolfinx.fem.FunctionSpace, mass: Quadrature
) -> StateSystem:
    builder = _Builder(grouped, space, mass)
    domain = regions.everywhere(grouped.mesh)
    for datum in by_region(grouped, equation.diffusion, domain, "diffusion"):
        builder.add_diffusion(datum)
    if equation.convection is not None:
        for datum in by_region(grouped, equation.convection, domain, "convection"):
            builder.add_convection(datum)
    for datum in by_region(grouped, equation.reaction, domain, "reaction"):
        builder.add_mass(datum)
    for datum in by_region(grouped, equation.source, domain, "source"):
        builder.add_load(datum)
    if equation.boundary is None:
        builder.pin([regions.whole_boundary(grouped.mesh)], 0.0, "boundary")
    else:
        _add_boundary(builder, equation.boundary)
    return StateSystem(
        space, builder.matrix, builder.load, builder.free, builder.lifting, builder.isotropic
    )


class _Builder:
    """Adds one term at a time, so that a bad value can be traced to its key."""

    def __init__(
        self, grouped: GroupedMesh, space: dolfinx.fem.FunctionSpace, mass: Quadrature
    ) -> None:
        self.grouped, self.space, self.mass = grouped, space, mass
        self.exact = replace(mass, lumped=False)
        self.y, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.matrix: PETSc.Mat | None = None
        self.load = np.zeros(nodes.owned(space))
        self.lifting = np.zeros_like(self.load)
        self.free = np.ones(len(self.load), dtype=bool)
        self.isotropic = True

    def add_diffusion(self, datum: Datum) -> None:
        dim = self.space.mesh.geometry.dim
        diffusion = datum.integrand(self.exact, [(), (dim, dim)])
        self._add(datum, ufl.inner(diffusion * ufl.grad(self.y), ufl.grad(self.v)), self.exact)
        self.isotropic &= diffusion.ufl_shape == ()
        if not self._is_positive_definite(datum, diffusion):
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
        self.isotropic = False

    def add_mass(self, datum: Datum) -> None:
        if not datum.is_zero:
            self._add(datum, datum.integrand(self.mass) * self.y * self.v, self.mass)

    def add_load(self, datum: Datum, factor: Datum | None = None) -> None:
        if datum.is_zero:
            return
        density = datum.integrand(self.mass) * (factor.integrand(self.mass) if factor else 1)
        constant = datum.is_constant and (factor is None or factor.is_constant)
        load = forms.vector(density * self.v * self.mass.measure(datum.region, constant=constant))
        datum.require_finite(load)
        self.load += load

    def pin(self, parts: list[Region], value: Any, key: str) -> None:
        for part in parts:
            for datum in by_region(self.grouped, value, part, key):
                dofs = datum.region.dofs(self.space)
                values = datum.nodal(self.space, dofs)
                datum.require_finite(values)
                mine = dofs < len(self.load)
                self.lifting[dofs[mine]], self.free[dofs[mine]] = values[mine], False

    def _add(self, datum: Datum, integrand: Any, quadrature: Quadrature) -> None:
        term = forms.matrix(
            integrand * quadrature.measure(datum.region, constant=datum.is_constant)
        )
        datum.require_finite(np.array(term.norm()))
        self.matrix = add(self.matrix, term)

    def _is_positive_definite(self, datum: Datum, diffusion: Any) -> bool:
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


def _add_boundary(builder: _Builder, boundary: Any) -> None:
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
        else:
            _add_flux(builder, parts[0], condition, key)


def _condition(entry: Any, key: str) -> dict[str, Any]:
    condition = _checks.table(entry, key, _CONDITIONS)
    if "dirichlet" in condition and len(condition) > 1:
        raise InputError("has a Dirichlet value and a flux. Keep one of them.", key)
    if "ambient" in condition and "robin" not in condition:
        raise InputError("needs `robin`, the transfer coefficient, beside it.", f"{key}.ambient")
    return condition


def _add_flux(builder: _Builder, part: Region, condition: dict[str, Any], key: str) -> None:
    def read(name: str, where: Region) -> list[Datum]:
        return by_region(builder.grouped, condition.get(name, 0.0), where, f"{key}.{name}")

    for datum in read("neumann", part):
        builder.add_load(datum)
    for robin in read("robin", part):
        builder.add_mass(robin)
        for ambient in read("ambient", robin.region):
            builder.add_load(ambient, robin)
