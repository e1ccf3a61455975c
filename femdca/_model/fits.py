"""The kinds of `Fit`."""

from dataclasses import dataclass
from functools import cached_property

from femdca._arrays import Floats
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
    mass_diagonal: Floats  # of the whole domain at M's least weight, so positive everywhere

    def curvature(self, z: Floats) -> Floats:
        return self.matrix @ z

    @cached_property
    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def distance(self, load: Floats) -> float:
        square = total(self.matrix.comm, load @ (load / self.mass_diagonal))
        return (_MASS_DIAGONAL_RATIO * square) ** 0.5

    def projected(self, prolongation: Matrix) -> "MatrixFit":
        return MatrixFit(
            Matrix(self.matrix.mat.ptap(prolongation.mat)),
            prolongation.transposed_times(self.slope),
            prolongation.transposed_times(self.mass_diagonal),
        )


@dataclass(frozen=True)
class FloatingFit:
    """The fit of a state that is fixed only up to a constant: that of the best constant."""

    plain: MatrixFit  # about a y₀ whose constant is the best already
    weights: Floats  # M1, of the state with all its nodes
    weight: float  # 1·M1

    @property
    def slope(self) -> Floats:
        return self.plain.slope

    @property
    def diagonal(self) -> Floats:
        return self.plain.diagonal

    def level(self, z: Floats) -> float:
        """The constant that goes best with z."""
        return -total(self.plain.matrix.comm, self.weights @ z) / self.weight

    def curvature(self, z: Floats) -> Floats:
        return self.plain.curvature(z) + self.level(z) * self.weights

    def distance(self, load: Floats) -> float:
        return self.plain.distance(load)
