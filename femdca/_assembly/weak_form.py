"""Checks and assembles an equation that is given by UFL forms."""

from collections.abc import Callable
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from femdca._arrays import Floats, Mask
from femdca._assembly import forms
from femdca._assembly.system import StateSystem
from femdca._errors import InputError
from femdca._mesh import internals, nodes
from femdca._parallel import count, smallest
from femdca._statement.clock import Clock
from femdca._statement.equation import WeakForm


def space_of(equation: WeakForm, mesh: Any) -> dolfinx.fem.FunctionSpace:
    spaces = _spaces(equation.a)
    if len(spaces) != 2 or spaces[0] != spaces[1]:
        raise InputError("must be a UFL form with trial and test function of one space.", "a")
    space, element = spaces[0], spaces[0].ufl_element()
    if space.mesh is not mesh:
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


def system(weak: WeakForm, space: dolfinx.fem.FunctionSpace, clock: Clock | None) -> StateSystem:
    def now(given: Any, key: str, time: Any) -> Any:
        if isinstance(given, ufl.Form) or not callable(given):
            return given
        if clock is None:
            raise InputError("is a function of t, and the problem has no `time`.", key)
        clock.readers += 1
        try:
            return given(time)
        except (TypeError, ValueError) as error:
            cure = "t is a UFL constant, so use ufl.exp, ufl.conditional and the like"
            cure = cure if key == "L" else "It gets t as a number, and must give conditions"
            raise InputError(f"it raised {error!r}. {cure}.", key) from error

    def pinned() -> tuple[Mask, Floats]:
        return _pinned(now(weak.bcs, "bcs", clock and clock.now), space)

    def lifting() -> Floats:
        is_free, values = pinned()
        if count(space.mesh.comm, is_free != at_first):
            raise InputError("must fix the same nodes at all times.", "bcs")
        return _finite(values, space, "bcs")

    load, at_first = _load(now(weak.L, "L", clock and clock.symbol), space), pinned()[0]
    return StateSystem(space, _matrix(weak.a, space, "a"), at_first.copy(), load, lifting)


def mass_matrix(weak: WeakForm, space: dolfinx.fem.FunctionSpace) -> PETSc.Mat:
    if _spaces(weak.mass) != [space, space]:
        raise InputError(
            "must be a UFL form in the trial and test function of `a`.", "WeakForm.mass"
        )
    forms.require_linear(weak.mass, "WeakForm.mass", "must be linear in both of its functions.")
    matrix = _matrix(weak.mass, space, "WeakForm.mass")
    if count(space.mesh.comm, matrix.getDiagonal().array < 0) or not matrix.norm():
        raise InputError("must be positive, as a capacity is. Check its sign.", "WeakForm.mass")
    return matrix


def _load(form: Any, space: dolfinx.fem.FunctionSpace) -> Callable[[], Floats]:
    if form is None or (isinstance(form, ufl.Form) and form.empty()):
        return lambda: np.zeros(nodes.owned(space))
    if _spaces(form) != [space]:
        raise InputError("must be a UFL form in the test function of `a` alone.", "L")
    forms.require_linear(form, "L", "must be linear in the test function.")
    assemble = forms.assembler(form)
    return lambda: _finite(assemble(), space, "L")


def _pinned(bcs: Any, space: dolfinx.fem.FunctionSpace) -> tuple[Mask, Floats]:
    """The free nodes, and the values at the others."""
    values, size = dolfinx.fem.Function(space).x.array, nodes.owned(space)
    free = np.ones(len(values), dtype=bool)
    for bc in [bcs] if isinstance(bcs, dolfinx.fem.DirichletBC) else bcs or ():
        if not (isinstance(bc, dolfinx.fem.DirichletBC) and internals.constrains(bc, space)):
            raise InputError("must list DirichletBC objects on the space of `a`.", "bcs")
        bc.set(values)
        free[bc.dof_indices()[0]] = False
    return free[:size], values[:size].copy()


def _spaces(form: Any) -> list[Any]:
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    return [argument.ufl_function_space() for argument in arguments]


def _matrix(form: ufl.Form, space: dolfinx.fem.FunctionSpace, key: str) -> PETSc.Mat:
    matrix = forms.matrix(form)
    _finite(np.array(matrix.norm()), space, key)
    return matrix


def _finite(numbers: Floats, space: dolfinx.fem.FunctionSpace, key: str) -> Floats:
    if not smallest(space.mesh.comm, np.isfinite(numbers).all()):
        raise InputError("holds NaN or infinite values. Check its coefficients.", key)
    return numbers
