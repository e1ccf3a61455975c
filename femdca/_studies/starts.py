"""Turns what a user or an earlier result offers into values of the control."""

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._parallel import count, smallest
from femdca._problem.discretization import Discretization
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._statement.data import Data
from femdca._studies.designs import Design, points_of


@dataclass(frozen=True)
class Start:
    """What an earlier design, on any mesh, tells a solve."""

    control: Function
    relaxed: Function | None
    actuators: Floats  # rows of x, y, z and the strength
    design: Design | None = None  # with their schedules, and their strengths in each case

    @classmethod
    def of(cls, result: Result) -> "Start":
        rows = np.reshape(
            [[row.x, row.y, row.z, row.strength] for row in result.actuators], (-1, 4)
        )
        return cls(result.control, result.relaxed_control, rows, Design.of_result(result))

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
        design = self.design or Design(points_of(self.places), {"": self.actuators[None, :, 3]})
        return placed(parts, design, most=most)


def placed(parts: Parts, design: Design, key: str | None = None, most: int | None = None) -> Floats:
    """The first actuators of a design, at the nearest candidates. With a `key` it must fit."""
    space, rates = parts.discretization, list(design.rates.values())
    nodes, u = space.members[0].space.model.nodes, space.model.nodes.zeros()
    is_shared = not space.has_case_slots
    if key and is_shared and any(not np.array_equal(each, rates[0]) for each in rates):
        why = '`shared` is "strengths"' if parts.spec.cases else "the problem has no cases"
        raise InputError(f"has other strengths in each case, and {why}. Give one `strength`.", key)
    columns = []
    for x in design.points.x[:most]:
        distances = np.linalg.norm(nodes.points - x, axis=1)
        columns.append(np.flatnonzero(distances == smallest(nodes.comm, distances)))
    for member in space.members[: 1 if is_shared else None]:
        own = u[member.block.controls].reshape(nodes.shape)
        for places, column in zip(
            columns, design.rates_in(member.name, nodes.slots).T, strict=False
        ):
            own[:, places] += member.block.scale * column[:, None]
    return u


def within_bounds(parts: Parts, u: Floats) -> Floats:
    rows = u.reshape(parts.discretization.model.nodes.shape)
    return np.clip(rows, parts.penalty.lower, parts.penalty.upper).ravel()


def control_values(parts: Parts, control: Data | Result, key: str) -> Floats:
    """Of a field. Data holds in all cases."""
    members, found = parts.discretization.members, []
    for member in members[: None if parts.discretization.has_case_slots else 1]:
        is_known = isinstance(control, Result) and member.name in (control.cases or ())
        own = control.case(member.name) if is_known else control  # type: ignore[union-attr]
        found.append(member.block.scale * _values(member.space, own, key))
    return np.concatenate(found)


def _values(space: Discretization, control: Data | Result, key: str) -> Floats:
    controls, nodes = space.controls, space.model.nodes
    if not isinstance(controls, ControlField):
        raise InputError(
            "cannot be given for a problem with `actuators`. To judge a design, use `evaluate`.",
            key,
        )
    horizon, values = space.horizon, np.empty(nodes.shape)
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
