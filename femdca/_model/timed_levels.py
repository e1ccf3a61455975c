"""The `Levels` of a problem in time: coarser grids, with longer steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femdca._arrays import Indices
from femdca._linalg.matrix import Matrix, combined
from femdca._linalg.solver import LinearSolver
from femdca._model.levels import HALVINGS, Hierarchy, coarser_grid
from femdca._model.seams import Coarser, Model, NoLevels
from femdca._model.steps import Steps
from femdca._model.timed_fit import TimedFit
from femdca._model.transient import TransientMap

_COARSEN_ABOVE = 60_000  # values of the state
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


def _longer(steps: Steps) -> Steps:
    count = max(math.ceil(steps.count / 4), min(steps.count, _FEW_STEPS))
    if count > 0.7 * steps.count:
        return steps
    # This θ damps as the fine steps do; a little more keeps stiff parts from ringing.
    implicit = max(0.5 + (steps.implicit - 0.5) * count / steps.count, 0.6)
    return Steps(steps.end, count, implicit)
