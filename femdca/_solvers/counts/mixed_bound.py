"""A lower bound for any so many scheduled actuators, however many candidates there are.

At any dual point, the conjugate of a count of N is the sum of the N largest conjugates of single
places. Frank and Wolfe's method improves the point, by mixing the designs that attain it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._parallel import on_root, total
from femdca._penalties.scheduled import ScheduledCost
from femdca._placement.quadratic import Quadratic, solved
from femdca._solvers.counts.sketch import Runs
from femdca._solvers.objective import Objective
from femdca._solvers.timed.objective import Packed, chunks

_MAX_DESIGNS = 40
_PROGRESS = 0.02  # of the gap, that further mixing must be able to gain


def bound_at(
    objective: Objective,
    cost: ScheduledCost,
    z: Floats | None,
    multipliers: Multipliers | None = None,
    prices: Floats | None = None,
) -> tuple[float, Floats, Floats]:
    """The bound less J(0), φ and the conjugates that count. Without z, the fit is left out.

    `prices` are those of each |strength|, by place and slot.
    """
    model, limits = objective.model, objective.constraints
    load, dual = np.zeros_like(model.fit.slope), 0.0
    if z is not None:
        load = model.fit.curvature(z)
        dual = -total(model.comm, z @ load) / 2
        load += model.fit.slope
    if multipliers is not None and limits is not None:
        own = replace(limits, rows=limits.rows if multipliers.rows else None)
        dual -= own.slack(multipliers, model.nodes.zeros(), np.zeros_like(load))
        load += multipliers.load
    phi = model.equation.gradient(model.equation.adjoint(load))
    phi += multipliers.pull if multipliers else 0.0
    if prices is not None and prices.size:
        slopes = (runs := Runs(model)).of_places(prices) / runs.weight
        phi -= np.clip(phi, -slopes, slopes)
    phi = phi.reshape(model.nodes.shape)
    conjugates = np.zeros(phi.shape[1])
    for places in chunks(model.nodes):
        conjugates[places] = model.nodes.weights[places] * cost.envelope().conjugate(
            -phi[:, places]
        )
    assert objective.count is not None
    mine = np.argsort(-conjugates, kind="stable")[: objective.count.most]
    tops = np.concatenate(parts := model.comm.allgather(conjugates[mine]))
    tops[np.argsort(-tops, kind="stable")[objective.count.most :]] = 0.0
    conjugates[:] = 0.0
    conjugates[mine] = np.split(tops, np.cumsum([len(part) for part in parts]))[model.comm.rank]
    return dual - float(tops.sum()), phi, conjugates


def mixed_bound(
    objective: Objective, cost: ScheduledCost, u: Floats, is_enough: Callable[[float], bool]
) -> float:
    """Without the constraints, from a good design."""
    model, designs, slopes = objective.model, [], []
    gram, bound, first = np.zeros((_MAX_DESIGNS, _MAX_DESIGNS)), -math.inf, None
    for size in range(1, _MAX_DESIGNS + 1):
        designs.append(Packed.of(u))
        z = model.equation.state(u.ravel())
        own = replace(objective, penalty=cost).control_cost(u)
        slopes.append(total(model.comm, z @ model.fit.slope) + own)
        image = model.equation.gradient(model.equation.adjoint(model.fit.curvature(z)))
        row = [model.nodes.integral(image * design.whole().ravel()) for design in designs]
        gram[size - 1, :size] = gram[:size, size - 1] = row
        first = slopes[0] + row[0] / 2 if first is None else first
        hessian, scale = gram[:size, :size], max(abs(first), objective.cost_at_zero)
        ones = np.ones((1, size))
        mixing = Quadratic(hessian / scale, np.array(slopes) / scale, 0, 1, ones, ones[0, :1], 1e6)
        shares = on_root(model.comm, partial(solved, mixing)).x
        u = sum((share * each.whole() for share, each in zip(shares, designs, strict=True)), 0 * u)
        found, phi, conjugates = bound_at(objective, cost, model.equation.state(u.ravel()))
        bound, reached = max(bound, found), shares @ (slopes + hessian @ shares / 2)
        is_near = reached - max(bound, -objective.cost_at_zero) < _PROGRESS * (first - reached)
        if math.isinf(found) or is_near or is_enough(bound):
            break
        u = np.zeros(phi.shape)
        u[:, conjugates > 0] = (
            cost.envelope().prox(phi[:, conjugates > 0], 1e-9 * objective.gain).control
        )
    return bound
