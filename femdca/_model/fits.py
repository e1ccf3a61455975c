"""The `Fit` of a state to a field."""

from dataclasses import dataclass
from functools import cached_property

from femdca._arrays import Floats, Mask
from femdca._linalg.matrix import Matrix
from femdca._parallel import total

# The diagonal of a P1, P2, Q1 or Q2 mass matrix is at most 8 times the matrix; twice that leaves
# room for distorted and curved cells.
_MASS_DIAGONAL_RATIO = 16


@dataclass(frozen=True)
class MatrixFit:
    """A squared distance with a sparse matrix M."""

    matrix: Matrix
    slope: Floats
    mass_diagonal: Floats  # of the whole domain, so that it is positive where M's is not

    def curvature(self, z: Floats) -> Floats:
        return self.matrix @ z

    def seen(self, z: Floats) -> Floats:
        return z * self._observed

    def distance(self, load: Floats) -> float:
        square = total(self.matrix.comm, load @ (load / self.mass_diagonal))
        return (_MASS_DIAGONAL_RATIO * square) ** 0.5

    def projected(self, prolongation: Matrix) -> "MatrixFit":
        return MatrixFit(
            Matrix(self.matrix.mat.ptap(prolongation.mat)),
            prolongation.transposed_times(self.slope),
            prolongation.transposed_times(self.mass_diagonal),
        )

    @cached_property
    def _observed(self) -> Mask:
        return self.matrix.diagonal() > 0
