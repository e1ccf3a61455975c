"""A quantity in one case: its values at any control and state, and its limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Floats, Indices, Nodal
from femdca._assembly.gauges import Gauge
from femdca._assembly.states import States
from femdca._errors import InputError
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import count, largest
from femdca._problem import quantities
from femdca._problem.gauging import Gauged
from femdca._problem.horizon import Horizon
from femdca._problem.observation import Observation
from femdca._statement import formula, regions
from femdca._statement.brief import Quantity
from femdca._statement.by_region import at_nodes_in_time, by_region
from femdca._statement.clock import Clock

_SIGNS = {"at_least": -1.0, "at_most": 1.0}
_NEAR_MISSES = {
    "at_least": ("atleast", "min", "minimum", "lower"),
    "at_most": ("atmost", "max", "maximum", "upper"),
}


@dataclass(frozen=True, eq=False)
class Measure:
    name: str
    quantity: Quantity
    gauge: Gauge
    is_listed: bool  # whether each place has a row in the result
    dim: int  # of its region; 0 for points
    steps: Indices  # the rows of the state that count
    origin: Floats  # y₀ at all owned nodes, for each of its rows
    reference: Callable[[int], Nodal]  # what is taken off the state in a step
    # By step and place, or with one entry for all of either; None where there is no such limit.
    at_least: Floats | None
    at_most: Floats | None

    @property
    def key(self) -> str:
        return quantities.key_of(self.name)

    @property
    def is_limited(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    def entries(self, k: int, y: Floats, before: Floats, u: Floats) -> Floats:
        """A row for each place, from the states at the end and the start of step k, and its u."""
        entries = self.gauge.entries(y - self.reference(k), before, u)
        entries += self.gauge.rest(k, y, before) if self.gauge.rest else 0.0
        return entries.reshape(-1, self.gauge.width)

    def at_zero(self, k: int, places: int) -> Floats:
        return self.entries(k, self.origin[k], self.origin[max(k - 1, 0)], np.zeros(places))

    def limit(self, side: str, index: int) -> Floats | None:
        """In the step with that index among its own."""
        ends = getattr(self, side)
        return None if ends is None else ends[min(index, len(ends) - 1)]


@dataclass(frozen=True)
class Measuring:
    """What is at hand once the state without control is known."""

    grouped: GroupedMesh
    states: States
    horizon: Horizon | None
    observation: Observation

    def of(self, name: str, quantity: Quantity, gauged: Gauged) -> Measure:
        key, horizon = quantities.key_of(name), self.horizon
        origin, steps = (
            horizon.origin if horizon else self.states.at_zero[None],
            self._steps(quantity, key),
        )
        ends = {side: self._limit(quantity, gauged, side, steps, key) for side in _SIGNS}
        lower, upper = (
            np.asarray(sign * np.inf if ends[side] is None else ends[side])
            for side, sign in _SIGNS.items()
        )
        if count(
            self.grouped.mesh.comm,
            np.greater(lower, upper) | np.isposinf(lower) | np.isneginf(upper),
        ):
            raise InputError("leaves no room: `at_least` is above `at_most` somewhere.", key)
        is_listed = gauged.region is None and quantity.take is None
        return Measure(
            name,
            quantity,
            gauged.gauge,
            is_listed,
            gauged.region.dim if gauged.region else 0,
            steps,
            origin,
            self._reference(quantity, origin, key),
            **ends,
        )

    def _steps(self, quantity: Quantity, key: str) -> Indices:
        if (horizon := self.horizon) is None:
            return np.zeros(1, dtype=int)
        steps, during, key = horizon.steps, quantity.during, f"{key}.during"
        numbers = np.arange(1, steps.count + 1)
        if quantity.of == "control" and horizon.timing == "initial":
            return numbers[:1]
        if during is not None:
            ends = list(during) if isinstance(during, list | tuple | np.ndarray) else [during] * 2
            if len(ends) != 2:
                raise InputError(f"expected a time or [first, last], not {during!r:.60}.", key)
            first, last = (
                _checks.number(end, key, least=0, infinite=True) / steps.length for end in ends
            )
            numbers = numbers[(numbers >= first - 1e-9) & (numbers <= last + 1e-9)]
        if not len(numbers):
            raise InputError(
                f"holds the end of no step. They are {steps.length:g} long, and the last ends at "
                f"{steps.end:g}.",
                key,
            )
        return numbers

    def _reference(self, quantity: Quantity, origin: Floats, key: str) -> Callable[[int], Nodal]:
        if quantity.of != "error":
            return origin.__getitem__ if quantity.of == "change" else lambda k: 0.0
        observation, horizon, size = self.observation, self.horizon, origin.shape[1]
        if (target := observation.target) is None:
            raise InputError('"error" needs a `target`. Add one, or use of = "state".', f"{key}.of")

        def reference(k: int) -> Floats:
            if horizon and observation.clock:
                observation.clock.set(horizon.steps.times[k], for_forms=False)
            return target.function().x.array[:size].copy()

        return reference

    def _limit(
        self, quantity: Quantity, gauged: Gauged, side: str, steps: Indices, key: str
    ) -> Floats | None:
        given, sign, key = getattr(quantity, side), _SIGNS[side], f"{key}.{side}"
        times = self.horizon.steps.times[steps] if self.horizon else None
        ends = None if given is None else self._uniform(given, times, key)
        if given is not None and ends is None:
            if quantity.take is not None:
                raise InputError(
                    f'must be a number, or a formula in t, beside take = "{quantity.take}". To '
                    "limit each place, leave out `take`.",
                    key,
                )
            ends = self._at_places(given, gauged, sign, times, key)
        if gauged.table is None:
            return ends
        if gauged.table.index(side) is None:
            for column in (
                c for c in gauged.table.columns if c in _NEAR_MISSES[side] and given is None
            ):
                raise InputError(
                    f"'{gauged.table.path}' has a column '{column}'. If it is a limit, call it "
                    f"'{side}'.",
                    key,
                )
            return ends
        if quantity.take is not None:
            raise InputError(f"'{gauged.table.path}' limits each point, so leave out `take`.", key)
        own = gauged.table.numbers(side, np.nan)[None, : len(gauged.gauge.x)]
        return np.where(np.isnan(own), sign * np.inf if ends is None else ends, own)

    def _uniform(self, given: Any, times: Floats | None, key: str) -> Floats | None:
        """One that is the same at all places."""
        if isinstance(given, str):
            found = formula.parse(
                given, self.grouped.mesh.geometry.dim, key, timed=times is not None
            )
            if found.uses_space:
                return None
            values = found(np.zeros((3, 1 if times is None else len(times))), times)  # type: ignore[arg-type]
            if np.isnan(values).any():
                raise InputError("is NaN at some time. Give a number.", key)
            return values[:, None]
        if isinstance(given, int | float | np.number):
            return np.full((1, 1), _checks.number(given, key, least=-np.inf, infinite=True))
        return None

    def _at_places(
        self, given: Any, gauged: Gauged, sign: float, times: Floats | None, key: str
    ) -> Floats:
        """Where it jumps at a node, the tighter side holds."""
        mesh, gauge, space = self.grouped.mesh, gauged.gauge, self.states.space
        clock = None if times is None else Clock(mesh, times[0])
        is_own = gauged.region is not None and (gauged.region.is_cells or gauge.values is None)
        data = by_region(
            self.grouped,
            given,
            gauged.region if is_own and gauged.region else regions.everywhere(mesh),
            key,
            clock,
        )
        if gauge.on_state is None or gauge.values is not None:
            if len(data) == 1 and data[0].is_pointwise:
                return data[0].at_points(gauge.x, times)
            if gauge.on_state is None:
                raise InputError("must be a number or a formula, for the control.", key)
        rows = np.atleast_2d(at_nodes_in_time(data, space, -sign, times))
        values = (gauge.values() if gauge.values else gauge).on_state
        assert values is not None
        is_unset = ~np.isfinite(rows)
        ends = np.array([values @ row for row in np.where(is_unset, 0.0, rows)])
        is_open = np.array([values @ (1.0 * row) for row in is_unset]) != 0
        if largest(mesh.comm, sign * rows == -np.inf) > 0:
            raise InputError("leaves no room: it is infinite on the wrong side.", key)
        return np.where(is_open, sign * np.inf, ends)
