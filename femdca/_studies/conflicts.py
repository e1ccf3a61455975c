"""Where the limits cannot be met: which of them conflict, and what would do.

Each cure is a problem of its own on the same model, and is told only if a design bears it out.
"""

import math
import time
from dataclasses import replace

import numpy as np

from femdca._errors import FemdcaError, listing
from femdca._model.stacked import Block, stacked
from femdca._parallel import count, largest
from femdca._penalties.penalty import Penalty
from femdca._penalties.power import PowerCost
from femdca._placement.count import Count
from femdca._problem import control_cost
from femdca._problem.problem import Parts
from femdca._problem.requirements import requirements_of
from femdca._problem.row_builder import LARGEST_SIZE, Aim, Limit
from femdca._results.rows import QuantityRow, titled
from femdca._solvers.iterate import Iterate
from femdca._solvers.methods import outcome_of
from femdca._solvers.monitor import Monitor
from femdca._solvers.stages import Memory, Outcome, Stages
from femdca._studies.readings import unit_of

_MOST_EASED = 4
_LEAST_SECONDS = 10.0  # for each cure, which may otherwise take as long as the solve did
_WIDER = 1e3  # times the bounds, or the nearest design's size
_GAP = 1e-5


def cures(
    parts: Parts, stages: Stages, outcome: Outcome, rows: tuple[QuantityRow, ...]
) -> list[str]:
    if not outcome.infeasible or stages.settings.is_trial or stages.monitor.interrupted:
        return []
    trials, notes = _Trials(parts, stages, outcome.iterate), []
    broken = trials.broken()
    amounts = {it: amount for it in broken[:_MOST_EASED] if (amount := trials.easing(it))}
    eased = [_eased(parts, limit, amount, rows) for limit, amount in amounts.items()]
    if amounts and parts.spec.shared == "places":
        # A case with strengths of its own may have been left as slack as the one that fails.
        broken = [it for it in broken if it.case in {limit.case for limit in amounts}]
    if broken:
        names = [f"{it.side} of {titled(it.name, it.case)}" for it in broken]
        notes.append(
            f"These limits conflict: {listing(names)}."
            if len(names) > 1
            else f"It is {names[0]} that cannot be met."
        )
    eased += filter(None, (trials.more_actuators(), trials.wider_bounds()))
    if eased:
        notes.append(
            f"{'Any one of these' if len(eased) > 1 else 'This'} would do: {'; '.join(eased)}."
        )
    return notes


def _eased(parts: Parts, limit: Limit, amount: float, rows: tuple[QuantityRow, ...]) -> str:
    unit = f" {unit}" if (unit := unit_of(parts, limit.name)) else ""
    ends = {getattr(row, limit.side) for row in rows if (row.name, row.case or "") == limit[:2]}
    verb = "raise" if limit.sign > 0 else "lower"
    told = (
        f"{verb} {limit.side} of {titled(limit.name, limit.case)} by "
        f"{_rounded_up(amount):.4g}{unit}"
    )
    is_one = len(ends) == 1 and None not in ends
    return told + (f", to {ends.pop() + limit.sign * _rounded_up(amount):.7g}" if is_one else "")


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / step * (1 - 1e-9)) * step


class _Trials:
    def __init__(self, parts: Parts, stages: Stages, nearest: Iterate) -> None:
        self._parts, self._stages, self._nearest, space = (
            parts,
            stages,
            nearest,
            parts.discretization,
        )
        whole = Block(
            space.model, 0.0, slice(0, len(nearest.state)), slice(0, len(nearest.control))
        )
        self._space = replace(space, model=stacked(space.model.nodes, [whole]), cost_at_zero=0.0)
        self._comm, self._count = space.model.comm, parts.cost.count
        self._seconds = max(stages.monitor.seconds, _LEAST_SECONDS)
        self._size = largest(self._comm, np.abs(nearest.control)) or 1.0
        self._plain = PowerCost(
            0.0, 0.0, 1.0, parts.cost.bounds["lower"], parts.cost.bounds["upper"]
        )

    def broken(self) -> list[Limit]:
        """Those that the nearest design breaks about as far as any; they make the proof."""
        needs = self._parts.cost.requirements
        if not (needs.constraints and (rows := needs.constraints.rows)):
            return []
        excess = rows.at(self._nearest.control, self._nearest.state).excess / rows.units
        worst = {
            limit: excess[labels.start : labels.stop].max()
            for limit, labels in needs.labels.items()
        }
        return [limit for limit in worst if worst[limit] > max(0.9 * max(worst.values()), 1e-6)]

    def easing(self, limit: Limit) -> float | None:
        """How far one limit must move, if the others stay."""
        found = self._solved(self._plain, None, self._count, without=limit)
        return found[0] if found and found[0] > 0 else None

    def more_actuators(self) -> str | None:
        nodes, wanted = self._space.model.nodes, self._count
        if wanted is None or wanted.most == (size := self._comm.allreduce(len(nodes.weights))):
            return None
        most = Count(
            min(size, 10 * wanted.most + 20, max(6_000 // nodes.slots, wanted.most)), wanted.spacing
        )
        found = self._solved(
            self._plain, None, most, control_cost.of_count(self._plain, self._space)
        )
        used = found and count(self._comm, found[1].control.reshape(nodes.shape).any(axis=0))
        return f"a count of {used}" if used and used > wanted.most else None

    def wider_bounds(self) -> str | None:
        plain, cap = self._plain, control_cost.largest_size(self._space, self._plain)
        if math.isinf(cap):
            return None
        wider = replace(plain, lower=_WIDER * plain.lower, upper=_WIDER * plain.upper)
        if not (found := self._solved(wider, Aim(LARGEST_SIZE, 1.0, is_worst=True), self._count)):
            return None
        sides = [key for key in ("lower", "upper") if count(self._comm, getattr(plain, key))]
        size, table = _rounded_up(found[0]), "actuators" if self._count else "control"
        return " and ".join(
            f"{table}.{key} = {size * (1 if key == 'upper' else -1):.4g}" for key in sides
        )

    def _solved(
        self,
        cost: PowerCost,
        aim: Aim | None,
        wanted: Count | None,
        penalty: Penalty | None = None,
        without: Limit | None = None,
    ) -> tuple[float, Iterate] | None:
        """The least objective that was found with the limits kept, and its design."""
        if wanted is None:
            cost = replace(
                cost,
                lower=np.maximum(cost.lower, -_WIDER * self._size),
                upper=np.minimum(cost.upper, _WIDER * self._size),
            )
        in_slots, outer = control_cost.in_slots(cost, self._space), self._stages
        cap = control_cost.largest_size(self._space, cost) * (max(wanted.most, 1) if wanted else 1)
        needs = requirements_of(self._space, aim, cap, fits_the_worst=False, without=without)
        penalty = penalty or (
            in_slots if wanted else replace(cost, lower=in_slots.lower, upper=in_slots.upper)
        )
        own = replace(self._parts.cost, requirements=needs, count=wanted, stand_in=penalty)
        parts, end = (
            replace(self._parts, discretization=self._space, cost=own),
            time.perf_counter() + self._seconds,
        )
        monitor = Monitor(
            self._comm, parts.cost_at_zero, 500, stop=lambda: time.perf_counter() > end
        )
        objective = replace(
            parts.objective(), cancelled=lambda: outer.monitor.cancelled() or monitor.cancelled()
        )
        settings = replace(outer.settings, method="auto", gap=_GAP, relaxation_gap=_GAP / 10)
        if outer.monitor.cancelled():
            return None
        try:
            design = outcome_of(Stages(objective, settings, monitor, Memory()), None).iterate
        except FemdcaError:
            return None
        finally:
            monitor.close()
        return (
            None
            if objective.breach(design) > 1
            else (parts.cost_at_zero + objective.value(design), design)
        )
