"""The `Levels` of a problem in time: coarser grids, with longer steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femdca._arrays import Indices
from femdca._linalg.coupled import CoupledSystem
from femdca._linalg.matrix import Matrix, Piece, arranged, combined, diagonal_matrix
from femdca._linalg.solver import LinearSolver
from femdca._model.levels import HALVINGS, Hierarchy, coarser_grid
from femdca._model.seams import Coarser, Model, NoLevels
from femdca._model.steps import Steps
from femdca._model.timed_fit import TimedFit
from femdca._model.transient import TransientMap

_COARSEN_ABOVE = 60_000  # values of the state
_LARGEST_IN_SPACE_TIME = {1: 300_000, 2: 25_000, 3: 10_000}  # a factorisation in about a second
_FEW_NODES = 1_000
_FEW_STEPS = 24


@dataclass(frozen=True)
class TimedLevels(NoLevels):
    equation: TransientMap
    fit: TimedFit
    dim: int
    hierarchy: Hierarchy | None  # of the matrix that each step solves with

    @cached_property
    def coarser(self) -> Coarser | None:  # type: ignore[override]
        fine, hierarchy = self.equation, self.hierarchy
        steps, size = _longer(fine.steps), fine.carry.mat.getSize()[0]
        halvings = 1 if size < 8 * _FEW_NODES else HALVINGS[self.dim]
        has_grid = hierarchy and len(hierarchy.operators) >= halvings and size > 2 * _FEW_NODES
        if size * fine.steps.count <= _COARSEN_ABOVE or not (has_grid or steps != fine.steps):
            return None
        left, right, actuation, nodes = fine.solver.matrix, fine.carry, fine.actuation, fine.nodes
        group: Indices = np.arange(len(nodes.weights))
        up = None
        if hierarchy is not None and has_grid:
            grid = coarser_grid(hierarchy, halvings, nodes, actuation)
            left = Matrix(hierarchy.operators[halvings - 1].operator)
            right, up = Matrix(right.mat.ptap(grid.up.mat)), grid.up
            actuation, nodes, group, hierarchy = grid.actuation, grid.nodes, grid.group, grid.below
        # The two matrices differ by τK, so those of other steps are sums of them.
        ratio = steps.length / fine.steps.length
        extra = steps.implicit * ratio - fine.steps.implicit
        left, right = (combined(1 + c, left, -c, right) for c in (extra, extra - ratio))
        if nodes.slots > 1:
            nodes = replace(nodes, weights=nodes.weights * ratio, slots=steps.count)
        hierarchy = hierarchy and hierarchy.of(left)
        grids = hierarchy.operators if hierarchy and hierarchy.isotropic and self.dim == 3 else ()
        solver = LinearSolver(left.mat, dim=self.dim, symmetric=left.is_symmetric(), levels=grids)
        equation = TransientMap(solver, right, actuation, nodes, steps, fine.is_initial)
        fit = self.fit.projected(up, steps)
        levels = TimedLevels(equation, fit, self.dim, hierarchy)
        return Coarser(Model(nodes, equation, fit, levels), group)

    @cached_property
    def coupled(self) -> CoupledSystem | None:  # type: ignore[override]
        """All steps at once. Readings are left to the Krylov method."""
        it, steps = self.equation, self.equation.steps.count
        size, places, comm = it.carry.left.local_size, len(it.nodes.weights), it.nodes.comm
        if it.carry.mat.getSize()[0] * steps > _LARGEST_IN_SPACE_TIME[self.dim]:
            return None
        identity = diagonal_matrix(it.carry.mat, np.ones(size))
        operator, pushes = [Piece(identity, 0, 0)], [Piece(it.actuation.mat, 0, 0)] * it.is_initial
        for k in range(1, steps + 1):
            operator.append(Piece(it.solver.matrix.mat, k * size, k * size))
            operator.append(Piece(it.carry.mat, k * size, (k - 1) * size, -1.0))
            slot = (min(k, it.nodes.slots) - 1) * places
            pushes += [Piece(it.actuation.mat, k * size, slot, it.steps.length)] * (
                not it.is_initial
            )
        fits = [
            Piece(self.fit.each.matrix.mat, k * size, k * size, w)
            for k, w in enumerate(self.fit.weights)
        ]
        whole, weights = (steps + 1) * size, np.tile(it.nodes.weights, it.nodes.slots)
        return CoupledSystem(
            arranged(comm, (whole, whole), operator),
            arranged(comm, (whole, len(weights)), pushes),
            arranged(comm, (whole, whole), fits),
            weights,
            min(self.dim + 1, 3),
            has_local_loads=False,
        )


def _longer(steps: Steps) -> Steps:
    count = max(math.ceil(steps.count / 4), min(steps.count, _FEW_STEPS))
    if count > 0.7 * steps.count:
        return steps
    # This θ damps as the fine steps do; a little more keeps stiff parts from ringing.
    implicit = max(0.5 + (steps.implicit - 0.5) * count / steps.count, 0.6)
    return Steps(steps.end, count, implicit)
