"""Turns what a user or an earlier result offers into values of the control."""

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._parallel import count, smallest
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._statement.data import Data


@dataclass(frozen=True)
class Start:
    """What an earlier design, on any mesh, tells a solve."""

    control: Function
    relaxed: Function | None
    actuators: Floats  # rows of x, y, z and the strength
    schedule: Floats | None = None  # in time: a row for each step, and a column for each actuator

    @classmethod
    def of(cls, result: Result) -> "Start":
        rows = np.reshape(
            [[row.x, row.y, row.z, row.strength] for row in result.actuators], (-1, 4)
        )
        return cls(result.control, result.relaxed_control, rows, result.schedule)

    @property
    def places(self) -> Floats:
        return self.actuators[:, :3]

    def values(self, parts: Parts, *, is_relaxed: bool) -> Floats:
        """Within the bounds."""
        if parts.cost.count is not None:
            return within_bounds(parts, self.strengths(parts, parts.cost.count.most))
        field = self.relaxed if is_relaxed and self.relaxed is not None else self.control
        return within_bounds(parts, control_values(parts, field, "start"))

    def strengths(self, parts: Parts, most: int | None = None) -> Floats:
        """At the nearest candidates, with each schedule stretched to the problem's slots."""
        nodes = parts.discretization.model.nodes
        table = self.actuators[None, :, 3] if self.schedule is None else self.schedule
        table = table[(2 * np.arange(nodes.slots) + 1) * len(table) // (2 * nodes.slots)]
        u = np.zeros(nodes.shape)
        for x, column in zip(self.places[:most], table.T, strict=False):
            distances = np.linalg.norm(nodes.points - x, axis=1)
            u[:, distances == smallest(nodes.comm, distances)] = column[:, None]
        return u.ravel()


def within_bounds(parts: Parts, u: Floats) -> Floats:
    rows = u.reshape(parts.discretization.model.nodes.shape)
    return np.clip(rows, parts.penalty.lower, parts.penalty.upper).ravel()


def control_values(parts: Parts, control: Data | Result, key: str) -> Floats:
    controls, nodes = parts.discretization.controls, parts.discretization.model.nodes
    if not isinstance(controls, ControlField):
        raise InputError(
            "cannot be given for a problem with `actuators`. To judge a design, solve with its "
            "places as the candidates.",
            key,
        )
    horizon, values = parts.discretization.horizon, np.empty(nodes.shape)
    times = horizon.control_times if horizon and horizon.slots > 1 else None
    if not isinstance(control, Result):
        values[:] = controls.values(control, key, times=times)
    elif times is None or control.times is None:
        values[:] = controls.values(control.control, key)
    else:
        assert horizon is not None
        middles = np.minimum(horizon.steps.times[1:] - horizon.duration / 2, control.times[-1])
        for row, time in zip(values, middles, strict=True):
            row[:] = controls.values(control.at(time).control, key)
    if count(nodes.comm, np.isinf(values)):
        raise InputError("is infinite somewhere. Give finite values.", key)
    return values.ravel()
