"""The values of the quantities at a design, with their places, margins and shadow prices."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Multipliers
from femdca._parallel import largest, smallest, total
from femdca._problem import quantities
from femdca._problem.discretization import Member
from femdca._problem.measures import Measure
from femdca._problem.problem import Parts
from femdca._problem.row_builder import Limit
from femdca._results.rows import QuantityRow
from femdca._solvers.iterate import Iterate

_SIDES = "at_least", "at_most"


class _Taken(NamedTuple):
    """In one step."""

    value: float
    x: tuple[float, ...]  # empty where it has no place
    at_least: float
    at_most: float

    @property
    def margin(self) -> float:
        return min(self.value - self.at_least, self.at_most - self.value)


def quantity_rows(
    parts: Parts, iterate: Iterate, multipliers: Multipliers | None
) -> tuple[QuantityRow, ...]:
    """Quantity by quantity, and case by case."""
    members, found = parts.discretization.members, dict[str, list[QuantityRow]]()
    for name in [*(parts.spec.quantities or ()), quantities.LIMITS]:
        found[name] = []
    for member in members:
        for measure in member.space.measures:
            rows = _rows(parts, member, measure, iterate)
            prices = _prices(parts, member, measure, multipliers, len(rows))
            found[measure.name] += [
                row if row.margin is None else replace(row, shadow_price=_binding(row, *pair))
                for row, *pair in zip(rows, *prices, strict=True)
            ]
    return tuple(row for rows in found.values() for row in rows)


def objective_of(parts: Parts, iterate: Iterate, actuators: int) -> float | None:
    """The quantity, the count or the strength, over the cases as `over_cases` says."""
    spec, values, weights = parts.spec, [], list[float]()
    if spec.aim in (None, "count"):
        return float(actuators) if spec.aim else None
    worst = max if spec.minimize else min
    for member in parts.discretization.members:
        if spec.aim == "strength":
            values.append(
                member.space.model.nodes.integral(np.abs(member.block.control(iterate.control)))
            )
        for measure in (it for it in member.space.measures if it.name == spec.aim):
            values.append(worst(step[0].value for step in _steps(member, measure, iterate)))
        weights += [member.weight] * (len(values) - len(weights))
    return (
        worst(values) if spec.over_cases == "worst" else float(np.average(values, weights=weights))
    )


def unit_of(parts: Parts, name: str) -> str | None:
    """As far as the labels of `units` tell it."""
    units, space = parts.spec.units or {}, parts.discretization
    measure = next(
        (it for member in space.members for it in member.space.measures if it.name == name), None
    )
    if measure is None:
        is_summed = space.horizon is not None and space.horizon.timing != "initial"
        return strength_unit(units, is_summed=is_summed) if name == "strength" else None
    of, is_integral = measure.quantity.of, measure.quantity.take == "integral"
    base, power = (
        units.get("strength" if of in ("flux", "control") else "state"),
        -int(of == "gradient"),
    )
    if of == "flux" or (
        of == "control" and (parts.spec.actuators is None or measure.quantity.take == "mean")
    ):
        power = -measure.dim * (not is_integral)
    elif is_integral and of != "control":
        power += measure.dim
    if not power or base is None or "length" not in units:
        return None if power else base
    return f"{base}{'·' if power > 0 else '/'}{units['length']}{' ²³'[abs(power) - 1]}".strip()


def strength_unit(units: Mapping[str, str], *, is_summed: bool) -> str | None:
    factors = [units.get(key, "") for key in ("strength", "time")[: 1 + is_summed]]
    return "·".join(factors) if all(factors) else None


def _rows(parts: Parts, member: Member, measure: Measure, iterate: Iterate) -> list[QuantityRow]:
    """In time, each is of the step that matters most."""
    spec, take, horizon = parts.spec, measure.quantity.take, member.space.horizon

    def urgency(it: _Taken) -> float:
        if math.isfinite(it.margin):
            return -it.margin
        if spec.aim == measure.name:
            return it.value * (1 if spec.minimize else -1)
        if take is None and not measure.is_listed:
            return abs(it.value)
        return {"min": -it.value}.get(
            take or "", it.value * (take in ("max", "spread", "absmax", "rms"))
        )

    rows, unit = [], unit_of(parts, measure.name)
    for history in zip(*_steps(member, measure, iterate), strict=True):
        index = max(range(len(history)), key=lambda i: (urgency(history[i]), i))
        it = history[index]
        numbers = [
            end if math.isfinite(end) else None for end in (it.at_least, it.at_most, it.margin)
        ]
        time = float(horizon.steps.times[measure.steps[index]]) if horizon else None
        cells: list[Any] = [*numbers, None, *(it.x or [None] * 3), time, unit]
        rows.append(QuantityRow(measure.name, member.name or None, it.value, *cells))
    return rows


def _steps(member: Member, measure: Measure, iterate: Iterate) -> Iterator[list[_Taken]]:
    space, comm = member.space, member.space.model.comm
    u = member.block.control(iterate.control).reshape(space.model.nodes.shape)
    z = iterate.state[member.block.states].reshape(
        len(measure.origin), int(space.states.free.sum())
    )

    def state(k: int) -> Floats:
        y = measure.origin[k].copy()
        y[space.states.free] += z[k]
        return y + space.level(z[k])

    for index, k in enumerate(measure.steps.tolist()):
        y, slot = state(k), u[min(max(k, 1), len(u)) - 1]
        entries = measure.entries(k, y, state(k - 1) if k and measure.gauge.rest else y, slot)
        values = (
            np.linalg.norm(entries, axis=1)
            if quantities.is_length(measure.quantity)
            else entries[:, 0]
        )
        ends = [measure.limit(side, index) for side in _SIDES]
        lower, upper = (
            np.full(1, sign * np.inf) if end is None else end
            for end, sign in zip(ends, (-1, 1), strict=True)
        )
        yield _taken(comm, measure, values + 0.0, lower, upper)


def _taken(
    comm: MPI.Comm, measure: Measure, values: Floats, lower: Floats, upper: Floats
) -> list[_Taken]:
    take, x, weights = measure.quantity.take, measure.gauge.x, measure.gauge.weights
    lows, highs = (np.broadcast_to(end, values.shape) for end in (lower, upper))

    def each(i: int) -> _Taken:
        return _Taken(float(values[i]), tuple(x[i].tolist()), float(lows[i]), float(highs[i]))

    def at_largest(scores: Floats) -> _Taken:
        """Of equals, the place with the largest coordinates, on any number of ranks."""
        ties = np.flatnonzero(
            scores >= largest(comm, scores) - 1e-12 * largest(comm, np.abs(values))
        )
        mine = [each(i) for i in ties[np.lexsort(x[ties].T[::-1])[-1:]]]
        return max((it for part in comm.allgather(mine) for it in part), key=lambda it: it.x)

    if measure.is_listed:
        return comm.bcast([each(i) for i in range(len(values))])
    if take is None:
        margins = np.minimum(values - lows, highs - values)
        return [at_largest(-margins if smallest(comm, margins) < np.inf else np.abs(values))]
    place: tuple[float, ...] = ()
    if take in ("max", "min", "absmax", "spread"):
        found = at_largest({"min": -values, "absmax": np.abs(values)}.get(take, values))
        value = abs(found.value) if take == "absmax" else found.value
        value, place = value - (smallest(comm, values) if take == "spread" else 0.0), found.x
    elif (share := quantities.percentile(measure.quantity)) is not None:
        value = _percentile(comm, values, weights, share / 100)
        place = at_largest(-np.abs(values - value)).x
    else:
        power, whole = 1 + (take == "rms"), 1.0 if take == "integral" else total(comm, weights)
        value = (total(comm, weights @ values**power) / whole) ** (1 / power)
    return [_Taken(value, place, float(lower[0]), float(upper[0]))]


def _percentile(comm: MPI.Comm, values: Floats, weights: Floats, share: float) -> float:
    """The least value that at least this share of the measure does not exceed."""
    low, high, wanted = smallest(comm, values), largest(comm, values), share * total(comm, weights)
    while low < high:
        middle = min((low + high) / 2, np.nextafter(high, low))
        if total(comm, weights @ (values <= middle)) >= wanted * (1 - 1e-12):
            high = largest(comm, values[values <= middle])
        else:
            low = smallest(comm, values[values > middle])
    return high


def _prices(
    parts: Parts, member: Member, measure: Measure, multipliers: Multipliers | None, size: int
) -> list[list[float | None]]:
    """For each side and row: the derivative of the objective, or else of the cost, by the limit."""
    count, found = parts.cost.count, []
    if multipliers is None or (count and not count.is_priced):
        return [[None] * size] * 2
    sense = -1.0 if parts.spec.maximize else 1.0
    for side in _SIDES:
        limit = Limit(measure.name, member.name, side)
        if (labels := parts.cost.requirements.labels.get(limit)) and multipliers.rows:
            sums = multipliers.rows.by_label[labels.start : labels.stop]
        elif measure.name == quantities.LIMITS and not member.name:
            sums = np.full(
                1, total(member.space.model.comm, np.maximum(limit.sign * multipliers.state, 0.0))
            )
        else:
            sums = np.zeros(size)
        found.append((-sense * limit.sign * sums + 0.0).tolist())
    return found


def _binding(row: QuantityRow, of_lower: float | None, of_upper: float | None) -> float | None:
    """Where both sides bind, at different places or times, that of the row's own."""
    if of_lower is None or of_upper is None:
        return None
    if row.at_least == row.at_most:
        return of_lower + of_upper
    is_lower = row.at_least is not None and row.value - row.at_least == row.margin
    own, other = (of_lower, of_upper) if is_lower else (of_upper, of_lower)
    return own if abs(own) > 1e-6 * abs(other) else other
