"""Solves a convex problem with constraints to a given gap, or finds that it has no solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Constraints
from femdca._model.seams import Model
from femdca._parallel import count
from femdca._penalties.convex import PiecewiseCost, fenchel_gap
from femdca._solvers.interior import InteriorPoint, InteriorStep, WarmStart
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.monitor import Stall

_PATIENCE = 12  # steps in which neither the gap nor the violation is halved
_PRICES = 1e7, 1e14  # of a violation, against the cost
_MOST_CUTS = 100, 2_000  # where interior points can factorise, and where not
_CUTS_A_PEAK = 20
_MOST_BYTES = 2e9  # of the cuts
_KEPT = 1e-2  # of the violation that a result may have


@dataclass(frozen=True)
class Reached:
    iterate: Iterate
    value: float  # less J(0)
    slack: float  # the duality gap
    breach: float
    steps: int
    barrier: float = 1.0


@dataclass(frozen=True)
class ConstrainedConvex:
    model: Model
    cost: PiecewiseCost
    constraints: Constraints
    cancelled: Callable[[], bool]

    def solve(
        self,
        shortfall: Callable[[float, float], float],
        halts: Callable[[Reached], bool],
        warm: WarmStart | None = None,
    ) -> tuple[Reached, Iterate]:
        """The best step, and its control with exact zeros.

        It goes on until `shortfall` of the value and the slack is at most 1, or `halts`.
        """
        if found := self._by_lumps(shortfall, halts) if self.suits_lumps and not warm else None:
            return found, found.iterate
        best: tuple[tuple[float, float], Reached, InteriorStep] | None = None
        stall = Stall(0.5)
        method = InteriorPoint(self.model, self.cost, self.constraints, self.cancelled)
        for number, step in enumerate(method.steps(warm)):
            reached = replace(self._measured(step.iterate, number), barrier=step.barrier)
            merit = max(reached.breach, _KEPT), shortfall(reached.value, reached.slack)
            if best is None or merit <= best[0] or merit[0] == _KEPT < best[0][0]:
                best = merit, reached, step
            violation = self.constraints.worst_violation(step.iterate.control, step.iterate.state)
            measures = (violation, np.inf) if merit[0] > 1 else (np.inf, reached.slack)
            idle = stall.idle(number, *measures, is_moving=step.is_shrinking)
            if halts(reached) or idle >= _PATIENCE:
                break
            if merit[0] == _KEPT and merit[1] <= 1:
                # Near a tie, snapping costs more than the gap, and further steps settle the tie.
                snapped = self._snapped(step)
                after = self._measured(
                    replace(step.iterate, control=snapped.control, state=snapped.state), 0
                )
                is_harmless = after.breach <= 0.1 and shortfall(after.value, after.slack) <= 10
                if is_harmless or merit[1] < 1e-5:
                    return reached, snapped
        assert best is not None
        _, reached, step = best
        snapped = self._snapped(step)
        if self.constraints.breach(snapped.control, snapped.state) > max(1.0, reached.breach):
            snapped = evaluate(self.model, step.iterate.control, step.iterate)
        return replace(reached, steps=number), snapped

    @property
    def suits_lumps(self) -> bool:
        """Whether it is a linear programme with rows."""
        model, rows, cost = self.model, self.constraints.rows, self.cost
        if rows is None or count(model.comm, model.observed) or not rows.is_linear:
            return False
        caps = (np.abs(end) + 0 * model.nodes.weights for end in (cost.upper, cost.lower))
        curved = [
            np.isinf(cap)
            | (cost.derivatives(sign, np.minimum(cap, 1e100) + (cap == 0))[1] * cap != 0)
            for sign, cap in zip((1.0, -1.0), caps, strict=True)
        ]
        return not count(model.comm, curved)

    def _by_lumps(
        self, shortfall: Callable[[float, float], float], halts: Callable[[Reached], bool]
    ) -> Reached | None:
        """None where too many rows bind, or the limits cannot be met."""
        # SciPy and HiGHS take half a second to load.
        from femdca._solvers.lumped_programme import lumped_steps

        model, best, stall = self.model, None, Stall(0.5)
        values = model.comm.allreduce(len(model.nodes.weights))
        peaks = len(self.constraints.rows.terms.of_peak) if self.constraints.rows else 0
        most = _MOST_CUTS[model.levels.coupled is None] + _CUTS_A_PEAK * peaks
        most = int(min(most, _MOST_BYTES / (8 * values)))
        for number, iterate in enumerate(lumped_steps(model, self.cost, self.constraints, most), 1):
            reached = self._measured(iterate, number)
            merit = max(reached.breach, _KEPT), shortfall(reached.value, reached.slack)
            best = min(best or (merit, reached), (merit, reached), key=lambda each: each[0])
            if halts(reached) or best[0] <= (_KEPT, 1):
                return best[1]
            if stall.idle(number, *merit) >= 2 * _PATIENCE:
                break
        return best[1] if best and best[0] <= (_KEPT, 30) else None

    def _snapped(self, step: InteriorStep) -> Iterate:
        return evaluate(self.model, self._with_total(step.snapped), step.iterate)

    def least_violation(self) -> tuple[Iterate, float]:
        """The control that breaks the limits least, and a violation that every control has."""
        for price in _PRICES:
            method = InteriorPoint(
                self.model, self.cost, self.constraints, self.cancelled, yielding=price
            )
            for step in method.steps():
                if step.uncertainty <= 1e-8 * abs(step.widening) or self.cancelled():
                    break
            iterate, proved = self._snapped(step), self._unavoidable(step.iterate)
            violation = self.constraints.worst_violation(iterate.control, iterate.state)
            is_kept = self.constraints.breach(iterate.control, iterate.state) <= 1
            if is_kept or proved >= 0.99 * violation or self.cancelled():
                break
        return iterate, min(proved, violation)

    def _unavoidable(self, iterate: Iterate) -> float:
        """Farkas: no control makes the mean violation, weighted by the multipliers, any smaller."""
        multipliers, equation, nodes = iterate.multipliers, self.model.equation, self.model.nodes
        assert multipliers is not None
        phi = equation.gradient(equation.adjoint(multipliers.load)) + multipliers.pull
        terms = np.abs(equation.gradient(equation.adjoint(np.abs(multipliers.load))))
        terms += np.abs(multipliers.pull)
        best = np.where(phi > 0, self.cost.lower, self.cost.upper)
        # Where the terms of φ cancel, what is left is error and must not meet an infinite bound.
        best = np.where(np.isinf(best) & (np.abs(phi) <= 1e-5 * terms), iterate.control, best)
        least = nodes.integral(phi * best) - self.constraints.slack(
            multipliers, 0 * phi, 0 * multipliers.state
        )
        return least / (self.constraints.price(multipliers) or np.inf)

    def _measured(self, iterate: Iterate, steps: int) -> Reached:
        model, u, z = self.model, iterate.control, iterate.state
        density = self.cost.density(u)
        assert iterate.multipliers is not None
        slack = model.nodes.integral(fenchel_gap(self.cost, iterate.phi, u, density))
        slack += model.norm(z - iterate.dual) ** 2 / 2
        slack += abs(self.constraints.slack(iterate.multipliers, u, z))
        value = model.fit_change(z) + model.nodes.integral(density) + self.constraints.aim(u, z)
        return Reached(iterate, value, slack, self.constraints.breach(u, z), steps)

    def _with_total(self, u: Floats) -> Floats:
        """Make up for what snapping did to the total, with the nodes that have room to move."""
        nodes = self.model.nodes
        missing = self.constraints.missing(nodes.integral(u))
        room = np.minimum(np.abs(u), np.minimum(self.cost.upper - u, u - self.cost.lower))
        if nodes.integral(room) < abs(missing):
            room = np.abs(u) * (u * missing < 0)
        return u + room * np.clip(missing / (nodes.integral(room) or np.inf), -1, 1)
