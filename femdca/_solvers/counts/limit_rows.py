"""The effect of every candidate on the total, and on the limits that have been seen to matter.

Leaving limits out can only lower the least cost, so bounds stay valid.
"""

import math

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Constraints
from femdca._model.rows import Reading
from femdca._parallel import largest, total
from femdca._solvers.counts.sketch import Runs

_MOST = 400  # rows; a further one takes the place of the oldest
_AT_ONCE = 4


class LimitRows:
    """c·`rows` ≤ `limits`, in the state's `unit`; the rows are on rank 0. All is collective."""

    def __init__(self, runs: Runs, constraints: Constraints | None, strength: float) -> None:
        """`strength` is a typical one, and is raised to what the constraints need."""
        self._runs, self._constraints, self.strength, self.unit = runs, constraints, strength, 1.0
        self.rows, self.limits, self.totals = np.empty((runs.held, 0)), np.empty(0), 0
        self._taken: dict[int, tuple[int, int]] = {}  # the side and the node of this rank's rows
        self._learnt = 0
        self.cost = 0.0  # about what that strength does to the fit
        if constraints is None:
            return
        model, z = runs.model, np.zeros_like(constraints.origin)
        even = model.equation.state(runs.share(np.full(runs.size, 1 / runs.size)), None, 1e-3)
        reach = max(largest(model.comm, np.abs(even)), 0.0) or 1.0
        needed = abs(constraints.missing(0.0)) / runs.weight
        needed = max(needed, constraints.rows.strength if constraints.rows else 0.0)
        self.strength = max(strength, constraints.violation(z) / reach, needed) or 1.0
        self.unit = constraints.unit or reach * self.strength
        self.cost = model.norm(even * self.strength) ** 2 / 2
        for sign, end in ((1, constraints.most), (-1, constraints.least)):
            if math.isfinite(end):
                row = np.full(runs.held, sign / self.strength)
                self._set(len(self.limits), row, sign * end / (self.strength * runs.weight))
        self.totals = len(self.limits)
        self.learn_from(model.nodes.zeros(), z, 0.0)

    def learn_from(self, u: Floats, z: Floats, known: float) -> bool:
        """Take in limits that a design breaks by more than the `known` violation, if any."""
        if (limits := self._constraints) is None:
            return False
        has_rows = limits.rows is not None and self._learn_rows(limits.rows.at(u, z), known)
        return self._learn_nodes(limits, z, known) or has_rows

    def _learn_rows(self, reading: Reading, known: float) -> bool:
        """The tangents of the few requirements that are broken most."""
        rows, runs = reading.rows, self._runs
        excess = reading.excess / rows.units
        labels = [k for k in np.argsort(-excess)[:_AT_ONCE] if excess[k] > known + 5e-7]
        for label in labels:
            cut, index = reading.worst(label), self.totals + self._learnt % _MOST
            row = runs.pulled_back(cut.load) + runs.weight * runs.gathered(np.asarray(cut.pull))
            self._taken.pop(index, None)
            self._set(index, row / rows.units[label], -cut.constant / rows.units[label])
            self._learnt += 1
        return bool(labels)

    def _learn_nodes(self, limits: Constraints, z: Floats, known: float) -> bool:
        """The one that is broken most, and a few less broken ones to spread them out."""
        comm = self._runs.model.comm
        excess = limits.excess(z)
        sizes = np.abs(excess)
        for side, node in self._taken.values():
            sizes[node] *= side * excess[node] < 0
        if (worst := largest(comm, sizes)) <= (known + 1e-7) * self.unit:
            return False
        for level in range(_AT_ONCE):
            sizes[sizes > worst / 2**level] = 0.0
            if (top := largest(comm, sizes)) <= 0:
                break
            probe, index = np.zeros_like(z), self.totals + self._learnt % _MOST
            self._taken.pop(index, None)
            if comm.rank == comm.allgather(bool((sizes == top).any())).index(True):
                node = int(sizes.argmax())
                self._taken[index] = int(np.sign(excess[node])), node
                probe[node], sizes[node] = np.sign(excess[node]) / self.unit, 0.0
            self._set(index, self._runs.pulled_back(probe), total(comm, probe @ (z - excess)))
            self._learnt += 1
        return True

    def _set(self, index: int, row: Floats, limit: float) -> None:
        if index == len(self.limits):
            self.rows, self.limits = (
                np.column_stack([self.rows, row]),
                np.append(self.limits, limit),
            )
        self.rows[:, index], self.limits[index] = row, limit
