"""What a result shows of one case's control and state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function, FunctionSpace

from femdca._arrays import Floats
from femdca._assembly.sensors import Sensors
from femdca._mesh.nodes import function, place_of_largest
from femdca._parallel import largest, smallest
from femdca._problem.discretization import Discretization
from femdca._readers.points import Points
from femdca._results.rows import SensorRow
from femdca._solvers.iterate import Iterate

type Density = Callable[[Floats], Function]  # shows a slot of the control


@dataclass(frozen=True)
class Margins:
    """To the limits at the nodes."""

    margin: Function | None = None
    violation: float | None = None
    told: str = ""  # by how much and where they are broken

    @classmethod
    def of(cls, space: Discretization, margins: Floats, when: str = "") -> "Margins":
        nodal = space.states.space
        violation = max(largest(space.model.comm, -margins), 0.0) + 0.0
        told = ""
        if violation:
            told = f"breaks them by {violation:.4g}, at {place_of_largest(nodal, -margins)}{when}"
        return cls(margin_function(nodal, margins), violation, told)


@dataclass(frozen=True, kw_only=True)
class View:
    control: Function
    state: Function
    adjoint: Function
    sensors: tuple[SensorRow, ...]
    state_range: tuple[float, float]
    max_error: float | None
    margins: Margins
    frame: Callable[[int], dict[str, Function]] | None = None  # in time


def steady_view(space: Discretization, iterate: Iterate, density: Density) -> View:
    state, margins, comm = space.state(iterate.state), Margins(), space.model.comm
    if space.limits is not None:
        y = state.x.array[: len(space.states.free)]
        margins = Margins.of(space, np.minimum(y - space.limits[0], space.limits[1] - y))
    return View(
        control=density(iterate.control),
        state=state,
        adjoint=space.states.adjoint(iterate.adjoint),
        sensors=sensors_at(space.observation.sensors, state),
        state_range=(smallest(comm, state.x.array), largest(comm, state.x.array)),
        max_error=space.observation.largest_error(state),
        margins=margins,
    )


def margin_function(space: FunctionSpace, margins: Floats) -> Function:
    return function(space, "limit_margin", np.where(np.isinf(margins), np.nan, margins))


def sensors_at(sensors: Sensors | None, state: Function) -> tuple[SensorRow, ...]:
    return () if sensors is None else sensor_rows(sensors.points, sensors.readings(state))


def sensor_rows(given: Points, found: Floats) -> tuple[SensorRow, ...]:
    columns = [given.x, given.values, found, found - given.values, given.weights]
    columns += [] if given.times is None else [given.times]
    return tuple(SensorRow(*row) for row in np.column_stack(columns).tolist())
