"""Names for the NumPy arrays that pass between the layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
# One value for all nodes or one for each: uniform data then costs no memory traffic.
type Nodal = float | Floats


def at(values: Nodal, where: Indices | Mask) -> Nodal:
    """The entries of `values` at some nodes."""
    return values[where] if isinstance(values, np.ndarray) and values.ndim else values


def extended(values: Floats, kept: Mask) -> Floats:
    """With zeros at the entries that are not `kept`."""
    whole = np.zeros(len(kept))
    whole[kept] = values
    return whole
