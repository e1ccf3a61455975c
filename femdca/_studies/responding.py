"""Works out a problem's `Response`, by a solve for each column or for each row."""

from collections.abc import Iterator

import numpy as np

from femdca._arrays import Floats
from femdca._assembly import gauges
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.samples import Samples
from femdca._assembly.sensors import probes_in
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, Piece, arranged, submatrix
from femdca._parallel import preceding, unbounded
from femdca._problem.discretization import Discretization, Member
from femdca._problem.measures import Measure
from femdca._results.response import Label, Response
from femdca._statement import regions
from femdca._statement.brief import Quantity

MOST_ENTRIES = 200_000_000

type _Labelled = tuple[tuple[float, ...], Label, float]  # a key to sort by, and the baseline


def response_of(space: Discretization) -> Response:
    comm, nodes = space.model.comm, space.members[0].space.model.nodes
    measures = [[*_sensors(it.space), *it.space.measures] for it in space.members]
    rows = comm.allreduce(
        sum(len(it.steps) * len(it.gauge.x) * it.gauge.width for each in measures for it in each)
    )
    if not rows:
        raise InputError("there is nothing to respond. Give sensors, or quantities.", "quantities")
    if rows * (columns := comm.allreduce(nodes.zeros().size)) > MOST_ENTRIES:
        raise InputError(
            f"the response would have {rows:,} rows and {columns:,} columns, and at most "
            f"{MOST_ENTRIES:,} entries are made. List candidates, or take the quantities at "
            "points.",
            "quantities",
        )
    order, titles = _columns(space)
    parts = [_of_case(member, each) for member, each in zip(space.members, measures, strict=True)]
    matrix, baseline = (np.concatenate([part[index] for part in parts]) for index in (0, 1))
    return Response(
        matrix[:, order], baseline, tuple(row for part in parts for row in part[2]), titles, comm
    )


def _sensors(space: Discretization) -> list[Measure]:
    """In time, at the end of every step."""
    found, horizon = space.observation.sensors or space.observation.stations, space.horizon
    if found is None:
        return []
    x = found.points.x
    x = x if found.points.times is None else x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
    points = type(found.points)(x, found.points.names, x[:, 0], x[:, 0])
    probes, nodal = (
        probes_in(regions.everywhere(space.mesh), points, "the mesh", "sensors"),
        space.states.space,
    )
    gauge = gauges.at_points(
        nodal,
        x,
        [(probes.mine, probes.cells, Samples(nodal, probes.cells, probes.reference).values)],
    )
    steps = np.arange(1, horizon.steps.count + 1) if horizon else np.zeros(1, dtype=int)
    origin = horizon.origin if horizon else space.states.at_zero[None]
    return [Measure("sensor", Quantity(), gauge, True, 0, steps, origin, lambda k: 0.0, None, None)]


def _of_case(member: Member, measures: list[Measure]) -> tuple[Floats, Floats, list[Label]]:
    space, comm = member.space, unbounded(member.space.model.comm)
    nodes, equation, free = space.model.nodes, space.model.equation, space.states.free
    places, size = len(nodes.weights), int(free.sum())
    on_state, on_control = [], []
    labelled: list[_Labelled] = []
    for number, measure in enumerate(measures):
        gauge = measure.gauge
        kept = np.ones(len(gauge.x) * gauge.width, dtype=bool)
        own = [
            matrix and submatrix(matrix.mat, kept, free)
            for matrix in (gauge.on_state, gauge.on_before)
        ]
        for k in measure.steps.tolist():
            first = len(labelled)
            on_state += [
                Piece(mat, first, (k - back) * size) for back, mat in enumerate(own) if mat
            ]
            if gauge.on_control is not None:
                on_control.append(
                    Piece(gauge.on_control.mat, first, (min(max(k, 1), nodes.slots) - 1) * places)
                )
            labelled += _labelled(member, measure, (number, k), measure.at_zero(k, places))
    shape = len(labelled), len(space.model.fit.slope)
    by_state, by_control = (
        arranged(space.model.comm, shape, on_state),
        arranged(space.model.comm, (shape[0], nodes.zeros().size), on_control),
    )
    everything = [row for part in comm.allgather(labelled) for row in part]
    if len(everything) < comm.allreduce(nodes.zeros().size):
        weights = np.tile(nodes.weights, nodes.slots)
        found = [
            weights * equation.gradient(equation.adjoint(by_state.transposed_times(e)))
            + by_control.transposed_times(e)
            for e in _units(by_state, shape[0])
        ]
        matrix = np.hstack(comm.allgather(np.reshape(found, (len(everything), len(weights)))))
    else:
        found = [
            by_state @ equation.state(u) + by_control @ u
            for u in _units(by_state, nodes.zeros().size)
        ]
        matrix = np.vstack(comm.allgather(np.reshape(found, (len(found), shape[0])).T))
    order = sorted(range(len(everything)), key=lambda row: everything[row][0])
    return (
        matrix[order],
        np.array([everything[row][2] for row in order]),
        [everything[row][1] for row in order],
    )


def _units(like: Matrix, mine: int) -> Iterator[Floats]:
    numbers = preceding(like.comm, mine) + np.arange(mine)
    return (1.0 * (numbers == number) for number in range(like.comm.allreduce(mine)))


def _labelled(
    member: Member, measure: Measure, key: tuple[int, int], baseline: Floats
) -> list[_Labelled]:
    """Each entry, with a key that sorts alike on any number of ranks."""
    horizon, found = member.space.horizon, []
    time = float(horizon.steps.times[key[1]]) if horizon else None
    for index, (x, values) in enumerate(
        zip(measure.gauge.x.tolist(), baseline.tolist(), strict=True)
    ):
        place = [None] * 3 if np.isnan(x[0]) else x
        for axis, value in enumerate(values):
            name = measure.name + f":{'xyz'[axis]}" * (len(values) > 1)
            rank = (*key, *([index] if not measure.dim or np.isnan(x[0]) else x), axis)
            found.append((rank, Label(name, member.name or None, *[*place, time]), value))
    return found


def _columns(space: Discretization) -> tuple[list[int], tuple[Label, ...]]:
    """Candidates in the order of their list, and otherwise by their places; each with its slots."""
    nodes, horizon, sites = space.members[0].space.model.nodes, space.horizon, space.controls
    parts = unbounded(nodes.comm).allgather(nodes.points)
    x, sizes = np.vstack(parts), [len(part) for part in parts]
    order, names = np.lexsort(x.T[::-1]), None
    if isinstance(sites, ControlSites) and (sites.listed is not None or sites.names):
        order = np.argsort(sites.order if sites.listed is None else sites.listed[sites.order])
        names = (given := sites.titles or sites.names) and [
            given[index] for index in sites.order[order]
        ]
    starts, owners = np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes)
    times = horizon.steps.times[1:].tolist() if horizon and nodes.slots > 1 else [None]
    columns, labels = [], []
    for number, place in enumerate(order.tolist()):
        first, size = starts[owners[place]], sizes[owners[place]]
        for slot, time in enumerate(times):
            columns.append(first * nodes.slots + slot * size + place - first)
            name = names[number] if names else str(number + 1)
            labels.append(Label(name, None, *[*x[place].tolist(), time]))
    return columns, tuple(labels)
