"""What a few candidates with schedules do.

A vector of strengths lists one place's schedule after the other. All methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._callbacks import weakly
from femdca._model.seams import Model
from femdca._model.timed_fit import TimedFit
from femdca._model.transient import TransientMap
from femdca._parallel import count

MOST_BYTES = 4e9  # of responses that are kept, and a tenth of that for their products


class Responses(ABC):
    capacity: int  # how many places' responses are held
    bands: int  # of the state: its steps and its cases
    work_of_a_pulse: float

    def __init__(self, model: Model) -> None:
        self._equation, self._nodes, self._comm = model.equation, model.nodes, model.comm
        self._firsts = np.cumsum([0, *self._comm.allgather(len(model.nodes.weights))])
        self.size, self._work = int(self._firsts[-1]), 0.0

    @property
    def work(self) -> float:
        """About in microseconds."""
        return self._work

    @property
    def are_cheap(self) -> bool:
        """Whether a new candidate needs no solve."""
        return False

    @abstractmethod
    def quadratic(self, places: Sequence[int]) -> tuple[Floats, Floats]:
        """The fit's Hessian on rank 0, and its slope at zero."""

    @abstractmethod
    def state(self, places: Sequence[int], schedules: Floats) -> Floats:
        """For a column of strengths at each place."""

    @abstractmethod
    def rows(self, places: Sequence[int], entries: Indices) -> Floats:
        """The derivatives of some of this rank's entries of the state by the strengths."""

    def control(self, places: Sequence[int], schedules: Floats) -> Floats:
        u, own = np.zeros(self._nodes.shape), np.array(places, int) - self._firsts[self._comm.rank]
        mine = (own >= 0) & (own < u.shape[1])
        u[:, own[mine]] = schedules[:, mine]
        return u

    def strengths(self, places: Sequence[int], values: Floats) -> Floats:
        """Those of some places, from an array in the control's shape."""
        return np.concatenate([self._column(values.reshape(self._nodes.shape), j) for j in places])

    def _pulled_back(self, load: Floats) -> Floats:
        phi = self._equation.gradient(self._equation.adjoint(load))
        return phi.reshape(self._nodes.shape) * self._nodes.weights

    def _column(self, values: Floats, place: int) -> Floats:
        owner = int(np.searchsorted(self._firsts, place, "right")) - 1
        mine = values[..., place - self._firsts[owner]] if owner == self._comm.rank else None
        return self._comm.bcast(mine, owner)


class PulseResponses(Responses):
    """The matrices do not change with time, so a later pulse does what the first did, delayed."""

    def __init__(self, model: Model, needed: int, spare_bytes: float) -> None:
        super().__init__(model)
        assert isinstance(model.equation, TransientMap) and isinstance(model.fit, TimedFit)
        self._fit, self._steps = model.fit, model.equation.steps
        self._entries, self.bands = (
            self._comm.allreduce(len(model.fit.slope)),
            self._steps.count + 1,
        )
        self._has_field = count(self._comm, model.fit.each.diagonal) > 0
        self._readings = self._comm.allreduce(len(r.weights) if (r := model.fit.readings) else 0)
        self.work_of_a_pulse = 0.2 * self._entries + 100 * self._steps.count
        room = min(spare_bytes / 2, MOST_BYTES)
        self.capacity = max(int(room / (8 * self._entries or 8)), needed + 1)
        self._pulse = lru_cache(self.capacity)(weakly(self._pulse_of))
        self._weighted = lru_cache(1)(weakly(self._weighted_of))
        blocks = int(room / (80 * self._steps.count**2)) + (needed + 1) ** 2
        self._block = lru_cache(blocks)(weakly(self._block_of))
        self._read = lru_cache(10 * (needed + 1))(weakly(self._read_of))
        self._slopes = self._pulled_back(model.fit.slope)
        self._at_stations = None if self._has_field else self._all_at_stations(room)

    @property
    def are_cheap(self) -> bool:
        return self._at_stations is not None

    def quadratic(self, places: Sequence[int]) -> tuple[Floats, Floats]:
        size, readings = len(places) * self._steps.count, self._fit.readings
        hessian = np.zeros((size, size) if self._comm.rank == 0 else (0, 0))
        if self._has_field:
            blocks = {(i, j): self._block(i, j) for j in places for i in places if i <= j}
            if self._comm.rank == 0:
                hessian += np.block(
                    [[blocks[i, j] if i <= j else blocks[j, i].T for j in places] for i in places]
                )
        if readings is not None:
            effects = np.hstack([self._read(j) for j in places])
            self._work += 100 + 3e-5 * self._readings * size**2
            hessian += effects.T @ effects if self._comm.rank == 0 else 0.0
        return hessian, self.strengths(places, self._slopes)

    def state(self, places: Sequence[int], schedules: Floats) -> Floats:
        z, numbers = np.zeros_like(self._fit.slope), np.arange(self._steps.count + 1)
        for place, schedule in zip(places, schedules.T, strict=True):
            delays = numbers[:, None] - numbers[1:]
            z += (np.where(delays >= 0, schedule[delays], 0.0) @ self._pulse(place)[1:]).ravel()
        self._work += 1e-4 * len(places) * self._entries * (self._steps.count + 30)
        return z

    def rows(self, places: Sequence[int], entries: Indices) -> Floats:
        k, node = np.divmod(entries, len(self._fit.each.slope) or 1)
        ages = np.maximum(k[:, None] - np.arange(self._steps.count), 0)
        return np.hstack([self._pulse(place)[ages, node[:, None]] for place in places])

    def _pulse_of(self, place: int) -> Floats:
        self._work += self.work_of_a_pulse
        first = np.eye(self._steps.count, 1)
        return self._steps.rows(self._equation.state(self.control([place], first).ravel()))

    def _weighted_of(self, place: int) -> Floats:
        self._work += self.work_of_a_pulse / 5
        return np.array([self._fit.each.curvature(row) for row in self._pulse(place)[1:]])

    def _block_of(self, first: int, second: int) -> Floats:
        """On rank 0."""
        self._work += 200 + 1e-4 * self._entries * (self._steps.count + 100)
        products = self._comm.reduce(self._pulse(first)[1:] @ self._weighted(second).T)
        if products is None:
            return np.empty((0, 0))
        sums, (usual, last) = products.copy(), self._fit.weights[[1, -1]]
        for age in range(1, len(sums)):
            sums[age, 1:] += sums[age - 1, :-1]
        return (usual * sums + (last - usual) * products)[::-1, ::-1]

    def _read_of(self, place: int) -> Floats:
        """A row for each reading, times the root of its weight, and a column for each step."""
        readings = self._fit.readings
        assert readings is not None
        if self._at_stations is None:
            seen = readings.at_stations(self._pulse(place))
        else:
            seen = self._column(self._at_stations, place)
        before, share = self._steps.between(readings.times)
        ages, stations = before[:, None] - np.arange(self._steps.count), readings.stations[:, None]
        early, late = (seen[np.maximum(ages + later, 0), stations] for later in (0, 1))
        return np.sqrt(readings.weights)[:, None] * (early + share[:, None] * (late - early))

    def _all_at_stations(self, room: float) -> Floats | None:
        """By the pulse's age, the station and the candidate, from an adjoint for each station."""
        if (readings := self._fit.readings) is None:
            return None
        stations, steps = readings.probes.mat.getSize()[0], self._steps
        if stations >= self.size or 8 * stations * self.size * steps.count > room:
            return None
        seen = np.zeros((steps.count + 1, stations, len(self._nodes.weights)))
        for station in range(stations):
            load, unit = np.zeros_like(self._fit.slope), np.arange(readings.probes.left.local_size)
            steps.rows(load)[-1] = readings.probes.transposed_times(1.0 * (unit == station))
            seen[1:, station] = self._pulled_back(load)[::-1]
        return seen
