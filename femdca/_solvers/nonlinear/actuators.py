"""Actuators under a nonlinear equation: choose on a tangent, size on the curve, and repeat."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from femdca._arrays import Floats, extended
from femdca._model.constraints import Prices
from femdca._model.restricted import restricted
from femdca._parallel import count
from femdca._placement.count import Count
from femdca._solvers import counted
from femdca._solvers.monitor import Snapshot
from femdca._solvers.nonlinear.tangent import Tangent
from femdca._solvers.stages import Outcome, Stages

_MAX_CHOICES = 8
_MAX_STEPS = 60


def outcome_of(stages: Stages, wanted: Count, start: Floats | None) -> Outcome:
    def chosen(inner: Stages, u: Floats | None) -> Floats:
        # A proof for the tangent would say nothing of the curve.
        inner = replace(
            inner,
            objective=replace(inner.objective, leeway=1.0),
            settings=replace(inner.settings, gap=counted.NO_PROOF),
        )
        return counted.globally(inner, wanted, u).iterate.control

    def value(at: Tangent) -> float:
        return at.value(wanted.cost.density)

    first = Tangent.at_zero(stages.objective)
    return alternated(stages, first, start, chosen, lambda at: _sized(stages, at, wanted), value)


def alternated(
    stages: Stages,
    best: Tangent,
    start: Floats | None,
    chosen: Callable[[Stages, Floats | None], Floats],
    sized: Callable[[Tangent], tuple[Tangent, bool]],
    value: Callable[[Tangent], float],
) -> Outcome:
    """Choose on the linear problem and size on the true one, while that lowers the `value`."""
    objective, monitor, is_settled = stages.objective, stages.monitor, True
    start, shape = (
        monitor.snapshot.control if monitor.snapshot else start,
        objective.model.nodes.shape,
    )
    for number in range(_MAX_CHOICES):
        inner = best.stages(stages)
        inner = replace(inner, settings=replace(inner.settings, enough=math.inf))
        u = chosen(inner, best.u if number else start)
        now, before = (each.reshape(shape).any(axis=0) for each in (u, best.u))
        if not count(monitor.comm, now != before) or (other := _at(best, u)) is None:
            break
        other, has_rested = sized(other)
        if (max(other.breach, 1.0), value(other)) >= (max(best.breach, 1.0), value(best)):
            break
        best, is_settled = other, has_rested
        if best.breach <= 1 and len(monitor.history) < monitor.max_iterations:
            monitor.record(
                "search",
                best.u,
                value=best.value(),
                regularised_value=best.value(),
                residual=0.0,
                newton_steps=0,
                snapshot=Snapshot(control=best.u),
            )
        if monitor.cancelled():
            break
    converged = is_settled and not monitor.was_stopped
    iterate = replace(best, linearise=None).true_iterate
    return Outcome(iterate, objective.penalty.regularised(math.inf), converged)


def _at(near: Tangent, u: Floats) -> Tangent | None:
    """At that design, or at a weaker one if it has no state."""
    return next(filter(None, (near.jumped(u / 4**k) for k in range(8))), None)


def _sized(stages: Stages, at: Tangent, wanted: Count) -> tuple[Tangent, bool]:
    """The best strengths on a design's places, and whether they were reached."""
    objective, on, density = stages.objective, at.u != 0, wanted.cost.density
    every = replace(wanted, most=count(objective.model.comm, on), spacing=0.0)
    for _ in range(_MAX_STEPS if every.most else 0):
        inner = at.stages(stages)
        model, limits = restricted(inner.objective.model, on), inner.objective.constraints
        limits = limits and replace(limits, nodes=model.nodes)
        small = replace(inner.objective, model=model, constraints=limits, count=every)
        inner = replace(inner, objective=small, settings=replace(inner.settings, enough=math.inf))
        found = counted.globally(inner, every, at.u[on]).iterate
        goal = replace(found, control=extended(found.control, on))
        value = at.value(density)
        saved = value - at.shift - at.objective.value(goal, density)
        scale = max(abs(value), 1e-9 * objective.cost_at_zero)
        if at.breach <= 0.1 and saved <= 1e-2 * stages.settings.gap * scale:
            return at, True
        if objective.constraints is not None:
            goal = replace(goal, prices=_prices(at, scale + abs(saved)))
        if stages.monitor.cancelled() or (there := at.towards(goal, density)) is None:
            return at, at.breach <= 1 and saved <= 1e-3 * scale
        at = replace(there, prices=None)
    return at, not every.most


def _prices(at: Tangent, cost: float) -> Prices:
    """The search gives none. With these, a violation by one unit costs ten times the cost."""
    limits = at.whole.constraints
    assert limits is not None
    entries = max(limits.nodes.comm.allreduce(len(at.z)), 1)
    unit = limits.unit or max(limits.violation(at.z), 1e-300)
    amount = limits.nodes.integral(np.abs(at.u)) or np.inf
    return Prices(np.full(len(at.z), 5 * cost / (unit * entries)), 5 * cost / amount)
