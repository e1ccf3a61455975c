"""Names for the NumPy arrays that pass between the layers."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
# One value for all nodes or one for each: uniform data then costs no memory traffic.
type Nodal = float | Floats
type Remap = Callable[[Floats], Floats]  # from the values at some places to those at others


def at(values: Nodal, where: Indices) -> Nodal:
    """The entries of `values` at some flat indices of an array that they broadcast to."""
    if not (isinstance(values, np.ndarray) and values.ndim):
        return values
    return values.ravel()[where % max(values.size, 1)]


def remapped[T: Any](parameters: T, remap: Remap) -> T:
    """A dataclass, with each of its arrays moved to other places."""
    values = ((each.name, getattr(parameters, each.name)) for each in fields(parameters))
    return replace(parameters, **{name: remap(v) for name, v in values if np.ndim(v)})


def extended(values: Floats, kept: Mask) -> Floats:
    """With zeros at the entries that are not `kept`."""
    whole = np.zeros(len(kept))
    whole[kept] = values
    return whole
