"""Finds the states for which a linearisation's lower bound holds.

At a point with the adjoint a, the tangent of a term d misses a ∫(δ − s) d″(y + s) ds over a move δ
of the state. The fit's own ½wδ² must cover that. So the state's axis is cut into pieces, on which
interval arithmetic encloses d″, and w/a − d″ is integrated twice along them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._assembly.system import StateSystem
from femdca._assembly.target import Target
from femdca._linalg.matrix import Matrix
from femdca._mesh import nodes
from femdca._mesh.internals import cell_points
from femdca._model.seams import Validity
from femdca._parallel import count, largest, smallest
from femdca._statement.data import Datum
from femdca._statement.intervals import Jet, enclosure

_PIECES = 256  # between the state's least and largest value
_FURTHER = np.append(np.geomspace(1 / _PIECES, 1e4, 320), np.inf)  # in units of that range


class Sample(NamedTuple):
    """A steady state, or one at some time."""

    y: Floats  # at all owned nodes
    adjoint: Floats  # which the term is tested with, at the free ones
    weight: float  # of its fit


@dataclass(frozen=True)
class Remainder:
    system: StateSystem
    samples: Callable[[], Iterable[Sample]]
    target: Target | None
    end: float = 0.0  # of time

    @cached_property
    def least(self) -> float:
        return min(smallest(self.system.space.mesh.comm, each.y) for each in self.samples())

    @cached_property
    def most(self) -> float:
        return max(largest(self.system.space.mesh.comm, each.y) for each in self.samples())

    def validity(self, share: float) -> Validity | None:
        """Where that share of w covers what is missed; None if not even near this state."""
        if not self._terms:
            return None
        edges, low, high, reach = self._edges, -np.inf, np.inf, np.inf
        for term in self._terms:
            curvature = self._enclosure(term, edges[:-1], edges[1:]).curvature
            sides = zip(self._ceilings(term, share), (curvature.high, -curvature.low), strict=True)
            for ceilings, bends in sides:
                for piece in np.flatnonzero(ceilings < np.inf):
                    room = ceilings[piece] - bends
                    if room[piece] < 0:
                        return None
                    above = _furthest(edges[piece + 1 :], room[piece + 1 :])
                    below = -_furthest(-edges[: piece + 1][::-1], room[:piece][::-1])
                    low, high = max(low, below), min(high, above)
                    reach = min(reach, edges[piece] - below, above - edges[piece + 1])
        holds = bool(low <= self.least and self.most <= high)
        return Validity(float(low), float(high), float(reach), holds, bool(np.isinf(reach)))

    def keeps_order(self, low: float, high: float) -> bool:
        """Whether a larger control gives a larger state, as long as states stay in this range."""
        matrix, edges = Matrix(self.system.matrix), np.linspace(low, high, _PIECES + 1)
        gains = -(matrix @ np.ones(len(self.system.free))) > 1e-10 * np.abs(matrix.diagonal())
        slopes = [self._enclosure(term, edges[:-1], edges[1:]).slope.low for term in self._terms]
        return not count(matrix.comm, gains) and bool((np.array(slopes) >= 0).all())

    @property
    def _terms(self) -> list[Datum]:
        assert self.system.nonlinearity is not None
        return self.system.nonlinearity.terms

    @cached_property
    def _edges(self) -> Floats:
        span = (self.most - self.least) or abs(self.most) or 1.0
        inner = np.linspace(self.least, self.least + span, _PIECES + 1)
        return np.unique(
            np.concatenate([inner[0] - span * _FURTHER, inner, inner[-1] + span * _FURTHER])
        )

    def _enclosure(self, term: Datum, low: Floats, high: Floats) -> Jet:
        mesh = self.system.space.mesh
        x = mesh.geometry.x
        if term.region.flags is not None:
            x = x[np.unique(cell_points(mesh)[term.region.cells()])]
        box = np.array([[end(mesh.comm, axis) for axis in x.T] for end in (smallest, largest)])
        return enclosure(term.value, np.column_stack([box, (0.0, self.end)]), low, high)

    def _ceilings(self, term: Datum, share: float) -> Floats:
        """For each piece, the least w/a and w/−a among the cells whose state may lie in it."""
        edges, comm, cells = self._edges, self.system.space.mesh.comm, term.region.cells()
        leans, weights = (
            term.region.is_cells and self.system.upwind is not None,
            np.zeros(len(cells)),
        )
        if self.target is not None and self.target.region.dim == term.region.dim:
            weights = share * self.target.least_weights(term.region)[cells]
        found, adjoint = np.full((4, len(edges) - 1), np.inf), np.zeros(len(self.system.free))
        for sample in self.samples():
            adjoint[self.system.free] = sample.adjoint
            if self.system.drive is not None:
                adjoint[self.system.drive.scale > 0] = 0.0
            least, most = self._ranges(sample.y, term)
            middle, first, last = (
                np.searchsorted(edges, [(least + most) / 2, least, most], "right") - 1
            )
            np.minimum.at(found[0], middle, first)
            np.minimum.at(found[1], middle, -last)
            below, above = self._ranges(adjoint, term, leans=leans)
            for row, pull in zip(found[2:], (above, -below), strict=True):
                on = pull > 0
                np.minimum.at(row, middle[on], sample.weight * weights[on] / pull[on])
        found = np.min(comm.allgather(found), axis=0)
        pieces = np.arange(len(edges) - 1)[:, None]
        is_spanned = (found[0] <= pieces) & (pieces <= -found[1])
        return np.where(is_spanned, found[2:, None], np.inf).min(axis=2)

    def _ranges(self, values: Floats, term: Datum, *, leans: bool = False) -> tuple[Floats, Floats]:
        """Of a function on each of a term's cells or on their facets, from its values at nodes."""
        space, region = self.system.space, term.region
        local = nodes.function(space, "", values).x.array
        if not region.is_cells:
            local[np.isin(np.arange(len(local)), region.dofs(space), invert=True)] = np.nan
        by_node = local[space.dofmap.list[region.cells()].T]
        low, high = np.fmin.reduce(by_node), np.fmax.reduce(by_node)
        # How far a polynomial, and what SUPG adds to it, can leave the range of those values.
        degree = space.ufl_element().degree
        beyond = (degree - 1 + leans * (5 * degree - 4)) * (high - low) / 2
        return low - beyond, high + beyond


def _furthest(edges: Floats, room: Floats) -> float:
    """The edge up to which the second integral of `room` stays positive. The last is infinite."""
    if (room >= 0).all():
        return np.inf
    widths, room = np.diff(edges[:-1]), np.clip(room, -1e200, 1e100)
    slopes = np.append(0.0, np.cumsum(room[:-1] * widths))
    values = np.append(0.0, np.cumsum((slopes[:-1] + slopes[1:]) / 2 * widths))
    least = np.minimum(values[1:], values[:-1] + slopes[:-1] * widths)
    fails = np.append(least < 0, min(slopes[-1], room[-1]) < 0)
    return float(edges[fails.argmax()]) if fails.any() else np.inf
