"""An assembled equation."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx.fem
from petsc4py import PETSc

from femdca._arrays import Floats, Mask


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
