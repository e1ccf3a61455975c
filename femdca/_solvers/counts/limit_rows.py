"""The effect of every candidate on the total, and on the limits that have been seen to matter.

Leaving limits out can only lower the least cost, so bounds stay valid.
"""

import math

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Constraints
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
        self.strength = max(strength, constraints.violation(z) / reach, needed) or 1.0
        self.unit = constraints.unit or reach * self.strength
        self.cost = model.norm(even * self.strength) ** 2 / 2
        for sign, end in ((1, constraints.most), (-1, constraints.least)):
            if math.isfinite(end):
                row = np.full(runs.held, sign / self.strength)
                self._set(len(self.limits), row, sign * end / (self.strength * runs.weight))
        self.totals = len(self.limits)
        self.learn_from(z, 0.0)

    def learn_from(self, z: Floats, known: float) -> bool:
        """Take in the limit that z breaks most, and a few less broken ones to spread them out.

        That is news only if it is broken by more than the `known` violation.
        """
        limits, comm = self._constraints, self._runs.model.comm
        if limits is None:
            return False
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
