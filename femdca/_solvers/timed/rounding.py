"""Switches the mixed units of a relaxed control in time on or off. A unit keeps its schedule."""

from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import on_root
from femdca._penalties.penalty import shares_on
from femdca._placement.patterns import best_pattern
from femdca._solvers.rounding import curve_keys, switched_on
from femdca._solvers.stages import Relaxed
from femdca._solvers.timed.curvature import Curvature
from femdca._solvers.timed.objective import Packed, TimedObjective

_TRIES = 20


class Mixed:
    """All methods are collective. A *pattern* says how far each of this rank's units is on."""

    def __init__(self, objective: TimedObjective, relaxed: Packed) -> None:
        self._objective, self._relaxed, self._nodes = objective, relaxed, objective.model.nodes
        u, none = relaxed.whole(), np.empty(0, dtype=np.intp)
        self._layers, found = objective.layers, [(none, none, np.empty(0))]
        for places, cost, _ in objective.parts():
            shares = self._units(shares_on(cost, u[:, places])).max(axis=1)
            layer, place = np.nonzero((shares > 0) & (shares < 1))
            found.append((layer, place + places.start, shares[layer, place]))
        self._layer, self._place, self.shares = map(np.concatenate, zip(*found, strict=True))
        self._full = self._units(u)[self._layer, :, self._place] / self.shares[:, None]
        self.count = self._nodes.comm.allreduce(len(self.shares))
        mixed = np.bincount(self._place, minlength=u.shape[1]) / self._layers
        self.summary = Relaxed(u.mean(axis=0), mixed)

    def control(self, pattern: Floats) -> Floats:
        u = self._relaxed.whole()
        self._units(u)[self._layer, :, self._place] = pattern[:, None] * self._full + 0.0
        return self._objective.clipped(u)

    def summed_up(self, curve: int = 0, *, margin: float = 0.0, strength: float = 1.0) -> Floats:
        """Along a Hilbert curve, in one slot after the other. Each share is raised by `margin`."""
        nodes, shares = self._nodes, np.minimum((1 + margin) * self.shares / strength, 1.0)
        keys = np.column_stack(
            [curve_keys(nodes.comm, nodes.points[self._place], curve), self._layer]
        )
        amounts = np.copysign(np.abs(self._full).sum(axis=1), self._full.sum(axis=1))
        amounts *= nodes.weights[self._place]
        on = switched_on(nodes.comm, keys, shares * amounts, amounts)
        return np.where(shares < 1, strength * on, np.maximum(strength, self.shares))

    def exchanged(self, curvature: Curvature, ridge: float, known: Floats) -> Floats:
        """The pattern that changes the state least, with a `ridge` for what the curvature lacks."""
        comm, grouping = self._nodes.comm, curvature.grouping
        weights = self._nodes.weights[self._place]
        columns = np.zeros((len(weights), self._layers, self._full.shape[1]))
        columns[np.arange(len(weights)), self._layer] = self._full * weights[:, None]
        columns = grouping.in_time(columns.reshape(len(weights), self._nodes.slots).T)
        effects = curvature.of_columns(grouping.places[self._place], columns)
        unseen = ridge * weights * np.einsum("ij,ij->i", self._full, self._full)
        parts = comm.allgather(np.vstack([effects, unseen, self.shares, known]))
        *_, unseen, shares, known = whole = np.hstack(parts)
        hessian = whole[:-3].T @ whole[:-3] + np.diag(unseen)
        search = partial(best_pattern, hessian, -hessian @ shares, shares, _TRIES, known)
        ends = np.cumsum([part.shape[1] for part in parts])
        return np.split(on_root(comm, search), ends)[comm.rank]

    def _units(self, u: Floats) -> Floats:
        """A view with the axes layer, slot within it, and place."""
        return u.reshape(self._layers, len(u) // self._layers, u.shape[1])
