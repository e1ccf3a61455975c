"""The `Levels` of a steady problem: Galerkin projections to coarser grids of boxes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._linalg.boxes import Boxes
from femdca._linalg.coupled import coupled_inverse
from femdca._linalg.matrix import Matrix
from femdca._linalg.solver import CoarseOperator, LinearSolver
from femdca._linalg.two_level import TwoLevel
from femdca._model.fits import MatrixFit
from femdca._model.seams import Coarser, ControlNodes, Model
from femdca._model.steady import SteadyMap
from femdca._parallel import preceding

HIERARCHY_ABOVE = 3_000  # unknowns
_COARSEN_ABOVE = 8_000
_PRECONDITION_ABOVE = 30_000
_CHEAP_GRID = {1: 200_000, 2: 20_000, 3: 5_000}  # unknowns, by dimension
_LARGEST_COUPLED_SYSTEM = {1: np.inf, 2: 1_000_000, 3: 80_000}


@dataclass(frozen=True)
class Hierarchy:
    boxes: Boxes
    operators: Sequence[CoarseOperator]
    width: int  # of the present level's cells, in cells of the mesh
    symmetric: bool
    isotropic: bool  # whether point smoothers suit the coarser operators


def hierarchy_of(
    operator: Matrix, boxes: Boxes, points: Floats, free: Mask, *, symmetric: bool, isotropic: bool
) -> Hierarchy:
    """The operator on ever coarser grids. `points` are those of all nodes."""
    mat, operators = operator.mat, []
    for prolongation in boxes.prolongations(points, free):
        mat = mat.ptap(prolongation)
        if not boxes.is_lattice:
            # Where the boxes are finer than the mesh, their functions are not independent on it.
            mat.setDiagonal(mat.getDiagonal() * (1 + 1e-10))
        operators.append(CoarseOperator(mat, prolongation))
    return Hierarchy(boxes, operators, 1, symmetric, isotropic)


@dataclass(frozen=True)
class SteadyLevels:
    equation: SteadyMap
    fit: MatrixFit
    dim: int
    hierarchy: Hierarchy | None

    @cached_property
    def coarser(self) -> Coarser | None:
        """The projection to a grid with an eighth of the nodes or fewer."""
        hierarchy, nodes = self.hierarchy, self.equation.nodes
        steps = {1: 4, 2: 2, 3: 1}[self.dim]
        if hierarchy is None or self._size <= _COARSEN_ABOVE or len(hierarchy.operators) < steps:
            return None
        up = Matrix(_composed(hierarchy.operators[:steps]))
        below = replace(
            hierarchy, operators=hierarchy.operators[steps:], width=hierarchy.width * 2**steps
        )
        group = hierarchy.boxes.bins(nodes.points, below.width)
        weights = np.bincount(group, nodes.weights).astype(float)
        centres = [np.bincount(group, nodes.weights * x) / weights for x in nodes.points.T]
        merged = self.equation.actuation.mat.matMult(_merging(nodes.comm, group, len(weights)))
        equation = SteadyMap(
            LinearSolver(
                hierarchy.operators[steps - 1].operator,
                dim=self.dim,
                symmetric=hierarchy.symmetric,
                levels=below.operators if hierarchy.isotropic else (),
            ),
            Matrix(up.mat.transposeMatMult(merged)),
            ControlNodes(nodes.comm, weights, np.stack(centres, axis=1)),
        )
        fit = self.fit.projected(up)
        model = Model(equation.nodes, equation, fit, SteadyLevels(equation, fit, self.dim, below))
        return Coarser(model, group, up.__matmul__)

    def preconditioner(self, derivative: Floats) -> Callable[[Floats], Floats] | None:
        if self._two_level is None:
            return None
        return self._two_level.factorise(self.equation.actuation @ derivative)

    def inverse(self, derivative: Floats, stiffening: Floats) -> Callable[[Floats], Floats] | None:
        if self._size > _LARGEST_COUPLED_SYSTEM[self.dim]:
            return None
        equation = self.equation
        operator, gains = equation.solver.matrix, derivative / equation.nodes.weights
        fit = self.fit.matrix
        return coupled_inverse(operator, equation.actuation, gains, fit, stiffening, self.dim)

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
