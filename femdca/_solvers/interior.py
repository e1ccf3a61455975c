"""A primal-dual interior-point method for a convex cost, under the constraints.

The control is split into its positive and its negative part, on each of which the cost is smooth.
Every inequality is a pair of a slack and a multiplier, and Mehrotra's steps drive their products
to zero together. The number of steps hardly depends on α, on the mesh or on the limits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._model.constraints import Constraints
from femdca._model.joined import joined
from femdca._model.rows import Reading
from femdca._model.seams import Model
from femdca._model.tangent_rows import bends, tangent_rows
from femdca._parallel import largest, smallest, total
from femdca._penalties.convex import PiecewiseCost
from femdca._solvers.inequalities import Inequalities
from femdca._solvers.interior_system import Change, InteriorSystem
from femdca._solvers.iterate import Iterate, with_adjoint

_MAX_STEPS = 120
_TO_BOUNDARY = 0.995
_CORRECTORS = 2
_CAUTIOUS = 0.5  # the least share of the gap, before it is cubed, that a step on tangents aims at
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
    t: Floats


class InteriorPoint:
    """With `yielding`, the limits widen by t₀, priced at that many times the cost."""

    def __init__(
        self,
        model: Model,
        cost: PiecewiseCost,
        constraints: Constraints,
        cancelled: Callable[[], bool],
        *,
        yielding: float = 0.0,
    ) -> None:
        self._plain, self._cost, self._constraints = model, cost, constraints
        self._cancelled, self._yielding, self._comm = cancelled, yielding, model.comm
        weights, self._is_fixed = model.nodes.weights, constraints.least == constraints.most
        sides = np.concatenate([cost.upper + 0 * weights, 0 * weights - cost.lower])
        parts = np.flatnonzero(sides > 0)
        self._node, self._sign = parts % max(len(weights), 1), 1.0 - 2 * (parts >= len(weights))
        self._cap, self._weight = sides[parts], weights[self._node]
        self._capped = np.flatnonzero(np.isfinite(self._cap))
        self._reading: Reading | None = None
        self._pose(model.nodes.zeros(), np.zeros(len(constraints.origin)))
        self._splits = np.cumsum([len(parts), len(self._capped)])
        self._pairs = self._comm.allreduce(len(parts) + len(self._capped) + len(self._rows.limit))
        self._flattest = 0.0
        self._has_total = np.isfinite([constraints.least, constraints.most]).any()

    def steps(self, warm: WarmStart | None = None) -> Iterator[InteriorStep]:
        """Yield iterates until rounding errors stop them; the caller decides when they will do."""
        slacks, multipliers, z, t = self._start()
        first = total(self._comm, slacks @ multipliers)
        if warm is not None:
            slacks, multipliers, z = self._blended(warm, slacks, multipliers, t)
        state, adjoint, fixed_nu = z, np.zeros_like(z), 0.0
        snapped, length, prices = self._control(slacks), 1.0, self._rows.prices.copy()
        prices[0] = self._rows.pulled(self._split(multipliers)[2])[0] or 1.0
        for _ in range(_MAX_STEPS):
            u, of_rows = self._control(slacks), self._split(multipliers)[2]
            state = self._model.equation.state(u, state)
            if self._reading is not None:
                state, z = self._posed_anew(
                    u, state, z, self._rows.of_rows(self._split(slacks)[2], 1.0)
                )
            model, equation, load = (
                self._model,
                self._model.equation,
                self._spread(of_rows * self._rows.side),
            )
            z = np.where(model.fit.diagonal + np.abs(load[:-1]) > 0, z, state)
            adjoint = equation.adjoint(model.load(z) + load[:-1], adjoint)
            phi = equation.gradient(adjoint) + (fixed_nu + total(self._comm, load[-1]))
            iterate, gap = (
                Iterate(u, state, z, adjoint, phi),
                total(self._comm, slacks @ multipliers),
            )
            barrier = gap / (first or 1.0)
            is_shrinking = length > 0.3 and barrier > 1e-9
            outer = self._outer(iterate, of_rows, fixed_nu)
            yield InteriorStep(outer, snapped, t[0], gap / prices[0], is_shrinking, barrier)

            if not 0 < gap < np.inf:
                return
            towards = self._linearised(iterate, slacks, multipliers, t, prices, 1e-4 * gap)
            affine = towards(np.zeros_like(slacks))
            length = self._longest(slacks, multipliers, affine)
            reached = (slacks + length * affine.slacks) @ (
                multipliers + length * affine.multipliers
            )
            least = _CAUTIOUS if self._reading else 1e-2
            centring = max(total(self._comm, reached) / gap, least) ** 3 * gap / self._pairs
            aim = centring - length * affine.slacks * affine.multipliers
            step = self._centred(towards, aim, centring, slacks, multipliers)
            length = _TO_BOUNDARY * self._longest(slacks, multipliers, step)
            if not length > 1e-8:
                return
            # Of each pair, the one that falls faster is the one that ends at zero.
            ending = affine.slacks / slacks < affine.multipliers / multipliers
            slacks = slacks + length * step.slacks
            multipliers = multipliers + length * step.multipliers
            z, t = z + length * step.change.state, t + length * step.t
            fixed_nu += length * step.nu * self._is_fixed
            snapped = self._snapped(slacks, ending)

    def _pose(self, u: Floats, z: Floats, blur: Floats | None = None) -> None:
        """With the rows' entries joined to the state, and curved rows by their tangents there."""
        limits, rows = self._constraints, self._constraints.rows
        if rows is not None and not rows.is_linear:
            self._reading = rows.at(u, z, blur)
            rows = tangent_rows(self._reading, u, z)
        self._model = self._plain if rows is None else joined(self._plain, rows)
        self._rows = Inequalities(replace(limits, rows=rows), yields=bool(self._yielding))
        self._tangents = rows

    def _posed_anew(
        self, u: Floats, state: Floats, z: Floats, blur: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The state and the dual point, with the entries of the new tangents.

        A cone's tip is rounded off by its slack, as a barrier on the cone itself would do.
        """
        own = len(self._constraints.origin)
        self._pose(u, state[:own], blur)
        assert self._tangents is not None and self._reading is not None
        state, kept = (
            np.append(state[:own], self._tangents.entries(u, state[:own])),
            own + len(self._reading.entries),
        )
        return state, np.append(z[:kept], state[kept:])

    def _outer(self, it: Iterate, of_rows: Floats, nu: float) -> Iterate:
        """Without the rows' entries, and with multipliers that give a bound."""
        own, rows = slice(len(self._constraints.origin)), self._constraints.rows
        reading = self._reading or (rows.at(it.control, it.state[own]) if rows else None)
        multipliers = self._rows.multipliers(reading, of_rows, nu)
        found = Iterate(
            it.control, it.state[own], it.dual[own], it.adjoint[own], it.phi, multipliers
        )
        return with_adjoint(self._plain, found) if rows and len(rows.terms.limit) else found

    def _start(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Parts that can move the state about as far as it has to go, and equal products."""
        model, comm, limits = self._model, self._comm, self._constraints
        ones, measure = np.ones_like(model.nodes.weights), total(comm, model.nodes.weights)
        descent = model.equation.gradient(model.adjoint_at_zero)
        unit, pulled = (model.equation.state(u, None, 1e-3) for u in (ones, descent))
        best_step = model.nodes.norm(descent) ** 2 / (model.inner(pulled, pulled) or np.inf)
        own, rows = slice(len(limits.origin)), self._rows
        reach = largest(comm, np.abs(unit[own])) or 1.0
        size = max(
            best_step * largest(comm, np.abs(descent)),
            limits.violation(0 * unit[own]) / reach,
            limits.rows.strength if limits.rows else 0.0,
            abs(limits.missing(0.0)) / measure,
        )
        parts = np.minimum(self._cap / 2, size or limits.unit / reach or 1.0)
        u = self._control(parts)
        z, margin = model.equation.state(u), reach * (largest(comm, parts) if self._pairs else 1.0)
        if self._reading is not None:
            z, _ = self._posed_anew(u, z, z)
            model, rows = self._model, self._rows
        t, margins, variation = rows.start(u, z, margin := max(margin, limits.violation(z[own])))
        margins = np.where(rows.of_total, total(comm, self._weight @ parts), margins)
        room = np.maximum(self._room(u, z, t), margins)
        slacks = np.concatenate([parts, (self._cap - parts)[self._capped], room])
        phi = model.equation.gradient(model.adjoint(z, model.adjoint_at_zero, 1e-3))
        forces = np.abs(phi[self._node]) + self._derivatives(parts)[0]
        scale = total(comm, (self._weight * forces) @ parts) + variation or margin
        self._flattest = _FLATTEST * scale / (total(comm, self._weight @ parts**2) or 1.0)
        scale *= self._yielding or 1
        return slacks, 10 * scale / max(self._pairs, 1) / slacks, z, t

    def _blended(
        self, warm: WarmStart, slacks: Floats, multipliers: Floats, t: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """With a share of the cold start, after Skajaa, Andersen and Ye (2013). It moves t."""
        share, cold = min(max(_BACK * warm.barrier, _WARMEST), 1.0), self._split(slacks)
        parts = np.clip(self._sign * warm.control[self._node], 0.0, self._cap)
        u = self._control(parts := parts + share * (cold[0] - parts))
        z = self._model.equation.state(u)
        z = z if self._reading is None else self._posed_anew(u, z, z)[0]
        t += self._rows.start(u, z, 0.0, share)[0] - t
        room = np.maximum(self._room(u, z, t), share * cold[2])
        blended = np.concatenate([parts, (self._cap - parts)[self._capped], room])
        return blended, share * slacks * multipliers / blended, z

    def _linearised(
        self,
        iterate: Iterate,
        slacks: Floats,
        multipliers: Floats,
        t: Floats,
        prices: Floats,
        enough: float,
    ) -> Callable[[Floats], _Direction]:
        """The Newton direction as a function of the products that it aims at."""
        nodes, comm, capped, rows = self._model.nodes, self._comm, self._capped, self._rows
        u, z, weight, sign, side = (
            iterate.control,
            iterate.dual,
            self._weight,
            self._sign,
            rows.side,
        )
        parts, _, room = self._split(slacks)
        low, high, limit = self._split(multipliers / slacks)
        slope, curvature = self._derivatives(parts)
        stiffness = weight * np.maximum(curvature, self._flattest) + low
        stiffness[capped] += high
        derivative = np.bincount(self._node, weight / stiffness, len(u))
        stiffening = self._spread(limit * np.abs(side))
        if self._reading is not None:
            bend = bends(
                self._reading,
                rows.of_rows(self._split(multipliers)[2], 0.0),
            )
            stiffening[: len(bend)] += bend
        system = InteriorSystem(self._model, derivative, stiffening[:-1], self._cancelled)
        broken, no_u, no_z, no_t = self._room(u, z, t) - room, 0 * u, 0 * z, 0 * t
        total_stiffness = total(comm, stiffening[-1])

        def moved(change: Change, rho: Floats, dt: Floats) -> Floats:
            """How the slacks of the limits change, apart from what is broken."""
            return rows.lifts(dt) - side * self._observed(
                rho - derivative * change.phi, change.state
            )

        def equations(change: Change, rho: Floats, more: Floats) -> Floats:
            amount = nodes.integral(rho - derivative * change.phi)
            amount -= more[0] / total_stiffness if total_stiffness else 0.0
            return np.append(amount, -rows.pulled(limit * moved(change, rho, more[1:])))[unknown]

        # ν and t enter as more columns, and are found from as many more equations.
        unknown = np.append(np.zeros(int(self._has_total), dtype=int), 1 + rows.used)
        columns, effects = [], np.empty((len(unknown), len(unknown)))
        for effect, more in zip(effects, np.eye(1 + len(t))[unknown], strict=True):
            pull = -self._spread(side * limit * rows.lifts(more[1:]))[:-1]
            columns.append(system.solve(no_u, pull, no_z, np.inf, more[0]))
            effect[:] = equations(columns[-1], no_u, more)

        def towards(products: Floats) -> _Direction:
            to_low, to_high, to_limit = self._split(products / slacks)
            force = to_low - weight * (slope + sign * iterate.phi[self._node])
            force[capped] -= to_high
            rho = np.bincount(self._node, sign * force / stiffness, len(u))
            price = to_limit - self._split(multipliers)[2] - limit * broken
            eta, more = self._spread(side * price), np.append(0.0, no_t)
            change = system.solve(rho, eta[:-1], iterate.state - z, enough, 0.0)
            if columns:
                amount = -total(comm, eta[-1]) / (total_stiffness or 1.0)
                amount = self._constraints.least - nodes.integral(u) if self._is_fixed else amount
                goals = np.append(amount, prices - rows.pulled(self._split(multipliers)[2] + price))
                more[unknown] = _solved(effects.T, goals[unknown] - equations(change, rho, more))
                for factor, column in zip(more[unknown].tolist(), columns, strict=True):
                    change = change.plus(factor, column)
            dparts = (force - weight * sign * change.phi[self._node]) / stiffness
            droom = broken + moved(change, rho, more[1:])
            if total_stiffness:
                # ∫du has lost digits that ν has kept.
                amount += more[0] / total_stiffness
                droom = np.where(rows.of_total, broken - side * amount, droom)
            dslacks = np.concatenate([dparts, -dparts[capped], droom])
            dmultipliers = (products - multipliers * dslacks) / slacks - multipliers
            return _Direction(change, dslacks, dmultipliers, float(more[0]), more[1:])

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

    def _room(self, u: Floats, z: Floats, t: Floats) -> Floats:
        return self._rows.limit - self._rows.side * self._observed(u, z) + self._rows.lifts(t)

    def _observed(self, u: Floats, z: Floats) -> Floats:
        return np.append(z, self._model.nodes.integral(u))[self._rows.entry]

    def _spread(self, values: Floats) -> Floats:
        return np.bincount(self._rows.entry, values, self._rows.size) + 0.0


def _solved(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)
