"""Proximal quasi-Newton steps: each takes one state and one adjoint.

A step minimises φ·s + ½|Φs|² + ε/2 ‖s‖² + cost(u + s), by Newton's method on the few coordinates
c = Φs. The weight ε stands in for the curvature that Φ lacks.
"""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import total
from femdca._solvers.projected_newton import next_length
from femdca._solvers.timed.curvature import ENTRIES, Curvature, Derivative
from femdca._solvers.timed.lagrangian import Lagrangian, Point
from femdca._solvers.timed.objective import CostAt

_NEWTON_STEPS = 10
_EASY = 4  # Newton steps; after more, a smaller ε would cost more than it gains
_TRIALS = 25
_SHRINK = 1.5, 8  # of ε after a good step: the least and the most
_SMALLEST_PROXIMAL = 1e-13  # times ‖S‖²
_HARD = 40  # steps, after which the rows get more memory
_MOST_ENTRIES = 2.5e8
_WEAKER = 0.5, 0.2, 0.05, 0.0  # shares of a start that has no state


@dataclass(frozen=True)
class _Trial:
    """Of the step s that answers some coordinates."""

    sums: Floats  # its integrals, on the level of Φ
    square: float
    cost: float
    value: float  # of the model, with cΦs in place of ½|Φs|²
    derivative: Derivative


type _Dual = tuple[Floats, Floats, _Trial]  # coordinates, their effect on φ, and its answer


class Descent:
    def __init__(
        self, lagrangian: Lagrangian, curvature: Curvature, u: Floats, proximal: float
    ) -> None:
        self.lagrangian, self.curvature, self.proximal = lagrangian, curvature, proximal
        self._objective, self._comm = lagrangian.objective, curvature.grouping.nodes.comm
        self.point, self.steps = lagrangian.at(u), 0
        for share in _WEAKER:
            self.point = self.point if self.point.fit < np.inf else lagrangian.at(share * u)
        self.cost = np.inf  # the convex cost of the point, once a step has led to it
        self.saved = np.inf  # at least, by the last step that was taken
        self._coordinates, self._failures = np.empty(0), 0

    def step(self, cost_at: CostAt) -> bool:
        """Say whether the point has moved; if not, Φ has learnt why."""
        self._make_room()
        here, u = self.point, np.empty(self.point.control.shape)
        coordinates, seen, trial, effort = self._solved(cost_at, u)
        self.steps += 1
        if not trial.square:
            self.cost, self.saved = trial.cost, 0.0
            return True
        stiffness, there = list(self.lagrangian.stiffness), self.lagrangian.at(u)
        if there.fit == np.inf:
            self.proximal = 10 * max(self.proximal, 1e-3 * self._objective.gain)
            return False
        _, change, slope, curvature, _ = self._compared(there)
        rest = (there.fit - here.fit) + (there.charge - here.charge) - slope
        # In a short step the difference of the values is lost in rounding.
        rest = rest if abs(curvature) > 1e-7 * (abs(here.fit) + abs(here.charge)) else curvature / 2
        saved = float(coordinates @ seen) + self.proximal * trial.square - rest
        is_taken = saved > 0.1 * self.proximal * trial.square
        is_kept = self.curvature.learn(trial.sums, change, curvature)
        self._coordinates = coordinates if is_kept and not is_taken else np.empty(0)
        self._adapt(max(curvature - float(seen @ seen), 0.0) / trial.square, is_taken, effort)
        if is_taken:
            self.point, self.cost, self.saved = there, trial.cost, saved
        elif stiffness != self.lagrangian.stiffness:
            self.point = self.lagrangian.at(here.control)
        return is_taken

    def probe(self, u: Floats) -> tuple[float, float]:
        """Learn from another control. Give its fit, and the curvature that was lacking."""
        there = self.lagrangian.at(u)
        if there.fit == np.inf:
            return np.inf, 0.0
        sums, change, _, curvature, square = self._compared(there)
        seen = self.curvature.coordinates(sums)
        self.curvature.learn(sums, change, curvature)
        return there.fit, max(curvature - float(seen @ seen), 0.0) / (square or 1.0)

    def settle_multipliers(self) -> bool:
        """Move the multipliers once the control has come to rest; say if they got stiffer."""
        if self.point.multipliers is None or self.saved > 0.02 * self.point.unsettled:
            return False
        is_stiffer = self.lagrangian.adopt_multipliers(self.point)
        self.point, self.saved = self.lagrangian.at(self.point.control), np.inf
        return is_stiffer

    def _compared(self, there: Point) -> tuple[Floats, Floats, float, float, float]:
        """The integrals of the step s and of the change y in φ; then φ·s, y·s and ‖s‖²."""
        here, grouping, products = self.point, self.curvature.grouping, np.zeros(3)
        sums, changes = np.zeros((2, *grouping.shape))
        for places, _, weights in self._objective.parts():
            step, phi = there.control[:, places] - here.control[:, places], here.phi[:, places]
            change = there.phi[:, places] - phi
            grouping.add(sums, step, places)
            grouping.add(changes, change, places)
            products += [weights @ np.einsum("ij,ij->j", step, v) for v in (phi, change, step)]
        slope, curvature, square = self._comm.allreduce(products).tolist()
        return sums, changes, slope, curvature, square

    def _adapt(self, unseen: float, is_taken: bool, effort: int) -> None:
        self._failures = 0 if is_taken else self._failures + 1
        if effort > _NEWTON_STEPS:
            self.proximal *= 3
        elif is_taken and effort > _EASY:
            return
        elif is_taken and unseen <= self.proximal:
            self.proximal = min(max(unseen, self.proximal / _SHRINK[1]), self.proximal / _SHRINK[0])
        elif self._failures > 1 or self.curvature.grouping.is_coarse:
            self.proximal = max(min(unseen, 2**self._failures * self.proximal), 1.5 * self.proximal)
        self.proximal = max(self.proximal, _SMALLEST_PROXIMAL * self._objective.gain)

    def _make_room(self) -> None:
        entries = min(self._objective.spare_bytes / 16, _MOST_ENTRIES)
        if self.steps == _HARD and self.curvature.entries == ENTRIES < entries / 2:
            self.curvature, self._coordinates = self.curvature.at_home(entries), np.empty(0)

    def _solved(self, cost_at: CostAt, u: Floats) -> tuple[Floats, Floats, _Trial, int]:
        """Fill in `u`. Give c, Φs, the step, and the Newton steps that it takes."""
        model = self.curvature
        c = np.append(self._coordinates, np.zeros(model.size - len(self._coordinates)))
        effect = model.effect(c)
        trial = self._tried(cost_at, effect, u)
        for number in range(_NEWTON_STEPS + 1):
            seen = model.coordinates(trial.sums)
            slope = seen - c
            is_solved = slope @ slope <= 0.1 * self.proximal * trial.square + 1e-4 * (c @ c)
            if is_solved or number == _NEWTON_STEPS:
                break
            direction = model.solve(trial.derivative, slope)
            c, effect, trial = self._searched(cost_at, u, (c, effect, trial), direction, slope)
        return c, seen, trial, number + (not is_solved)

    def _searched(
        self, cost_at: CostAt, u: Floats, start: _Dual, direction: Floats, slope: Floats
    ) -> _Dual:
        """A point along the direction at which the model's concave dual is well above the start."""
        c, effect, trial = start
        along, ascent = self.curvature.effect(direction), float(slope @ direction)
        before, length = trial.value - float(c @ c) / 2, 1.0
        low, high = (0.0, ascent), (1.0, 0.0)
        for _ in range(_TRIALS):
            moved, its_effect = c + length * direction, effect + length * along
            trial = self._tried(cost_at, its_effect, u)
            rate = total(self._comm, np.vdot(trial.sums, along)) - float(moved @ direction)
            if rate >= 0:
                is_good, low = length == 1 or rate <= 0.5 * ascent, (length, rate)
            else:
                risen = trial.value - float(moved @ moved) / 2 - before
                is_good = rate > -0.02 * ascent or (
                    rate > -ascent and risen >= 1e-3 * length * ascent
                )
                high = length, rate
            if is_good or not ascent > 0:
                break
            length = next_length(low, high, length)
        return moved, its_effect, trial

    def _tried(self, cost_at: CostAt, effect: Floats, u: Floats) -> _Trial:
        point, grouping, proximal = self.point, self.curvature.grouping, self.proximal
        sums, derivative = np.zeros(grouping.shape), Derivative(np.zeros(grouping.shape))
        totals = np.zeros(3)
        for places, cost, weights in self._objective.parts():
            here = np.ascontiguousarray(point.control[:, places])
            phi = point.phi[:, places] + grouping.spread(effect, places)
            convex = cost_at(cost, here)
            prox = convex.prox(phi - proximal * here, proximal)
            assert not callable(prox.derivative)
            density = convex.density(prox.control) if prox.density is None else prox.density
            u[:, places], step = prox.control, prox.control - here
            grouping.add(sums, step, places)
            grouping.add(derivative.diagonal, prox.derivative, places)
            if prox.couplings is not None and len(coupled := prox.couplings[0]):
                columns = grouping.in_time(prox.couplings[1]) * np.sqrt(weights[coupled])
                derivative.couplings.append((grouping.places[places][coupled], columns))
            square, slope = (np.einsum("ij,ij->j", each, step) for each in (step, phi))
            totals += [weights @ term for term in (square, density.sum(axis=0), slope)]
        square, cost, slope = self._comm.allreduce(totals).tolist()
        return _Trial(sums, square, cost, slope + cost + proximal / 2 * square, derivative)
