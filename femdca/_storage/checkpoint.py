"""The checkpoint of a solve on one mesh, which any number of ranks can resume from.

Its arrays are the labels of the control's and the state's nodes, the vectors that the header lists,
and as many learnt states as it counts, all in the labels' order. Format 2 is for a problem in time:
there each label has a run of values, one for each step.
"""

import math
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._parallel import collective
from femdca._solvers.monitor import Iteration, Monitor, Snapshot
from femdca._solvers.stages import Settings
from femdca._storage import blocks
from femdca._storage.checkpoint_place import Place, Stored
from femdca._storage.reading import reading

_VECTORS = ("control", "relaxed", "dual", "best")
_LARGEST_SHARE_OF_TIME = 0.05
_CHUNK = 4_000_000  # labels that a rank looks at in one go


class CheckpointFile:
    def __init__(self, place: Place, interval: float) -> None:
        self.place, self._problem, self._comm = place, place.problem, place.comm
        self._interval, self._solves = interval, 0
        self._due = time.perf_counter() + interval
        self._snapshot: Snapshot | None = None
        self._header: dict[str, Any] = {}
        self.is_frozen = False  # whether the stored one stays as it is

    def restore(self, beta: float, count: int | None, settings: Settings, monitor: Monitor) -> None:
        """Begin a solve: fill the monitor from the stored checkpoint if one is to be resumed."""
        self._beta, self._count, self._settings = beta, count, settings
        self._solves += 1
        if self._solves == 1 and (stored := self.place.opened(settings)) is not None:
            self._header, self._snapshot = stored.header, self._load(stored)
        # A search runs several β or counts; the checkpoint belongs to one of them.
        is_mine = self._header.get("count") == count
        if (
            self._snapshot
            and is_mine
            and math.isclose(self._header["beta"], self._beta, rel_tol=1e-6)
        ):
            monitor.resume(self._snapshot)
            self._snapshot = None
            monitor.history = [Iteration(**row) for row in self._header["history"]]
            monitor.newton_iterations = self._header["newton_iterations"]
            seconds = monitor.history[-1].seconds if monitor.history else 0.0
            monitor.started, monitor.earlier = monitor.started - seconds, monitor.earlier + seconds

    def pending(self) -> dict[str, Any] | None:
        """The β and the count of a checkpoint that a search has not come back to yet."""
        return {k: self._header.get(k) for k in ("beta", "count")} if self._snapshot else None

    def save_if_due(self, monitor: Monitor) -> None:
        if self._comm.bcast(time.perf_counter() >= self._due):
            self.save(monitor)

    def save(self, monitor: Monitor) -> None:
        # A checkpoint that is still to be resumed is worth more than the way back to it.
        is_early = self._count is not None or monitor.interrupted
        began, is_kept = time.perf_counter(), self._snapshot is not None and is_early
        if is_kept or self.is_frozen or not (snapshot := monitor.checkpoint()):
            return
        vectors = {n: getattr(snapshot, n) for n in _VECTORS if getattr(snapshot, n) is not None}
        states = snapshot.states()
        header = {
            "beta": self._beta,
            "count": self._count,
            "history": [asdict(row) for row in monitor.history],
            "newton_iterations": monitor.newton_iterations,
            "gammas": snapshot.gammas,
            "proximal": snapshot.proximal,
            "vectors": list(vectors),
            "states": len(states),
        }
        if self._problem.is_timed:
            header |= {"format": 2, "numbers": snapshot.numbers}
        rows = self._problem.rows
        runs = [v.reshape(n := rows[k == "dual"], len(v) // n).T for k, v in vectors.items()]
        runs += [v.reshape(rows[1], len(v) // rows[1]).T for v in states]
        self.place.write(self._settings, header, [*self._problem.labels, *runs])
        now = time.perf_counter()
        pause = max(self._interval, (now - began) / _LARGEST_SHARE_OF_TIME)
        self._due = now + (pause if self._interval else 0.0)

    def _load(self, stored: Stored) -> Snapshot:
        controls, states = self._problem.labels
        with collective(self._comm), reading(self.place.path):
            names = stored.header["vectors"]
            dtypes = [
                np.int64,
                np.int64,
                *[np.float64] * (len(names) + stored.header.get("states", 0)),
            ]
            all_controls, all_states, *arrays = blocks.read(self.place.path, stored.start, dtypes)
            places = _places(controls, all_controls), _places(states, all_states)

            def mine(array: Floats, is_state: bool) -> Floats:
                return array.reshape(-1, self._problem.rows[is_state])[places[is_state]].T.ravel()

            vectors = {n: mine(a, n == "dual") for n, a in zip(names, arrays, strict=False)}
            learnt = [mine(array, True) for array in arrays[len(names) :]]
            if not all(np.isfinite(vector).all() for vector in (*vectors.values(), *learnt)):
                raise ValueError("it holds values that are not finite")
            gammas, proximal = tuple(stored.header["gammas"]), stored.header["proximal"]
            numbers = tuple(stored.header.get("numbers", ()))
        return Snapshot(
            gammas=gammas, proximal=proximal, numbers=numbers, states=learnt.copy, **vectors
        )


def _places(wanted: Indices, stored: Indices) -> Indices:
    """Where each wanted label is among the stored ones, of which a rank never holds all."""
    places = np.full(len(wanted), -1)
    for first in range(0, len(stored), _CHUNK):
        _, mine, theirs = np.intersect1d(wanted, stored[first : first + _CHUNK], True, True)
        places[mine] = first + theirs
    if (places < 0).any():
        raise ValueError("it lacks some of the mesh's nodes")
    return places
