"""Solves K y + N(y) = f + load on the free nodes, and linearises it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from femdca._arrays import Floats
from femdca._assembly.states import States
from femdca._assembly.system import StateSystem
from femdca._errors import InputError, SolverError
from femdca._linalg.matrix import Matrix, add, submatrix
from femdca._linalg.roots import ROUNDING, Newton, NoRoot
from femdca._linalg.solver import LinearSolver
from femdca._mesh import nodes
from femdca._model.levels import Hierarchy
from femdca._parallel import count, largest, total
from femdca._problem.steady_equation import SteadyEquation, solver_for

ACCURACY = 1e-8  # of the residual, against the load
_SINGULAR = "its Jacobian is singular"
_LEVELS = 1e-3 * 2.0 ** np.arange(40)  # constants that are tried as a first guess


class NonlinearEquation:
    """Making it solves for y₀. `solver` and `hierarchy` are those of the latest linearisation."""

    def __init__(
        self, system: StateSystem, overrides: dict[str, Any], volumes: Floats, *, many_solves: bool
    ) -> None:
        assert system.nonlinearity is not None
        self.system, self.nonlinearity, self._free = system, system.nonlinearity, system.free
        self._matrix, self._load, self._comm = (
            Matrix(system.matrix),
            system.load(),
            system.space.mesh.comm,
        )
        self._overrides, self._volumes, self._many_solves = overrides, volumes, many_solves
        self.hierarchy: Hierarchy | None = None
        self.solver: LinearSolver | None = None
        self._earlier_solves, self.origin = 0, self._first_guess()
        try:
            self.linearised(0.0)
            zero = np.zeros(self._free.sum())
            self.origin[self._free] += self.state(zero, zero, 1e-2 * ACCURACY, self.residual(zero))
            solver = self.linearised(0.0)
        except SolverError as error:
            raise self._without_a_state(error) from None
        states = States(system.space, self._free, self.origin)
        self.at_zero = SteadyEquation(states, solver, self.hierarchy)

    @property
    def solves(self) -> int:
        return self._earlier_solves + (self.solver.solves if self.solver else 0)

    def whole(self, z: Floats | float) -> Floats:
        y = self.origin.copy()
        y[self._free] += z
        return y

    def residual(self, z: Floats | float) -> Floats:
        y = self.whole(z)
        return (self._matrix @ y - self._load)[self._free] + self.system.term(y)

    def state(
        self, load: Floats, guess: Floats, accuracy: float = ACCURACY, size: Floats | None = None
    ) -> Floats:
        """Raises `NoRoot`. The accuracy is relative to `size`, which is the load by default."""
        assert self.solver is not None
        matrix = self.solver.matrix
        terms = matrix.norm_of(matrix.diagonal() * self.whole(guess)[self._free])
        goal = max(accuracy * matrix.norm_of(load if size is None else size), ROUNDING * terms)
        newton = Newton(lambda z: self.residual(z) - load, self.linearised, self.solver)
        return newton.root(guess, goal + 1e-300)

    def linearised(self, z: Floats | float) -> LinearSolver:
        slope = self.system.slope(self.whole(z))
        operator = Matrix(add(slope, submatrix(self.system.matrix, self._free, self._free)))
        if operator.maps_constants_to_zero():
            raise SolverError(_SINGULAR)
        solver, self.hierarchy = solver_for(
            operator,
            self.system,
            self._overrides,
            self._volumes,
            many_solves=self._many_solves,
            like=self.hierarchy,
        )
        self._earlier_solves, self.solver = self.solves, solver
        return solver

    def _first_guess(self) -> Floats:
        """The user's; or the mean Dirichlet value; or the constant at which the flows balance."""
        y, free = self.system.lifting(), self._free
        if self.nonlinearity.guess is not None:
            return np.where(free, self.nonlinearity.guess, y)
        if fixed := count(self._comm, ~free):
            return np.where(free, total(self._comm, y) / fixed, y)

        def excess(level: float) -> float:
            self.origin = y + level
            return total(self._comm, self.residual(0.0))

        at_zero = excess(0.0)
        for sign in (1, -1) if at_zero else ():
            # Where a term is undefined, as below an ambient, it is taken to lose nothing yet.
            before, low = -sign if np.isnan(at_zero) else at_zero, 0.0
            for high in sign * _LEVELS:
                if (now := excess(high)) * before <= 0:
                    for _ in range(8):
                        is_beyond = excess(middle := (low + high) / 2) * before <= 0
                        low, high = (low, middle) if is_beyond else (middle, high)
                    return y + high
                before, low = before if np.isnan(now) else now, high
        return y

    def _without_a_state(self, error: SolverError) -> InputError:
        cure = "give `state` values nearer to the solution"
        if self.nonlinearity.guess is None:
            cure = "add a Dirichlet or Robin part or a reaction"
        if str(error) == _SINGULAR and not count(self._comm, self.residual(0.0)):
            return InputError(
                "has no slope at the state without control, and nothing else holds that state, so "
                "the least control would move it out of all proportion. Add a reaction, a Robin "
                "part, or surroundings that are not at 0.",
                self.nonlinearity.key,
            )
        told = failure(error, self.system, self.whole)
        return InputError(
            f"no state without control was found: {told}. There may be none, as when a term "
            "releases more than can flow off. Check its sign (it stands on the left, as a loss) "
            f"and the sources, or {cure}.",
            self.nonlinearity.key,
        )


def failure(error: SolverError, system: StateSystem, whole: Callable[[Floats], Floats]) -> str:
    """How and where Newton's method has ended. `whole` makes a state of its unknowns."""
    told, comm = str(error).rstrip("."), system.space.mesh.comm
    if isinstance(error, NoRoot) and largest(comm, np.abs(error.last)) > 0:
        y = np.abs(whole(error.last))
        place = nodes.place_of_largest(system.space, y)
        told += f", where the state has reached {largest(comm, y):.4g} at {place}"
    return told + " (guard a root or a power with max(..., 0))" * ("NaN" in told)
