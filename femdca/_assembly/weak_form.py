"""Checks and assembles an equation that is given by UFL forms."""

from collections.abc import Callable
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from femdca._arrays import Floats, Mask
from femdca._assembly import forms
from femdca._assembly.nonlinearity import Nonlinearity
from femdca._assembly.system import StateSystem
from femdca._errors import InputError
from femdca._linalg.matrix import from_entries
from femdca._mesh import internals, nodes
from femdca._parallel import count, smallest
from femdca._statement.clock import Clock
from femdca._statement.equation import ResidualForm, WeakForm


def space_of(equation: WeakForm | ResidualForm, mesh: Any) -> dolfinx.fem.FunctionSpace:
    if isinstance(equation, ResidualForm):
        form, key, state = _now(equation.F, "F", Clock(mesh)), "F", equation.state
        spaces, cure = _spaces(form), "must be linear in the test function."
        if (
            len(spaces) != 1
            or state not in form.coefficients()
            or state.function_space != spaces[0]
        ):
            raise InputError(
                "must be a UFL form in `state`, a Function, and a test function of its space.", key
            )
    else:
        form, key = equation.a, "a"
        spaces, cure = _spaces(form), "must be linear in the state, and in the test function."
        if len(spaces) != 2 or spaces[0] != spaces[1]:
            raise InputError("must be a UFL form with trial and test function of one space.", key)
    space, element = spaces[0], spaces[0].ufl_element()
    if space.mesh is not mesh:
        raise InputError("is a form on another mesh than the problem's.", key)
    if space.value_shape or element.discontinuous or element.family_name != "P":
        raise InputError(
            f"the state must be a scalar, continuous Lagrange function: {element}.", key
        )
    if not element.basix_element.interpolation_is_identity:
        raise InputError(
            f'the state needs values at nodes, which {element} lacks. Use ("Lagrange", degree).',
            key,
        )
    forms.require_linear(form, key, cure)
    return space


def residual_system(
    given: ResidualForm, space: dolfinx.fem.FunctionSpace, clock: Clock | None
) -> StateSystem:
    """It works on copies, so that later changes to the user's functions do not reach it."""
    (free, lifting), size, own = (
        _held(given.bcs, space, clock),
        nodes.owned(space),
        Clock(space.mesh),
    )
    form = _now(given.F, "F", clock and own)
    copies = {each: each.copy() for each in form.coefficients()}
    constants = (each for each in form.constants() if each is not own.symbol)
    copies |= {each: dolfinx.fem.Constant(space.mesh, each.value.copy()) for each in constants}
    guess = given.state.x.array[:size].copy()
    found = Nonlinearity(ufl.replace(form, copies), copies[given.state], own, [], guess)
    numbers = nodes.global_numbers(space, np.arange(size))
    nothing = from_entries(space.mesh.comm, (size, size), numbers, numbers, np.zeros(size))
    return StateSystem(space, nothing, free, lambda: np.zeros(size), lifting, nonlinearity=found)


def system(weak: WeakForm, space: dolfinx.fem.FunctionSpace, clock: Clock | None) -> StateSystem:
    load, (free, lifting) = _load(_now(weak.L, "L", clock), space), _held(weak.bcs, space, clock)
    return StateSystem(space, _matrix(weak.a, space, "a"), free, load, lifting)


def mass_matrix(given: WeakForm | ResidualForm, space: dolfinx.fem.FunctionSpace) -> PETSc.Mat:
    form, key = given.mass, f"{type(given).__name__}.mass"
    if form is None or _spaces(form) != [space, space]:
        raise InputError("must be a UFL form in a trial and a test function of the state.", key)
    if isinstance(given, ResidualForm) and given.state in form.coefficients():
        raise InputError("may not depend on the state. Take the enthalpy as the state.", key)
    forms.require_linear(form, key, "must be linear in both of its functions.")
    matrix = _matrix(form, space, key)
    if count(space.mesh.comm, matrix.getDiagonal().array < 0) or not matrix.norm():
        raise InputError("must be positive, as a capacity is. Check its sign.", key)
    return matrix


def _now(given: Any, key: str, clock: Clock | None) -> Any:
    """A function of t makes forms of the clock's symbol, and conditions of its time."""
    if isinstance(given, ufl.Form) or not callable(given):
        return given
    if clock is None:
        raise InputError("is a function of t, and the problem has no `time`.", key)
    clock.readers += 1
    try:
        return given(clock.now if key == "bcs" else clock.symbol)
    except (TypeError, ValueError) as error:
        cure = "t is a UFL constant, so use ufl.exp, ufl.conditional and the like"
        cure = cure if key != "bcs" else "It gets t as a number, and must give conditions"
        raise InputError(f"it raised {error!r}. {cure}.", key) from error


def _held(
    bcs: Any, space: dolfinx.fem.FunctionSpace, clock: Clock | None
) -> tuple[Mask, Callable[[], Floats]]:
    """The free nodes, and the values at the others at the clock's time."""
    at_first = _pinned(_now(bcs, "bcs", clock), space)

    def lifting() -> Floats:
        is_free, values = _pinned(_now(bcs, "bcs", clock), space) if callable(bcs) else at_first
        if count(space.mesh.comm, is_free != at_first[0]):
            raise InputError("must fix the same nodes at all times.", "bcs")
        return _finite(values.copy(), space, "bcs")

    return at_first[0].copy(), lifting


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
