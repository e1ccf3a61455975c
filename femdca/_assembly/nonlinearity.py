"""The part N(y) of an equation K y + N(y) = f + B u."""

import dolfinx.fem
import ufl
import ufl.algorithms
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._assembly import forms
from femdca._statement.data import Datum


class Nonlinearity:
    """Arrays hold all owned nodes. `terms` are its formulas; a general form has none."""

    def __init__(
        self, form: ufl.Form, state: dolfinx.fem.Function, terms: list[Datum], guess: Floats | None
    ) -> None:
        self.terms, self.guess, self._state = terms, guess, state
        self.key = terms[0].key if terms else "F"
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, state))
        self._value, self._jacobian = forms.assembler(form), forms.matrix_assembler(derivative)

    def value(self, y: Floats) -> Floats:
        self._set(y)
        return self._value()

    def jacobian(self, y: Floats) -> PETSc.Mat:
        self._set(y)
        return self._jacobian()

    def _set(self, y: Floats) -> None:
        self._state.x.array[: len(y)] = y
        self._state.x.scatter_forward()
