"""An assembled equation."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx.fem
from petsc4py import PETSc

from femdca._arrays import Floats, Mask
from femdca._assembly.nonlinearity import Nonlinearity
from femdca._assembly.upwind import Upwind


@dataclass(frozen=True)
class Drive:
    """Dirichlet nodes that count as free, with the equations scale × y = scale × (value + u)."""

    scale: Floats  # zero at the other nodes
    values: Callable[[], Floats]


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
