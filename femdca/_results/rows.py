"""The rows of a result's tables."""

from dataclasses import dataclass

import numpy as np

from femdca._assembly.patches import Footprints


@dataclass(frozen=True)
class ActuatorRow:
    """A connected patch of one sign, or a chosen actuator."""

    x: float
    y: float
    z: float
    strength: float  # ∫u
    measure: float  # 0 for a point
    peak: float  # the density where it is strongest; infinite for a point
    region: str | None  # the mesh's group that holds most of it


@dataclass(frozen=True)
class SensorRow:
    x: float
    y: float
    z: float
    reading: float
    state: float
    error: float  # state − reading
    weight: float


def actuator_rows(found: Footprints) -> tuple[ActuatorRow, ...]:
    """Strongest first, and equals by their place, so that rounding errors do not decide."""
    sizes = np.abs(found.strengths)
    places = found.centres / (np.abs(found.centres).max(initial=0.0) or 1.0)
    order = np.lexsort([*places.round(9).T[::-1], -(sizes / sizes.max(initial=0.0)).round(7)])
    numbers = np.column_stack([found.centres, found.strengths, found.measures, found.peaks]) + 0.0
    return tuple(ActuatorRow(*numbers[i].tolist(), found.regions[i]) for i in order)  # type: ignore[call-arg]
