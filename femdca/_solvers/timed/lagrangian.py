"""The smooth part of the cost: the fit and, with constraints, their augmented Lagrangian."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._model.constraints import Multipliers
from femdca._model.rows import Reading
from femdca._parallel import count, total
from femdca._solvers.timed.objective import TimedObjective
from femdca._solvers.timed.row_step import RowStep, row_step

_FIRST_STIFFNESS = 30  # times the cost, for a violation as large as the state
_STIFFENING = 3  # where new multipliers have not halved the violation
_MOST_STIFFENING = 1e9
_MOST_SHARPENING = 1e3  # for an objective, whose multipliers settle slowly while the charge is soft


@dataclass(frozen=True)
class Point:
    """What a state and an adjoint tell of a control. The arrays have a row for each slot."""

    control: Floats
    phi: Floats
    fit: float  # with the rows' objective, less their values at zero
    dual: float  # the lower bound, before the penalty's conjugate at −φ is taken off
    charge: float = 0.0  # for the constraints
    breach: float = 0.0
    multipliers: Multipliers | None = None  # which φ includes
    unsettled: float = 0.0  # what those multipliers would add to the Lagrangian
    violation: float = 0.0


class Lagrangian:
    def __init__(self, objective: TimedObjective, multipliers: Multipliers | None = None) -> None:
        self.objective, self.multipliers = objective, multipliers
        # Of the limits, the total and the rows; each is set when it is first broken.
        self.stiffness, self.raised, self._breach = [0.0, 0.0, 0.0], 1.0, math.inf
        self._unsettled = math.inf

    @property
    def is_hopeless(self) -> bool:
        return self.raised >= _MOST_STIFFENING

    def at(self, u: Floats) -> Point:
        """A control that has no state has an infinite fit."""
        model, comm = self.objective.model, self.objective.model.comm
        if (found := self.objective.linearised(u)) is None:
            return Point(u, np.empty(0), math.inf, -math.inf)
        z, equation = found
        del found
        load = model.fit.curvature(z)
        square = total(comm, z @ load)
        fit = total(comm, z @ model.fit.slope) + square / 2
        load += model.fit.slope
        multipliers, (charge, paid, unsettled, breach, violation) = None, [0.0] * 5
        if (limits := self.objective.constraints) is not None:
            multipliers, charge, paid, unsettled = self._priced(u, z, fit)
            if limits.rows is not None:
                reading = limits.rows.at(u, z)
                step = self._priced_rows(reading, self._cost_scale(u, fit))
                aim, multipliers = (
                    reading.aim - limits.rows.aim_at_zero,
                    replace(multipliers, rows=step.multipliers),
                )
                fit, charge, unsettled = (
                    fit + aim,
                    charge + step.value - reading.aim,
                    unsettled + step.unsettled,
                )
                paid -= step.multipliers.minorant.constant
            breach = limits.breach(u.ravel(), z)
            violation = limits.worst_violation(u, z) if breach > 1 else 0.0
            load += multipliers.load
        pulled = total(comm, z @ load)
        del z
        adjoint, hidden = equation.adjoint(load), 0.0
        if not equation.is_exact:
            hidden = model.fit.distance(equation.adjoint_residual(load, adjoint))
        del load
        phi = equation.gradient(adjoint).reshape(u.shape)
        dual = -((max(square, 0.0) ** 0.5 + hidden) ** 2) / 2 - paid
        if self.objective.nonlinear_map is not None:
            # The bound is the tangent's, which does not pass through zero.
            dual += pulled - total(comm, np.einsum("ij,ij->j", phi, u) @ model.nodes.weights)
        if multipliers is not None:
            phi += np.reshape(multipliers.pull, u.shape if multipliers.rows else ())
        return Point(u, phi, fit, dual, charge, breach, multipliers, unsettled, violation)

    def adopt_multipliers(self, point: Point) -> bool:
        """Say whether the charges have become stiffer too."""
        is_slow = point.breach > max(self._breach / 2, 0.3) and not self.is_hopeless
        if self.objective.has_aim and self.raised < _MOST_SHARPENING:
            is_slow |= point.unsettled > self._unsettled / 2
        self.multipliers, self._breach, self._unsettled = (
            point.multipliers,
            point.breach,
            point.unsettled,
        )
        if is_slow:
            self.stiffness = [_STIFFENING * each for each in self.stiffness]
            self.raised *= _STIFFENING
        return is_slow

    def _priced(self, u: Floats, z: Floats, fit: float) -> tuple[Multipliers, float, float, float]:
        """The next multipliers, the charge, their product with the limits, and their change."""
        limits, comm = self.objective.constraints, self.objective.model.comm
        assert limits is not None
        old, amount = (
            self.multipliers or Multipliers(np.zeros(len(z)), 0.0),
            limits.nodes.integral(u),
        )
        # The total is one more limit, of which every rank has a copy.
        kinds: tuple[tuple[Floats, Floats, Nodal, Nodal, float], ...] = (
            (z, old.state, limits.lower, limits.upper, 1.0),
            (np.array([amount]), np.array([old.total]), limits.least, limits.most, 1 / comm.size),
        )
        new, sums = [], np.zeros(3)
        for kind, (value, price, lower, upper, share) in enumerate(kinds):
            if not self.stiffness[kind]:
                excess = value - np.clip(value, lower, upper)
                if broken := share * total(comm, excess @ excess):
                    limited = value * (np.isfinite(lower) | np.isfinite(upper))
                    size = broken + share * total(comm, limited @ limited) / _FIRST_STIFFNESS
                    self.stiffness[kind] = self._cost_scale(u, fit) / size
            if not (stiffness := self.stiffness[kind]):
                new.append(np.zeros(len(value)))
                continue
            pushed = price / stiffness
            pushed += value
            nearest = np.clip(pushed, lower, upper)
            pushed -= nearest
            pushed *= stiffness
            new.append(pushed)
            paid, change = pushed @ nearest, np.subtract(pushed, price, out=nearest)
            charge = (pushed @ pushed - price @ price) / (2 * stiffness)
            sums += share * np.array([charge, paid, change @ change / (2 * stiffness)])
        charge, paid, unsettled = comm.allreduce(sums).tolist()
        return Multipliers(new[0], float(new[1][0])), charge, paid, unsettled

    def _priced_rows(self, reading: Reading, cost: float) -> RowStep:
        rows, old = reading.rows, self.multipliers and self.multipliers.rows
        if not self.stiffness[2]:
            # A violation by one unit at all rows that are broken or aimed at costs about the cost.
            loaded = count(rows.nodes.comm, (rows.peak >= 0) | (reading.values > 0))
            self.stiffness[2] = _FIRST_STIFFNESS * cost / max(loaded, 3)
        each = old.each if old and old.each is not None else np.zeros(len(rows.limit))
        return row_step(reading, each, self.stiffness[2] / rows.units[rows.label] ** 2)

    def _cost_scale(self, u: Floats, fit: float) -> float:
        objective = self.objective
        rows = objective.constraints and objective.constraints.rows
        least = rows.aim_unit if rows and rows.has_aim else 1e-3 * objective.cost_at_zero
        return max(abs(fit), objective.control_cost(u), least) or 1.0
