"""The rows of a result's tables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femdca._arrays import Floats, Indices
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
    name: str | None = field(default=None, metadata={"optional": True})  # of its candidate
    # In each case; `strength` is then the largest in size.
    strengths: dict[str, float] | None = field(
        default=None, hash=False, metadata={"columns": "strength:"}
    )


@dataclass(frozen=True)
class QuantityRow:
    """A quantity in one case: at a listed point, or where and when it matters most."""

    name: str
    case: str | None
    value: float
    at_least: float | None
    at_most: float | None
    margin: float | None  # to the nearer limit; negative where that is broken
    shadow_price: float | None  # the derivative of the objective, or of the cost, by that limit
    x: float | None
    y: float | None
    z: float | None
    t: float | None
    unit: str | None = field(default=None, metadata={"optional": True})


@dataclass(frozen=True)
class SensorRow:
    x: float
    y: float
    z: float
    reading: float
    state: float
    error: float  # state − reading
    weight: float
    t: float | None = field(default=None, metadata={"optional": True})  # the reading's time
    case: str | None = field(default=None, metadata={"optional": True})


@dataclass(frozen=True)
class LevelRow:
    """One of the meshes on the way to an accuracy."""

    level: int  # 0 is the mesh that was given
    cells: int
    control_dofs: int
    beta: float
    cost: float
    cost_at_zero: float
    gap: float | None
    discretization_error: float | None
    actuator_count: int
    seconds: float  # from the start, as are the solves
    pde_solves: int = 0

    def __str__(self) -> str:
        measures = {"gap": self.gap, "estimated error": self.discretization_error}
        told = "".join(f", {name} {x:.1e}" for name, x in measures.items() if x is not None)
        return f"mesh {self.level}: {self.cells:,} cells, cost {self.cost:.9g}{told}"


def strongest_first(sizes: Floats, centres: Floats) -> Indices:
    """Equals go by their place, so that rounding errors do not decide."""
    places = centres / (np.abs(centres).max(initial=0.0) or 1.0)
    return np.lexsort([*places.round(9).T[::-1], -(sizes / sizes.max(initial=0.0)).round(7)])


def actuator_rows(found: Footprints, order: Indices | None = None) -> tuple[ActuatorRow, ...]:
    order = strongest_first(np.abs(found.strengths), found.centres) if order is None else order
    numbers = np.column_stack([found.centres, found.strengths, found.measures, found.peaks]) + 0.0
    names = found.names or [""] * len(order)
    cells: list[Any] = [[*numbers[i].tolist(), found.regions[i], names[i] or None] for i in order]
    return tuple(ActuatorRow(*row) for row in cells)


def titled(name: str, case: str | None) -> str:
    return f"{name} ({case})" if case else name


def breaks_limits(solve: Any) -> bool:
    """For a `Result` or a `SweepRow`, which then has no gap, as it may for other reasons."""
    if solve.status == "evaluated":
        return solve.limits_kept is False
    return solve.gap is None and not has_design(solve)


def has_design(solve: Any) -> bool:
    return solve.status in ("optimal", "stationary")


def misses(solve: Any, accuracy: float | None) -> bool:
    error = np.inf if solve.discretization_error is None else solve.discretization_error
    return accuracy is not None and max(error, solve.gap or 0.0) > accuracy
