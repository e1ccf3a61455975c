"""An assembled equation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dolfinx.fem
from petsc4py import PETSc

from femdca._arrays import Floats, Mask
from femdca._assembly.nonlinearity import Nonlinearity
from femdca._assembly.upwind import Upwind
from femdca._errors import SolverError
from femdca._linalg.matrix import submatrix, with_rows_replaced
from femdca._refinement.lineage import Interpolation
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Drive:
    """Dirichlet nodes that count as free, with the equations scale × y = scale × (value + u)."""

    scale: Floats  # zero at the other nodes
    values: Callable[[], Floats]


@dataclass(frozen=True)
class BoundaryTerms:
    """The outflow matrix·y − load + N(y) on some facets, and all parts with a Dirichlet value."""

    matrix: PETSc.Mat | None
    load: Callable[[], Floats]
    nonlinearity: Nonlinearity | None
    pinned: list[Region]  # where two meet, the later one holds


@dataclass
class StateSystem:
    """K and f before the Dirichlet nodes are taken out; arrays hold owned entries."""

    space: dolfinx.fem.FunctionSpace
    matrix: PETSc.Mat
    free: Mask
    # At the clock's time.
    load: Callable[[], Floats]
    lifting: Callable[[], Floats]  # the Dirichlet values, and zero at free nodes
    isotropic: bool = False  # whether point smoothers suit the operator
    upwind: Upwind | None = None
    drive: Drive | None = None
    nonlinearity: Nonlinearity | None = None
    notes: tuple[str, ...] = ()
    coarser: Sequence[Interpolation] = ()  # from the meshes that this one was refined from

    def term(self, y: Floats, time: float = 0.0) -> Floats:
        """N(y) on the free nodes, for y on all."""
        assert self.nonlinearity is not None
        value = self.nonlinearity.value(y, time)
        if self.drive is not None:
            value[self.drive.scale > 0] = 0.0
        return value[self.free]

    def slope(self, y: Floats, time: float = 0.0) -> PETSc.Mat:
        """N′(y) on the free nodes."""
        assert self.nonlinearity is not None
        whole = self.nonlinearity.jacobian(y, time)
        # In parallel, PETSc frees earlier matrices only when asked to.
        PETSc.garbage_cleanup(whole.comm)
        if self.drive is not None:
            whole = with_rows_replaced(whole, self.drive.scale > 0, 0 * self.drive.scale)
        part = submatrix(whole, self.free, self.free)
        whole.destroy()
        if not math.isfinite(part.norm()):
            raise SolverError("its derivative by the state is NaN or infinite")
        return part
