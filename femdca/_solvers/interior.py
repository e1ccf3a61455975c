"""A primal-dual interior-point method for a convex cost, with limits on the state and the total.

The control is split into its positive and its negative part, on each of which the cost is smooth.
Every inequality is a pair of a slack and a multiplier, and Mehrotra's steps drive their products
to zero together. The number of steps hardly depends on α, on the mesh or on the limits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._model.constraints import Constraints, Multipliers
from femdca._model.seams import Model
from femdca._parallel import largest, smallest, total
from femdca._penalties.convex import PiecewiseCost
from femdca._solvers.interior_system import Change, InteriorSystem
from femdca._solvers.iterate import Iterate

_MAX_STEPS = 120
_TO_BOUNDARY = 0.995
_CORRECTORS = 2
_BACK, _WARMEST = 3, 1e-5  # a warm start's barrier: times the one that it left, and the least
_FLATTEST = 1e-8  # the least curvature that steps assume, which keeps rounding errors in check


class WarmStart(NamedTuple):
    """From an earlier step. Near the central path, its control tells of its multipliers too."""

    control: Floats
    barrier: float


@dataclass(frozen=True)
class InteriorStep:
    iterate: Iterate
    snapped: Floats  # the control with the exact zeros and bounds that it tends to
    widening: float  # by which the limits have yielded
    uncertainty: float  # of that
    is_shrinking: bool  # whether the last step was a long one
    barrier: float  # the mean product, as a share of a cold start's


@dataclass(frozen=True)
class _Direction:
    change: Change
    slacks: Floats
    multipliers: Floats
    nu: float
    widening: float


class InteriorPoint:
    """With `yielding`, the limits on the state widen by t, priced at that many times the cost."""

    def __init__(
        self,
        model: Model,
        cost: PiecewiseCost,
        constraints: Constraints,
        cancelled: Callable[[], bool],
        *,
        yielding: float = 0.0,
    ) -> None:
        self._model, self._cost, self._constraints = model, cost, constraints
        self._cancelled, self._yielding, self._comm = cancelled, yielding, model.comm
        weights, self._is_fixed = model.nodes.weights, constraints.least == constraints.most
        sides = np.concatenate([cost.upper + 0 * weights, 0 * weights - cost.lower])
        parts = np.flatnonzero(sides > 0)
        self._node, self._sign = parts % max(len(weights), 1), 1.0 - 2 * (parts >= len(weights))
        self._cap, self._weight = sides[parts], weights[self._node]
        self._capped = np.flatnonzero(np.isfinite(self._cap))
        # The total counts as one more entry of the state, which rank 0 owns.
        has_range = self._comm.rank == 0 and not self._is_fixed
        ends = (constraints.most, -constraints.least) if has_range else (np.inf, np.inf)
        limits = np.concatenate([constraints.upper, ends[:1], -constraints.lower, ends[1:]])
        rows, self._size = np.flatnonzero(np.isfinite(limits)), len(limits) // 2
        self._entry, self._side = rows % self._size, 1.0 - 2 * (rows >= self._size)
        self._limit, self._yields = (
            limits[rows],
            bool(yielding) * (self._entry < self._size - 1) * 1.0,
        )
        self._splits = np.cumsum([len(parts), len(self._capped)])
        self._pairs = self._comm.allreduce(len(parts) + len(self._capped) + len(rows))
        self._flattest = 0.0
        self._has_total = np.isfinite([constraints.least, constraints.most]).any()

    def steps(self, warm: WarmStart | None = None) -> Iterator[InteriorStep]:
        """Yield iterates until rounding errors stop them; the caller decides when they will do."""
        model, equation = self._model, self._model.equation
        slacks, multipliers, z, widening = self._start()
        first = total(self._comm, slacks @ multipliers)
        if warm is not None:
            slacks, multipliers, z = self._blended(warm, slacks, multipliers)
        state, adjoint, fixed_nu = z, np.zeros_like(z), 0.0
        snapped, length = self._control(slacks), 1.0
        price = total(self._comm, self._yields @ self._split(multipliers)[2]) or 1.0
        for _ in range(_MAX_STEPS):
            u, load = self._control(slacks), self._spread(self._split(multipliers)[2] * self._side)
            lagrange = Multipliers(load[:-1], fixed_nu + total(self._comm, load[-1]))
            state = equation.state(u, state)
            z = np.where(model.fit.diagonal + np.abs(lagrange.state) > 0, z, state)
            adjoint = equation.adjoint(model.load(z) + lagrange.state, adjoint)
            iterate = Iterate(
                u, state, z, adjoint, equation.gradient(adjoint) + lagrange.total, lagrange
            )
            gap = total(self._comm, slacks @ multipliers)
            barrier = gap / (first or 1.0)
            is_shrinking = length > 0.3 and barrier > 1e-9
            yield InteriorStep(iterate, snapped, widening, gap / price, is_shrinking, barrier)

            if not 0 < gap < np.inf:
                return
            towards = self._linearised(iterate, slacks, multipliers, (widening, price), 1e-4 * gap)
            affine = towards(np.zeros_like(slacks))
            length = self._longest(slacks, multipliers, affine)
            reached = (slacks + length * affine.slacks) @ (
                multipliers + length * affine.multipliers
            )
            centring = max(total(self._comm, reached) / gap, 1e-2) ** 3 * gap / self._pairs
            aim = centring - length * affine.slacks * affine.multipliers
            step = self._centred(towards, aim, centring, slacks, multipliers)
            length = _TO_BOUNDARY * self._longest(slacks, multipliers, step)
            if not length > 1e-8:
                return
            # Of each pair, the one that falls faster is the one that ends at zero.
            ending = affine.slacks / slacks < affine.multipliers / multipliers
            slacks = slacks + length * step.slacks
            multipliers = multipliers + length * step.multipliers
            z, widening = z + length * step.change.state, widening + length * step.widening
            fixed_nu += length * step.nu * self._is_fixed
            snapped = self._snapped(slacks, ending)

    def _start(self) -> tuple[Floats, Floats, Floats, float]:
        """Parts that can move the state about as far as it has to go, and equal products."""
        model, comm, limits = self._model, self._comm, self._constraints
        ones, measure = np.ones_like(model.nodes.weights), total(comm, model.nodes.weights)
        descent = model.equation.gradient(model.adjoint_at_zero)
        unit, pulled = (model.equation.state(u, None, 1e-3) for u in (ones, descent))
        best_step = model.nodes.norm(descent) ** 2 / (model.inner(pulled, pulled) or np.inf)
        reach = largest(comm, np.abs(unit)) or 1.0
        size = max(
            best_step * largest(comm, np.abs(descent)),
            limits.violation(0 * unit) / reach,
            abs(limits.missing(0.0)) / measure,
        )
        parts = np.minimum(self._cap / 2, size or limits.unit / reach or 1.0)
        u = self._control(parts)
        z, margin = model.equation.state(u), reach * (largest(comm, parts) if self._pairs else 1.0)
        margin = max(margin, limits.violation(z))
        room = self._limit - self._side * self._observed(u, z)
        widening = 2 * margin * bool(self._yielding)
        margins = np.where(self._entry < self._size - 1, margin, total(comm, self._weight @ parts))
        room = np.maximum(room + widening * self._yields, margins)
        slacks = np.concatenate([parts, (self._cap - parts)[self._capped], room])
        phi = model.equation.gradient(model.adjoint(z, model.adjoint_at_zero, 1e-3))
        forces = np.abs(phi[self._node]) + self._derivatives(parts)[0]
        scale = total(comm, (self._weight * forces) @ parts) or margin
        self._flattest = _FLATTEST * scale / (total(comm, self._weight @ parts**2) or 1.0)
        scale *= self._yielding or 1
        return slacks, 10 * scale / max(self._pairs, 1) / slacks, z, widening

    def _blended(
        self, warm: WarmStart, slacks: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """With a share of the cold start, after Skajaa, Andersen and Ye (2013)."""
        share, cold = min(max(_BACK * warm.barrier, _WARMEST), 1.0), self._split(slacks)
        parts = np.clip(self._sign * warm.control[self._node], 0.0, self._cap)
        u = self._control(parts := parts + share * (cold[0] - parts))
        z = self._model.equation.state(u)
        room = np.maximum(self._limit - self._side * self._observed(u, z), share * cold[2])
        blended = np.concatenate([parts, (self._cap - parts)[self._capped], room])
        return blended, share * slacks * multipliers / blended, z

    def _linearised(
        self,
        iterate: Iterate,
        slacks: Floats,
        multipliers: Floats,
        t: tuple[float, float],
        enough: float,
    ) -> Callable[[Floats], _Direction]:
        """The Newton direction as a function of the products that it aims at.

        `t` holds the widening and its price.
        """
        nodes, comm, capped = self._model.nodes, self._comm, self._capped
        u, z, weight, sign, side = (
            iterate.control,
            iterate.dual,
            self._weight,
            self._sign,
            self._side,
        )
        parts, _, room = self._split(slacks)
        low, high, limit = self._split(multipliers / slacks)
        slope, curvature = self._derivatives(parts)
        stiffness = weight * np.maximum(curvature, self._flattest) + low
        stiffness[capped] += high
        derivative = np.bincount(self._node, weight / stiffness, len(u))
        stiffening = self._spread(limit)
        system = InteriorSystem(self._model, derivative, stiffening[:-1], self._cancelled)
        broken = self._limit - side * self._observed(u, z) + self._yields * t[0] - room
        no_u, no_z, total_stiffness = 0 * u, 0 * z, total(comm, stiffening[-1])
        # ν and t enter as two more columns, and are found from two more equations.
        columns = {}
        if self._has_total:
            columns["nu"] = system.solve(no_u, no_z, no_z, np.inf, 1.0)
        if self._yielding:
            pull = -self._spread(side * limit * self._yields)[:-1]
            columns["widening"] = system.solve(no_u, pull, no_z, np.inf, 0.0)

        def towards(products: Floats) -> _Direction:
            to_low, to_high, to_limit = self._split(products / slacks)
            force = to_low - weight * (slope + sign * iterate.phi[self._node])
            force[capped] -= to_high
            rho = np.bincount(self._node, sign * force / stiffness, len(u))
            price = to_limit - self._split(multipliers)[2] - limit * broken
            eta = self._spread(side * price)

            def rows(change: Change, rho: Floats, dt: float) -> Floats:
                """How the slacks of the limits change, apart from what is broken."""
                du = rho - derivative * change.phi
                return self._yields * dt - side * self._observed(du, change.state)

            def equations(change: Change, rho: Floats, nu: float, dt: float) -> dict[str, float]:
                amount = nodes.integral(rho - derivative * change.phi)
                return {
                    "nu": amount - (nu / total_stiffness if total_stiffness else 0.0),
                    "widening": -total(comm, (self._yields * limit) @ rows(change, rho, dt)),
                }

            change, found = system.solve(rho, eta[:-1], iterate.state - z, enough, 0.0), {}
            if columns:
                paid = self._yields @ (self._split(multipliers)[2] + price)
                goals = {"nu": -total(comm, eta[-1]) / (total_stiffness or 1.0)}
                goals["widening"] = t[1] - total(comm, paid)
                if self._is_fixed:
                    goals["nu"] = self._constraints.least - nodes.integral(u)
                now = equations(change, rho, 0.0, 0.0)
                effects = [equations(c, no_u, k == "nu", k != "nu") for k, c in columns.items()]
                matrix = np.array([[effect[name] for effect in effects] for name in columns])
                amounts = _solved(matrix, np.array([goals[name] - now[name] for name in columns]))
                found = dict(zip(columns, amounts.tolist(), strict=True))
                for name, column in columns.items():
                    change = change.plus(found[name], column)
            dparts = (force - weight * sign * change.phi[self._node]) / stiffness
            droom = broken + rows(change, rho, found.get("widening", 0.0))
            if total_stiffness:
                # ∫du has lost digits that ν has kept.
                amount = found["nu"] / total_stiffness + goals["nu"]
                droom = np.where(self._entry == self._size - 1, broken - side * amount, droom)
            dslacks = np.concatenate([dparts, -dparts[capped], droom])
            dmultipliers = (products - multipliers * dslacks) / slacks - multipliers
            return _Direction(
                change, dslacks, dmultipliers, found.get("nu", 0.0), found.get("widening", 0.0)
            )

        return towards

    def _centred(
        self,
        towards: Callable[[Floats], _Direction],
        aim: Floats,
        mean: float,
        slacks: Floats,
        multipliers: Floats,
    ) -> _Direction:
        """Gondzio's correctors: aim anew at the few products that keep the step short."""
        step = towards(aim)
        length = self._longest(slacks, multipliers, step)
        for _ in range(_CORRECTORS):
            if length > 0.9:
                break
            wished = min(1.5 * length + 0.2, 1.0)
            products = (slacks + wished * step.slacks) * (multipliers + wished * step.multipliers)
            nudge = np.maximum(np.clip(products, mean / 10, 10 * mean) - products, -10 * mean)
            other = towards(aim := aim + nudge / wished)
            if not (longer := self._longest(slacks, multipliers, other)) > 1.02 * length:
                break
            step, length = other, longer
        return step

    def _longest(self, slacks: Floats, multipliers: Floats, step: _Direction) -> float:
        rates = np.concatenate([step.slacks / slacks, step.multipliers / multipliers])
        if largest(self._comm, ~np.isfinite(rates)) > 0:
            return 0.0
        return 1 / max(1.0, -smallest(self._comm, rates))

    def _derivatives(self, parts: Floats) -> tuple[Floats, Floats]:
        """The cost's slope and curvature in each part."""
        slope, curvature = np.empty_like(parts), np.empty_like(parts)
        for sign in (1.0, -1.0):
            mine, size = self._sign == sign, np.ones_like(self._model.nodes.weights)
            size[self._node[mine]] = parts[mine]
            first, second = self._cost.derivatives(sign, size)
            slope[mine], curvature[mine] = first[self._node[mine]], second[self._node[mine]]
        return slope, curvature

    def _snapped(self, slacks: Floats, ending: Mask) -> Floats:
        off, full, _ = self._split(ending)
        parts, at_cap = np.where(off, 0.0, slacks[: len(off)]), self._capped[full]
        at_cap = at_cap[parts[at_cap] > self._cap[at_cap] / 2]
        parts[at_cap] = self._cap[at_cap]
        return self._control(parts)

    def _control(self, slacks: Floats) -> Floats:
        parts = np.minimum(slacks[: len(self._node)], self._cap)
        return np.bincount(self._node, self._sign * parts, len(self._model.nodes.weights)) + 0.0

    def _split[T: np.ndarray](self, values: T) -> list[T]:
        """Those of the parts' zeros, of their caps, and of the limits."""
        return np.split(values, self._splits)

    def _observed(self, u: Floats, z: Floats) -> Floats:
        return np.append(z, self._model.nodes.integral(u))[self._entry]

    def _spread(self, values: Floats) -> Floats:
        return np.bincount(self._entry, values, self._size) + 0.0


def _solved(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)
