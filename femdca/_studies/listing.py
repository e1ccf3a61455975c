"""The actuators of a control, with what each does in every step and case."""

from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._assembly.patches import Footprints
from femdca._problem.discretization import Discretization
from femdca._results.rows import ActuatorRow, actuator_rows, strongest_first
from femdca._studies.view import Density


@dataclass(frozen=True)
class Listing:
    found: Footprints
    rows: tuple[ActuatorRow, ...]
    schedules: list[Floats]  # of each case: a row for each step, and a column for each actuator
    density: Density


def listing_of(space: Discretization, u: Floats) -> Listing:
    members, horizon = space.members, space.horizon
    has_slots = space.has_case_slots
    own = [
        it.block.control(u).reshape(it.space.model.nodes.shape)
        for it in members[: None if has_slots else 1]
    ]
    if horizon is None and not has_slots:
        control, found = space.controls.shown(u, space.place_weights)
        order, density = strongest_first(np.abs(found.strengths), found.centres), lambda _: control
        schedule = found.strengths[None]
    else:
        whole = own[0] if len(own) == 1 else np.vstack(own)
        found, schedule = _footprints(space, whole)
        order = strongest_first(np.abs(schedule).sum(axis=0), found.centres)
        density = space.controls.densities(whole.any(axis=0))
    schedules = np.split(schedule + 0.0, len(own)) * (1 if has_slots else len(members))
    totals = np.array([each.sum(axis=0) for each in schedules]) * (
        horizon.duration if horizon else 1.0
    )
    found = replace(found, strengths=totals[np.abs(totals).argmax(axis=0), np.arange(len(order))])
    rows = actuator_rows(found, order)
    if members[0].name:
        names = [member.name for member in members]
        rows = tuple(
            replace(row, strengths=dict(zip(names, totals[:, i].tolist(), strict=True)))
            for row, i in zip(rows, order, strict=True)
        )
    repeats = horizon.steps.count // horizon.slots if horizon and horizon.timing != "initial" else 1
    return Listing(
        found, rows, [np.repeat(each[:, order], repeats, axis=0) for each in schedules], density
    )


def _footprints(space: Discretization, u: Floats) -> tuple[Footprints, Floats]:
    """With each one's strength in each slot. A place that varies in time may change its sign."""
    comm, weights = space.model.comm, space.place_weights
    highest, lowest = u.max(axis=0), u.min(axis=0)
    sizes = u[0] if len(u) == 1 else sum(map(np.abs, u), 0 * u[0]) / len(u)
    found, on = space.controls.shown(sizes, weights)[1], np.flatnonzero(sizes)
    number = len(found.strengths)
    schedule = [np.bincount(found.members, weights[on] * row[on], number) for row in u]

    def most(values: Floats) -> Floats:
        tops = np.zeros(number)
        np.maximum.at(tops, found.members, values[on])
        return np.max(comm.allgather(tops), axis=0)

    above, below = most(highest), most(-lowest)
    # From a value of the control to its density.
    units = np.abs(found.peaks) / most(np.abs(sizes))
    peaks = units * np.where(above >= below, above, -below)
    return replace(found, peaks=peaks), comm.allreduce(np.array(schedule, dtype=float))
