"""Fields in time."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dolfinx.fem import Function

from femdca._arrays import Floats


@dataclass(frozen=True)
class Series:
    """A frame has the state at its time, and the control of the step that ends there."""

    times: Floats
    frame: Callable[[int], dict[str, Function]]  # collective; makes new functions
    schedule: Floats  # a row for each step, or one for an initial control; a column an actuator
    is_initial: bool
    of_cases: dict[str, Floats] = field(
        default_factory=dict
    )  # schedules; that above is the first's
