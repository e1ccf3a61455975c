"""The `View` of a result in time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._assembly.states import States
from femdca._mesh.nodes import function
from femdca._parallel import largest, smallest
from femdca._problem.discretization import Discretization
from femdca._problem.horizon import Horizon
from femdca._problem.observation import Observation
from femdca._results.rows import SensorRow
from femdca._solvers.iterate import Iterate
from femdca._solvers.timed.objective import Packed
from femdca._studies.view import Density, Margins, View, margin_function, sensor_rows, sensors_at


@dataclass(frozen=True)
class _Frames:
    horizon: Horizon
    states: States
    observation: Observation
    limits: tuple[Floats, Floats] | None
    density: Density
    rows: Callable[[], tuple[Floats, Floats]]  # of u and of z

    def state(self, k: int) -> Floats:
        y = self.horizon.origin[k].copy()
        y[self.states.free] += self.rows()[1][k]
        return y

    def margins(self, k: int, y: Floats) -> Floats:
        """Limits hold from the first step's end on."""
        assert self.limits is not None
        lower, upper = (end[max(k - 1, 0)] if end.ndim == 2 else end for end in self.limits)
        return np.minimum(y - lower, upper - y)

    def aim(self, k: int) -> None:
        """Set the target's clock."""
        assert self.observation.clock is not None
        time = self.horizon.steps.times[k if self.horizon.when == "always" else -1]
        self.observation.clock.set(time, for_forms=False)

    def __call__(self, k: int) -> dict[str, Function]:
        u, y, space = self.rows()[0], self.state(k), self.states.space
        is_over = self.horizon.timing == "initial" and k > 0
        self.aim(k)
        fields = {
            "control": self.density(u[min(max(k, 1), len(u)) - 1] * (not is_over) + 0.0),
            "state": function(space, "state", y),
            "target": self.observation.target_function(),
        }
        if self.limits is not None:
            fields["limit_margin"] = margin_function(space, self.margins(k, y))
        return fields


def timed_view(
    space: Discretization, horizon: Horizon, iterate: Iterate, density: Density, *, is_lean: bool
) -> View:
    """A lean one keeps only the control's nonzero values, and solves again for its frames."""
    steps, nodes, states = horizon.steps, space.model.nodes, space.states
    u, z = iterate.control.reshape(nodes.shape), steps.rows(iterate.state)
    frames = _Frames(horizon, states, space.observation, space.limits, density, lambda: (u, z))
    state_range, max_error, margins = _extremes(space, frames)
    state = function(states.space, "state", frames.state(steps.count))
    sensors = _readings(space, frames) or sensors_at(space.observation.sensors, state)
    errors = [abs(row.error) for row in sensors if row.weight] + [max_error] * (max_error >= 0)
    if is_lean:
        frames = replace(frames, rows=cache(partial(_solved, space, Packed.of(u))))
    return View(
        control=density(u.mean(axis=0)),
        state=state,
        adjoint=states.adjoint(steps.rows(iterate.adjoint)[1:].mean(axis=0)),
        sensors=sensors,
        state_range=state_range,
        max_error=max(errors, default=None),
        margins=margins,
        frame=frames,
    )


def _solved(space: Discretization, control: Packed) -> tuple[Floats, Floats]:
    assert space.horizon is not None
    u = control.whole()
    z = (space.nonlinear_map or space.model.equation).state(u.ravel(), 0 * space.model.fit.slope)
    assert z is not None
    return u, space.horizon.steps.rows(z)


def _extremes(space: Discretization, frames: _Frames) -> tuple[tuple[float, float], float, Margins]:
    """Over all times: the state's range, the largest error (or −1), and the least room."""
    steps, comm = frames.horizon.steps, space.model.comm
    weights, low, high, error = steps.weights(frames.horizon.when), np.inf, -np.inf, -1.0
    least, worst = np.full(len(space.states.free), np.inf), np.full(len(weights), np.inf)
    for k in steps.walk("result", first=0):
        y = frames.state(k)
        low, high = y.min(initial=low), y.max(initial=high)
        if weights[k] and space.observation.terms:
            frames.aim(k)
            state = function(space.states.space, "state", y)
            error = max(error, space.observation.largest_error(state) or 0.0)
        if k and space.limits is not None:
            margins = frames.margins(k, y)
            least, worst[k] = np.minimum(least, margins), smallest(comm, margins)
    when = f" and t = {steps.times[worst.argmin()]:.6g}"
    found = Margins() if space.limits is None else Margins.of(space, least, when)
    return (smallest(comm, low), largest(comm, high)), error, found


def _readings(space: Discretization, frames: _Frames) -> tuple[SensorRow, ...]:
    readings, stations = frames.horizon.readings, space.observation.stations
    if readings is None or stations is None:
        return ()
    seen = [readings.probes @ frames.state(k) for k in range(len(frames.horizon.origin))]
    return sensor_rows(stations.points, space.model.comm.bcast(readings.read(np.array(seen))))
