"""The control-to-state map as matrices on the free nodes, on the mesh and on its coarser grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
from femdca._fem.lattice import Lattice
from femdca._fem.linear import Grid, LinearSolver, Matrix
from femdca._fem.two_level import TwoLevel
from femdca._parallel import preceding, total

# The diagonal of a P1, P2, Q1 or Q2 mass matrix is at most 8 times the matrix; twice that leaves
# room for distorted and curved cells.
_MASS_DIAGONAL_RATIO = 16
_COARSEN_ABOVE = 8_000  # unknowns
_CHEAP_NEWTON_SYSTEM = {1: 200_000, 2: 20_000, 3: 5_000}  # unknowns, by dimension
_LARGEST_NEWTON_SYSTEM = 600_000


@dataclass(frozen=True)
class Hierarchy:
    lattice: Lattice
    grids: Sequence[Grid]
    width: int  # of the present level's cells, in cells of the mesh
    symmetric: bool
    isotropic: bool


@dataclass
class ReducedModel:
    """K z = B u, with the tracking term r₀·z + ½ zᵀMz."""

    solver: LinearSolver
    actuation: Matrix  # B
    observation: Matrix  # M
    misfit_at_zero: Floats  # r₀
    mass_diagonal: Floats  # of the whole domain
    weights: Floats
    points: Floats
    dim: int
    hierarchy: Hierarchy | None

    @property
    def comm(self) -> MPI.Comm:
        return self.observation.comm

    @cached_property
    def adjoint_at_zero(self) -> Floats:
        return self.solver.solve(self.misfit_at_zero, transposed=True)

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        return self.solver.solve(self.actuation @ u, guess, rtol)

    @property
    def is_exact(self) -> bool:
        return self.solver.is_direct

    def adjoint(self, z: Floats, guess: Floats, rtol: float | None = None) -> Floats:
        return self.solver.solve(self._misfit(z), guess, rtol, transposed=True)

    def adjoint_change(self, dz: Floats, rtol: float) -> Floats:
        return self.solver.solve(self.observation @ dz, None, rtol, transposed=True)

    def adjoint_defect(self, z: Floats, adjoint: Floats) -> float:
        residual = self.solver.residual(self._misfit(z), adjoint, transposed=True)
        square = total(self.comm, residual @ (residual / self.mass_diagonal))
        return (_MASS_DIAGONAL_RATIO * square) ** 0.5

    def tracking_defect(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        weighted = abs(total(self.comm, adjoint @ self.solver.residual(self.actuation @ u, z)))
        # With high contrast the residual itself is lost in rounding.
        terms = np.abs(adjoint * z) @ np.abs(self.solver.matrix.diagonal())
        return weighted + total(self.comm, np.finfo(float).eps * terms)

    def gradient(self, adjoint: Floats) -> Floats:
        return self.actuation.transposed_times(adjoint) / self.weights

    @cached_property
    def observed(self) -> Mask:
        return self.observation.diagonal() > 0

    def inner(self, first: Floats, second: Floats) -> float:
        return total(self.comm, first @ (self.observation @ second))

    def tracking_change(self, z: Floats) -> float:
        return total(self.comm, z @ (self.misfit_at_zero + 0.5 * (self.observation @ z)))

    def _misfit(self, z: Floats) -> Floats:
        return self.misfit_at_zero + self.observation @ z

    @cached_property
    def _preconditioner_level(self) -> int | None:
        """How many grids below the mesh the Newton system is cheap to factorise."""
        size = self.observation.mat.getSize()[0]
        sizes = [size, *(grid.operator.getSize()[0] for grid in self._grids)]
        cheap = [level for level, n in enumerate(sizes) if n <= _CHEAP_NEWTON_SYSTEM[self.dim]]
        if cheap:
            return cheap[0]
        return 0 if self.is_exact and size <= _LARGEST_NEWTON_SYSTEM else None

    @property
    def _grids(self) -> Sequence[Grid]:
        return self.hierarchy.grids if self.hierarchy else ()

    @property
    def preconditioner_price(self) -> int | None:
        level = self._preconditioner_level
        return None if level is None else (15, 8, 6)[min(level, 2)]

    @cached_property
    def _two_level(self) -> TwoLevel:
        grids = self._grids[: self._preconditioner_level]
        if not grids:
            return TwoLevel(self.solver.matrix.mat, self.observation, None, self.dim)
        return TwoLevel(grids[-1].operator, self.observation, _composed(grids), self.dim)

    def preconditioner(self, derivative: Floats) -> Callable[[Floats], Floats] | None:
        return self._two_level.factorise(self.actuation @ derivative)

    @cached_property
    def coarser(self) -> "CoarseReducedModel | None":
        """The Galerkin projection to a grid with an eighth of the nodes or fewer."""
        hierarchy = self.hierarchy
        if hierarchy is None or self.observation.mat.getSize()[0] <= _COARSEN_ABOVE:
            return None
        steps = {1: 4, 2: 2, 3: 1}[self.dim]
        if len(hierarchy.grids) < steps:
            return None
        prolongation = _composed(hierarchy.grids[:steps])
        below, width = hierarchy.grids[steps:], hierarchy.width * 2**steps
        group = hierarchy.lattice.bins(self.points, width)
        weights = np.bincount(group, self.weights).astype(float)
        centres = [np.bincount(group, self.weights * x) / weights for x in self.points.T]
        merged = self.actuation.mat.matMult(_merging(self.comm, group, len(weights)))
        up = Matrix(prolongation)
        return CoarseReducedModel(
            LinearSolver(
                hierarchy.grids[steps - 1].operator,
                dim=self.dim,
                symmetric=hierarchy.symmetric,
                grids=below if hierarchy.isotropic else (),
            ),
            Matrix(prolongation.transposeMatMult(merged)),
            Matrix(self.observation.mat.ptap(prolongation)),
            up.transposed_times(self.misfit_at_zero),
            up.transposed_times(self.mass_diagonal),
            weights,
            np.stack(centres, axis=1),
            self.dim,
            Hierarchy(hierarchy.lattice, below, width, hierarchy.symmetric, hierarchy.isotropic),
            group,
            up,
        )


@dataclass
class CoarseReducedModel(ReducedModel):
    group: Indices
    prolongation: Matrix

    def prolong(self, state: Floats) -> Floats:
        return self.prolongation @ state


def _composed(grids: Sequence[Grid]) -> PETSc.Mat:
    return reduce(PETSc.Mat.matMult, [grid.prolongation for grid in grids])


def _merging(comm: MPI.Comm, group: Indices, groups: int) -> PETSc.Mat:
    """The matrix that gives each node the value of its group."""
    columns = (group + preceding(comm, groups)).astype(PETSc.IntType)
    csr = np.arange(len(group) + 1, dtype=PETSc.IntType), columns, np.ones(len(group))
    return PETSc.Mat().createAIJ(((len(group), None), (groups, None)), csr=csr, comm=comm)
