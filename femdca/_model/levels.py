"""The `Levels` of a steady problem: Galerkin projections to coarser grids of boxes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices
from femdca._linalg.boxes import Boxes
from femdca._linalg.coupled import CoupledSystem
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import CoarseOperator, LinearSolver
from femdca._linalg.two_level import TwoLevel
from femdca._model.fits import MatrixFit
from femdca._model.seams import Coarser, ControlLayout, Model
from femdca._model.steady import SteadyMap
from femdca._parallel import preceding

HIERARCHY_ABOVE = 3_000  # unknowns
HALVINGS = {1: 4, 2: 2, 3: 1}  # from a model to its coarser one, by dimension
_COARSEN_ABOVE = 8_000
_PRECONDITION_ABOVE = 30_000
_CHEAP_GRID = {1: 200_000, 2: 20_000, 3: 5_000}  # unknowns, by dimension


@dataclass(frozen=True)
class Hierarchy:
    boxes: Boxes
    operators: Sequence[CoarseOperator]
    width: int  # of the present level's cells, in cells of the mesh
    symmetric: bool
    isotropic: bool  # whether point smoothers suit the coarser operators

    def of(self, operator: Matrix) -> "Hierarchy":
        """The same grids for another operator."""
        ups = [coarse.prolongation for coarse in self.operators]
        return replace(self, operators=_projected(operator, ups, self.boxes))


def hierarchy_of(
    operator: Matrix,
    boxes: Boxes,
    prolongations: Iterable[PETSc.Mat],
    *,
    symmetric: bool,
    isotropic: bool,
) -> Hierarchy:
    """The operator on ever coarser grids."""
    operators = _projected(operator, prolongations, boxes)
    return Hierarchy(boxes, operators, 1, symmetric, isotropic)


def _projected(
    operator: Matrix, prolongations: Iterable[PETSc.Mat], boxes: Boxes
) -> list[CoarseOperator]:
    mat, operators = operator.mat, []
    for prolongation in prolongations:
        mat = mat.ptap(prolongation)
        if not boxes.is_lattice:
            # Where the boxes are finer than the mesh, their functions are not independent on it.
            mat.setDiagonal(mat.getDiagonal() * (1 + 1e-10))
        operators.append(CoarseOperator(mat, prolongation))
    return operators


@dataclass(frozen=True)
class Grid:
    """A coarser level, on which the control's nodes in each box act as one."""

    up: Matrix
    below: Hierarchy
    group: Indices
    nodes: ControlLayout
    actuation: Matrix


def coarser_grid(
    hierarchy: Hierarchy, halvings: int, nodes: ControlLayout, actuation: Matrix
) -> Grid:
    up = Matrix(_composed(hierarchy.operators[:halvings]))
    below = replace(
        hierarchy, operators=hierarchy.operators[halvings:], width=hierarchy.width * 2**halvings
    )
    group = hierarchy.boxes.bins(nodes.points, below.width)
    weights = np.bincount(group, nodes.weights).astype(float)
    centres = [np.bincount(group, nodes.weights * x) / weights for x in nodes.points.T]
    merged = actuation.mat.matMult(_merging(nodes.comm, group, len(weights)))
    coarse = replace(nodes, weights=weights, points=np.stack(centres, axis=1))
    return Grid(up, below, group, coarse, Matrix(up.mat.transposeMatMult(merged)))


@dataclass(frozen=True)
class SteadyLevels:
    equation: SteadyMap
    fit: MatrixFit
    dim: int
    hierarchy: Hierarchy | None

    @cached_property
    def coarser(self) -> Coarser | None:
        """The projection to a grid with an eighth of the nodes or fewer."""
        hierarchy, halvings = self.hierarchy, HALVINGS[self.dim]
        if hierarchy is None or self._size <= _COARSEN_ABOVE or len(hierarchy.operators) < halvings:
            return None
        grid = coarser_grid(hierarchy, halvings, self.equation.nodes, self.equation.actuation)
        solver = LinearSolver(
            hierarchy.operators[halvings - 1].operator,
            dim=self.dim,
            symmetric=hierarchy.symmetric,
            levels=grid.below.operators if hierarchy.isotropic else (),
        )
        equation, fit = SteadyMap(solver, grid.actuation, grid.nodes), self.fit.projected(grid.up)
        levels = SteadyLevels(equation, fit, self.dim, grid.below)
        return Coarser(Model(grid.nodes, equation, fit, levels), grid.group, grid.up.__matmul__)

    def preconditioner(self, derivative: Floats) -> Callable[[Floats], Floats] | None:
        if self._two_level is None:
            return None
        return self._two_level.factorise(self.equation.actuation @ derivative)

    @cached_property
    def coupled(self) -> CoupledSystem | None:
        it = self.equation
        matrices = it.solver.matrix, it.actuation, self.fit.matrix
        return CoupledSystem(*matrices, it.nodes.weights, self.dim).if_affordable()

    @property
    def _size(self) -> int:
        return self.fit.matrix.mat.getSize()[0]

    @cached_property
    def _two_level(self) -> TwoLevel | None:
        """On the finest grid whose factorisation costs about as much as a step on the mesh."""
        if self.hierarchy is None or self._size <= _PRECONDITION_ABOVE:
            return None
        operators, most = self.hierarchy.operators, min(self._size / 6, _CHEAP_GRID[self.dim])
        for level, coarse in enumerate(operators, 1):
            if coarse.operator.getSize()[0] <= most:
                up = _composed(operators[:level])
                return TwoLevel(coarse.operator, self.fit.matrix, up, self.dim)
        return None


def _composed(operators: Sequence[CoarseOperator]) -> PETSc.Mat:
    return reduce(PETSc.Mat.matMult, [coarse.prolongation for coarse in operators])


def _merging(comm: MPI.Comm, group: Indices, groups: int) -> PETSc.Mat:
    """The matrix that gives each node the value of its group."""
    columns = (group + preceding(comm, groups)).astype(PETSc.IntType)
    csr = np.arange(len(group) + 1, dtype=PETSc.IntType), columns, np.ones(len(group))
    return PETSc.Mat().createAIJ(((len(group), None), (groups, None)), csr=csr, comm=comm)
