"""The `Responses` of any model, from a solve for each strength, and those of several cases."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._callbacks import weakly
from femdca._model.responses import MOST_BYTES, PulseResponses, Responses
from femdca._model.seams import Model
from femdca._model.stacked import StackedMap
from femdca._model.transient import TransientMap


def responses_of(model: Model, needed: int, spare_bytes: float) -> Responses:
    """`needed` of them must be held at once."""
    if isinstance(model.equation, StackedMap):
        return _Stacked(model, model.equation, needed, spare_bytes)
    if type(model.equation) is TransientMap and model.nodes.slots > 1:
        return PulseResponses(model, needed, spare_bytes)
    return _Solved(model, needed, spare_bytes)


class _Solved(Responses):
    def __init__(self, model: Model, needed: int, spare_bytes: float) -> None:
        super().__init__(model)
        self._model, self.bands = model, 1
        self._entries = self._comm.allreduce(len(model.fit.slope)) * model.nodes.slots
        self.work_of_a_pulse = 0.2 * self._entries + 100
        room = min(spare_bytes / 2, MOST_BYTES)
        self.capacity = max(int(room / (16 * self._entries or 16)), needed + 1)
        self.states: Callable[[int], Floats] = lru_cache(self.capacity)(weakly(self._states_of))
        self._weighted = lru_cache(self.capacity)(weakly(self._weighted_of))
        self._slopes = self._pulled_back(model.fit.slope)

    def quadratic(self, places: Sequence[int]) -> tuple[Floats, Floats]:
        states, weighted = (
            np.vstack([each(j) for j in places]) for each in (self.states, self._weighted)
        )
        self._work += 50 + 2e-4 * self._entries * len(places) * (len(states) + 10)
        hessian = self._comm.allreduce(states @ weighted.T)
        return (hessian + hessian.T) / 2, self.strengths(places, self._slopes)

    def state(self, places: Sequence[int], schedules: Floats) -> Floats:
        parts = (schedule @ self.states(j) for j, schedule in zip(places, schedules.T, strict=True))
        return sum(parts, np.zeros(len(self._model.fit.slope)))

    def rows(self, places: Sequence[int], entries: Indices) -> Floats:
        return np.hstack([self.states(place)[:, entries].T for place in places])

    def _states_of(self, place: int) -> Floats:
        self._work += self.work_of_a_pulse
        units = (self.control([place], unit[:, None]) for unit in np.eye(self._nodes.slots))
        return np.array([self._equation.state(u.ravel()) for u in units])

    def _weighted_of(self, place: int) -> Floats:
        return np.array([self._model.fit.curvature(z) for z in self.states(place)])


class _Stacked(Responses):
    def __init__(self, model: Model, equation: StackedMap, needed: int, spare_bytes: float) -> None:
        super().__init__(model)
        self._blocks, share = equation.blocks, spare_bytes / len(equation.blocks)
        self._parts = [responses_of(block.model, needed, share) for block in self._blocks]
        self._slots, first, known = [], 0, dict[int, _Solved]()
        for block, part in zip(self._blocks, self._parts, strict=True):
            slots = block.model.nodes.slots
            self._slots.append(np.arange(first, first + slots))
            first = (first + slots) % model.nodes.slots
            # Cases that differ only in their loads have the same responses.
            if isinstance(part, _Solved):
                part.states = known.setdefault(id(block.model.equation), part).states
        self.capacity, self.bands = (
            min(p.capacity for p in self._parts),
            sum(p.bands for p in self._parts),
        )
        self.work_of_a_pulse = sum(part.work_of_a_pulse for part in self._parts)

    @property
    def work(self) -> float:
        return sum(part.work for part in self._parts)

    @property
    def are_cheap(self) -> bool:
        return all(part.are_cheap for part in self._parts)

    def quadratic(self, places: Sequence[int]) -> tuple[Floats, Floats]:
        size = len(places) * self._nodes.slots
        hessian, slope = np.zeros((size, size) if self._comm.rank == 0 else (0, 0)), np.zeros(size)
        for block, part, slots in zip(self._blocks, self._parts, self._slots, strict=True):
            (its_hessian, its_slope), columns = part.quadratic(places), self._columns(places, slots)
            slope[columns] += block.weight / block.scale * its_slope
            if self._comm.rank == 0:
                hessian[np.ix_(columns, columns)] += block.weight / block.scale**2 * its_hessian
        return hessian, slope

    def state(self, places: Sequence[int], schedules: Floats) -> Floats:
        parts = zip(self._blocks, self._parts, self._slots, strict=True)
        return np.concatenate(
            [part.state(places, schedules[slots] / it.scale) for it, part, slots in parts]
        )

    def rows(self, places: Sequence[int], entries: Indices) -> Floats:
        rows = np.zeros((len(entries), len(places) * self._nodes.slots))
        for it, part, slots in zip(self._blocks, self._parts, self._slots, strict=True):
            mine = np.flatnonzero((entries >= it.states.start) & (entries < it.states.stop))
            found = part.rows(places, entries[mine] - it.states.start)
            rows[np.ix_(mine, self._columns(places, slots))] = found / it.scale
        return rows

    def _columns(self, places: Sequence[int], slots: Indices) -> Indices:
        return (np.arange(len(places))[:, None] * self._nodes.slots + slots).ravel()
