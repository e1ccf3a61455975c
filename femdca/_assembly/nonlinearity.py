"""The part N(y) of an equation K y + N(y) = f + B u."""

import dolfinx.fem
import ufl
import ufl.algorithms
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._assembly import forms
from femdca._statement.clock import Clock
from femdca._statement.data import Datum


class Nonlinearity:
    """Arrays hold all owned nodes. `terms` are its formulas; a general form has none.

    The `clock` is its own, since it is wanted at other times than the loads are.
    """

    def __init__(
        self,
        form: ufl.Form,
        state: dolfinx.fem.Function,
        clock: Clock,
        terms: list[Datum],
        guess: Floats | None = None,
    ) -> None:
        self.terms, self.guess, self._state, self._clock = terms, guess, state, clock
        self.key = terms[0].key if terms else "F"
        self.uses_time = any(each is clock.symbol for each in form.constants())
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, state))
        if derivative.empty():  # as for a switch
            space, nought = (
                state.function_space,
                dolfinx.fem.Constant(state.function_space.mesh, 0.0),
            )
            derivative = nought * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        self._value, self._jacobian = forms.assembler(form), forms.matrix_assembler(derivative)

    def value(self, y: Floats, time: float = 0.0) -> Floats:
        self._set(y, time)
        return self._value()

    def jacobian(self, y: Floats, time: float = 0.0) -> PETSc.Mat:
        self._set(y, time)
        return self._jacobian()

    def _set(self, y: Floats, time: float) -> None:
        self._clock.set(time)
        self._state.x.array[: len(y)] = y
        self._state.x.scatter_forward()
