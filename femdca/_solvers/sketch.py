"""The effect of every candidate on a few states, and on the limits that have been seen to matter.

Projecting the misfit on some states can only lower it, and leaving limits out can only lower the
least cost. So bounds for the sketch hold for the problem, and it is exact for the candidates whose
own states it includes. Every method is collective, and rank 0 alone holds the dense matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.constraints import Constraints
from femdca._model.seams import Model
from femdca._parallel import largest, preceding, total

ALL_UP_TO = 400  # candidates, whose states are then all included
_ENTRIES = 1.2e7  # in the basis and in the effects
_RANKS = 48, 200  # the least and the most random states
_MORE_STATES, _MOST_LIMITS = 250, 400
_BLOCK = 24
_LIMITS_AT_ONCE = 4
_MAX_CG_STEPS = 3_000


@dataclass
class _Columns:
    """A dense matrix that grows by columns."""

    store: Floats
    width: int = 0

    @property
    def matrix(self) -> Floats:
        return self.store[:, : self.width]

    def append(self, columns: Floats) -> None:
        end = self.width + columns.shape[1]
        if end > self.store.shape[1]:
            before, self.store = (
                self.matrix,
                np.empty_like(self.store, shape=(len(columns), end + 40)),
            )
            self.store[:, : self.width] = before
        self.store[:, self.width : end], self.width = columns, end


class Sketch:
    """Each rank holds a run of the candidates, in their order."""

    def __init__(
        self, model: Model, constraints: Constraints | None, cancelled: Callable[[], bool]
    ) -> None:
        self._model, self._constraints, self._comm = model, constraints, model.comm
        mine, states = len(model.nodes.weights), len(model.fit.slope)
        self._first, self._sizes = preceding(self._comm, mine), self._comm.allgather(mine)
        self.size = sum(self._sizes)
        rank = int(np.clip(_ENTRIES / max(self.size, self._comm.allreduce(states)), *_RANKS))
        held, room = self.size * (self._comm.rank == 0), min(rank, self.size) + 40
        self._basis = _Columns(np.empty((states, room), order="F"))
        self.effects, self.rows = _Columns(np.empty((held, room))), _Columns(np.empty((held, 0)))
        self.limits: list[float] = []
        self._limited = np.zeros((2, states), dtype=bool)
        self.squares: dict[int, float] = {}  # the squared norms of the included candidates' states
        self.is_exact = True

        ideal, self.doubt = self._ideal()
        self._extend(ideal[:, None])
        if self.size <= ALL_UP_TO:
            for first in range(0, self.size, _BLOCK):
                self.include(np.arange(first, min(first + _BLOCK, self.size)))
        else:
            self._sample(rank, cancelled)
        self.first_rank = self.effects.width

    @property
    def wanted(self) -> Floats:
        return -self._sum(self._model.fit.slope @ self._basis.matrix)

    def control(self, places: Indices, strengths: Floats | float) -> Floats:
        """This rank's share of it."""
        u = np.zeros_like(self._model.nodes.weights)
        mine = (places >= self._first) & (places < self._first + len(u))
        u[places[mine] - self._first] = np.broadcast_to(strengths, places.shape)[mine]
        return u

    def include(self, places: Indices) -> bool:
        """Become exact for these candidates; False if there is nothing to learn or no room."""
        new = [j for j in places.tolist() if j not in self.squares]
        if self.size > ALL_UP_TO and (self.is_exact or len(self.squares) > _MORE_STATES):
            return False
        states = [self._model.equation.state(self.control(np.array([j]), 1.0)) for j in new]
        self.squares |= {j: self._model.inner(z, z) for j, z in zip(new, states, strict=True)}
        return bool(new) and self._extend(np.array(states).T) >= 0

    def add_limits(self, z: Floats, unit: float) -> bool:
        """Take in the limit that z breaks most, and a few less broken ones to spread them out."""
        limits, comm = self._constraints, self._comm
        if limits is None or len(self.limits) >= _MOST_LIMITS:
            return False
        excess, before = limits.excess(z), len(self.limits)
        sides = (excess < 0).astype(int), np.arange(len(z))
        worst = largest(comm, np.abs(excess) * ~self._limited[sides])
        for level in range(_LIMITS_AT_ONCE if worst > 1e-7 * unit else 0):
            size = np.abs(excess) * ~self._limited[sides]
            size[size > worst / 2**level] = 0.0
            top = largest(comm, size)
            if top <= 0:
                break
            probe, owner = np.zeros_like(z), comm.allgather(bool((size == top).any())).index(True)
            if comm.rank == owner:
                node = int(size.argmax())
                probe[node], self._limited[sides[0][node], node] = (
                    np.sign(excess[node]) / unit,
                    True,
                )
            self.add_row(self._pulled_back(probe), total(comm, probe @ (z - excess)))
        return len(self.limits) > before

    def add_row(self, row: Floats, limit: float) -> None:
        self.rows.append(self.gathered(row)[:, None])
        self.limits.append(limit)

    def gathered(self, values: Floats) -> Floats:
        """The entries of all candidates on rank 0, and none elsewhere."""
        whole = np.empty(self.size * (self._comm.rank == 0))
        self._comm.Gatherv(np.ascontiguousarray(values), (whole, self._sizes))
        return whole

    def _sample(self, rank: int, cancelled: Callable[[], bool]) -> None:
        """States of random controls span nearly all that the candidates can do, or all of it."""
        random, mine = np.random.default_rng(0), len(self._model.nodes.weights)
        self.is_exact = not self._comm.allreduce(self._model.observed.any(), MPI.LOR)
        while not (self.is_exact or self._basis.width >= rank or cancelled()):
            controls = (random.standard_normal(self.size) for _ in range(_BLOCK))
            shares = (u[self._first : self._first + mine] for u in controls)
            states = np.array([self._model.equation.state(u, None, 1e-2) for u in shares])
            self.is_exact = self._extend(states.T) <= _BLOCK - 4

    def _extend(self, states: Floats) -> int:
        """Add what is new in the states to the basis, which is orthonormal in M; say how many."""
        weighted = self._weighted(states)
        states = states / np.sqrt(np.maximum(self._sum(np.sum(states * weighted, 0)), 1e-300))
        for least in (1e-13, 0.1):
            states = states - self._basis.matrix @ self._sum(
                self._basis.matrix.T @ self._weighted(states)
            )
            weighted = self._weighted(states)
            # From one rank, so that all agree on the directions.
            values, vectors = self._comm.bcast(np.linalg.eigh(self._sum(states.T @ weighted)))
            mixing = vectors[:, values > least] / np.sqrt(values[values > least])
            states, weighted = states @ mixing, weighted @ mixing
            if not mixing.size:
                return 0
        self._basis.append(states)
        effects = [self.gathered(self._pulled_back(load)) for load in weighted.T.copy()]
        self.effects.append(np.array(effects).T)
        return len(effects)

    def _ideal(self) -> tuple[Floats, float]:
        """The state that fits best, by CG, and how much the misfit may owe to its residual."""
        model = self._model
        z, remainder = np.zeros_like(model.fit.slope), -model.fit.slope
        scaling = model.observed / np.where(model.observed, model.fit.diagonal, 1.0)
        direction, product, first = z, np.inf, total(self._comm, scaling @ remainder**2)
        for _ in range(_MAX_CG_STEPS):
            before, product = product, total(self._comm, scaling @ remainder**2)
            if product <= 1e-26 * first:
                break
            direction = scaling * remainder + product / before * direction
            image = model.fit.curvature(direction)
            length = product / total(self._comm, direction @ image)
            z, remainder = z + length * direction, remainder - length * image
        return z, 8 * (product * first) ** 0.5

    def _pulled_back(self, load: Floats) -> Floats:
        """load·Su for the unit strength of each candidate."""
        return self._model.equation.gradient(self._model.equation.adjoint(load))

    def _weighted(self, states: Floats) -> Floats:
        columns = [self._model.fit.curvature(np.ascontiguousarray(z)) for z in states.T]
        return np.array(columns).T

    def _sum(self, values: Floats) -> Floats:
        return self._comm.allreduce(values)
