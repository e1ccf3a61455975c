"""Collects limits and an objective, row by row, into the `Rows` that the solvers take."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._assembly import gauges
from femdca._assembly.gauges import Gauge
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, Piece, arranged, submatrix
from femdca._model.curves import Curve, Misfit, Norm
from femdca._model.rows import Rows, Terms
from femdca._parallel import count, largest, total
from femdca._problem import quantities
from femdca._problem.discretization import Discretization, Member
from femdca._problem.measures import Measure

MOST_ROWS = 50_000_000
TOTAL = "total"
_SMALL: Any = np.int32  # for numbers that each row has
LARGEST_SIZE = "largest size"
_OF_THE_CONTROL = ("strength", LARGEST_SIZE)


class Limit(NamedTuple):
    """One side of a quantity's limits, in one case."""

    name: str
    case: str
    side: str  # "at_least" or "at_most"

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "at_most" else -1.0


class Aim(NamedTuple):
    """`sign` × a quantity is minimised; or the strength, or the largest size of the control."""

    name: str
    sign: float
    is_worst: bool
    control_sign: float = 0.0  # that the bounds leave the control, if only one


class _Part(NamedTuple):
    """Some rows of one kind."""

    limit: Floats
    peak: int
    label: Indices
    entries: Indices
    other: Floats  # their sides, or the origins of their vectors


class RowBuilder:
    def __init__(self, space: Discretization) -> None:
        self._space, self._comm = space, space.model.comm
        self._places = len(space.model.nodes.weights)
        self._on_state: list[Piece] = []
        self._on_control: list[Piece] = []
        self._size, self._known = 0, dict[Hashable, int]()
        self._on_free: dict[Hashable, tuple[Matrix, Mask]] = {}
        self._signed: dict[Hashable, _Part] = {}
        self._lengths: list[_Part] = []
        self._curves: list[tuple[Curve, float, int, int]] = []  # with limit, peak and label
        self._term_of_peak: list[int] = []
        self._terms: list[tuple[float, int, int]] = []  # limit, group and label
        self._weights: list[float] = []
        self._is_signed, self._labels, self._rows = False, 0, 0
        self.labels: dict[Limit, range] = {}

    def limit(self, member: Member, measure: Measure, limit: Limit, *, is_aimed: bool) -> None:
        """One that `is_aimed` is not kept, but broken as little as can be."""
        self._require_linear(member, measure)
        size = (
            self._comm.allreduce(len(measure.gauge.x)) if measure.is_listed and not is_aimed else 1
        )
        label, group, peak = self._label(size), self._group(1.0) if is_aimed else -1, -1
        self.labels[limit], self._is_signed = (
            range(label, label + size),
            self._is_signed or is_aimed,
        )
        if is_aimed and measure.quantity.take != "spread":
            peak = self._term(1, 0.0, group, label)
        for index, k in enumerate(measure.steps.tolist()):
            end = measure.limit(limit.side, index)
            assert end is not None
            self._add(member, measure, k, limit.sign, limit.sign * end, label, peak, group)

    def total(self, member: Member, least: float, most: float) -> None:
        for side, sign, end in (("at_least", -1.0, least), ("at_most", 1.0, most)):
            if np.isfinite(end):
                label = self._label(1)
                self.labels[Limit(TOTAL, member.name, side)] = range(label, label + 1)
                self._of_total(member, sign, sign * end, -1, label)

    def aim(self, aim: Aim) -> None:
        label, members = self._label(1), self._space.members
        if aim.name not in _OF_THE_CONTROL:
            members = tuple(
                it for it in members if any(m.name == aim.name for m in it.space.measures)
            )
        whole, group, peak = sum(member.weight for member in members), -1, -1
        for member in members:
            measure = next((m for m in member.space.measures if m.name == aim.name), None)
            if group < 0 or not aim.is_worst:
                group = self._group(1.0 if aim.is_worst else member.weight / whole)
                peak = (
                    -1
                    if measure and measure.quantity.take == "spread"
                    else self._term(1, 0.0, group, label)
                )
            if measure is None:
                self._of_the_control(member, aim, peak, label)
                continue
            self._require_linear(member, measure)
            if measure.quantity.take is None and self._comm.allreduce(len(measure.gauge.x)) > 1:
                raise InputError(
                    'has many places, and is the objective. Give it a `take`, such as "max" or '
                    '"mean".',
                    measure.key,
                )
            is_size = measure.quantity.take in ("spread", "absmax", "rms") or quantities.is_length(
                measure.quantity
            )
            self._is_signed |= not is_size
            for k in measure.steps.tolist():
                self._add(member, measure, k, aim.sign, np.zeros(1), label, peak, group)

    def worst_fit(self) -> None:
        label = self._label(1)
        peak = self._term(1, 0.0, self._group(1.0), label)
        for it in self._space.members:
            curve = Misfit(self._comm, it.block.states, it.space.model.fit, it.space.cost_at_zero)
            self._curves.append((curve, 0.0, peak, label))

    def rows(self) -> Rows | None:
        if not self._labels:
            return None
        model, held = self._space.model, len(self._curves) * (self._comm.rank == 0)
        none, width = np.empty(0, dtype=int), self._space.mesh.geometry.dim
        signed = [
            _Part(np.empty(0), -1, none, none, np.empty(0)),
            *map(_finite, self._signed.values()),
        ]
        lengths = [
            _Part(np.empty(0), -1, none, none.reshape(0, width), np.empty((0, width))),
            *map(_finite, self._lengths),
        ]
        parts, curves = signed + lengths, self._curves[:held]
        terms = np.reshape(self._terms, (-1, 3))
        return Rows(
            nodes=model.nodes,
            on_state=arranged(self._comm, (self._size, len(model.fit.slope)), self._on_state),
            on_control=arranged(
                self._comm, (self._size, model.nodes.zeros().size), self._on_control
            ),
            entry=np.concatenate([part.entries for part in signed], dtype=_SMALL),
            side=np.concatenate([part.other for part in signed]),
            vectors=np.concatenate([part.entries for part in lengths]),
            origins=np.concatenate([part.other for part in lengths]),
            curves=[curve for curve, *_ in self._curves],
            limit=np.concatenate([*(part.limit for part in parts), [it[1] for it in curves]]),
            peak=np.concatenate(
                [*(np.full(len(it.limit), it.peak) for it in parts), [it[2] for it in curves]]
            ).astype(_SMALL),
            label=np.concatenate(
                [*(part.label for part in parts), [it[3] for it in curves]]
            ).astype(_SMALL),
            terms=Terms(
                np.array(self._term_of_peak, dtype=int),
                terms[:, 0] + 0.0,
                terms[:, 1].astype(int),
                terms[:, 2].astype(int),
                np.array(self._weights),
            ),
            units=np.ones(self._labels),
            strength=1.0,
            is_signed=self._is_signed,
        )

    def _add(
        self,
        member: Member,
        measure: Measure,
        k: int,
        sign: float,
        end: Floats,
        label: int,
        peak: int,
        group: int,
    ) -> None:
        """sign × the quantity in step k ≤ `end` + the peak."""
        gauge, take = measure.gauge, measure.quantity.take
        first, origin = self._entries(member, gauge, k), measure.at_zero(k, self._places)
        entries = first + np.arange(origin.size).reshape(origin.shape)
        is_each = measure.is_listed and peak < 0
        labels = label + np.arange(len(origin)) if is_each else np.broadcast_to(label, len(origin))
        if take is not None and np.isinf(end[0]):
            return
        if take == "rms" or (
            quantities.is_length(measure.quantity) and take in ("mean", "integral")
        ):
            weights = gauge.weights / (
                1.0 if take == "integral" else total(self._comm, gauge.weights)
            )
            norm = Norm(self._comm, entries, origin, weights, 1 + (take == "rms"))
            self._curves.append((norm, float(end[0]), peak, label))
        elif gauge.width > 1:
            self._lengths.append(_Part(end + np.zeros(len(origin)), peak, labels, entries, origin))
        elif take == "spread":
            peak = self._term(2, float(end[0]), group, label)
            for side in (1.0, -1.0):
                self._add_signed(
                    entries[:, 0], side, -side * origin[:, 0], peak + (side < 0), labels
                )
        else:
            is_size = take == "absmax" or quantities.is_length(measure.quantity)
            for side in (1.0, -1.0) if is_size else (sign,):
                room = end - side * origin[:, 0]
                if peak < 0:
                    # What the control cannot move, and is kept, would leave the limit no interior.
                    noise = 1e-12 * largest(self._comm, np.abs(origin))
                    room = np.where(self._is_fixed(member, gauge) & (room >= -noise), np.inf, room)
                self._add_signed(
                    entries[:, 0], side, room, peak, labels, (gauge, id(member.block), k)
                )

    def _add_signed(
        self,
        entries: Indices,
        side: float,
        limit: Floats,
        peak: int,
        labels: Indices,
        key: Hashable = None,
    ) -> None:
        """Of cases that have the same entries, only the tightest counts at each."""
        key = len(self._signed) if key is None else (key, side, peak)
        if (known := self._signed.get(key)) is not None:
            limit, labels = (
                np.minimum(limit, known.limit),
                np.where(limit < known.limit, labels, known.label),
            )
        else:
            self._rows += self._comm.allreduce(len(limit))
        if self._rows > MOST_ROWS:
            raise InputError(
                f"have over {MOST_ROWS:,} values to keep within limits, over all places, steps and "
                "cases. Take them over smaller regions, at points, or `during` a part of the time.",
                "quantities",
            )
        self._signed[key] = _Part(
            limit, peak, labels, entries, np.broadcast_to(float(side), len(limit))
        )

    def _entries(self, member: Member, gauge: Gauge, k: int) -> int:
        """Where the gauge's entries for that step begin."""
        block, slots = member.block, member.space.model.nodes.slots
        slot = min(max(k, 1), slots) - 1
        is_moving = gauge.on_state is not None
        key = gauge, id(block), k if is_moving else slot
        if key not in self._known:
            self._known[key], first = self._size, self._size
            self._size += len(gauge.x) * gauge.width
            size = int(member.space.states.free.sum())
            for matrix, row in ((gauge.on_state, k), (gauge.on_before, k - 1)):
                if matrix is not None:
                    mat = self._free_part(member, matrix)[0].mat
                    self._on_state.append(Piece(mat, first, block.states.start + row * size))
            if gauge.on_control is not None:
                column = block.controls.start + slot * self._places
                self._on_control.append(Piece(gauge.on_control.mat, first, column, 1 / block.scale))
        return self._known[key]

    def _free_part(self, member: Member, matrix: Matrix) -> tuple[Matrix, Mask]:
        """Its columns of the free nodes, and which of its rows have none."""
        free = member.space.states.free
        key = id(matrix), tuple(self._comm.allgather(hash(free.tobytes())))
        if key not in self._on_free:
            part = Matrix(submatrix(matrix.mat, np.ones(matrix.left.local_size, dtype=bool), free))
            self._on_free[key] = part, np.diff(part.mat.getValuesCSR()[0]) == 0
        return self._on_free[key]

    def _is_fixed(self, member: Member, gauge: Gauge) -> Mask:
        if gauge.on_state is None or gauge.on_control is not None:
            return np.zeros(len(gauge.x), dtype=bool)
        return self._free_part(member, gauge.on_state)[1]

    def _of_the_control(self, member: Member, aim: Aim, peak: int, label: int) -> None:
        self._is_signed |= aim.sign < 0
        if aim.name == "strength" and aim.control_sign:
            self._of_total(member, aim.sign * aim.control_sign, 0.0, peak, label)
            return
        gauge, nodes = gauges.of_control(self._space.controls, None), member.space.model.nodes
        firsts = [self._entries(member, gauge, k + 1) for k in range(nodes.slots)]
        entries = np.add.outer(firsts, np.arange(len(gauge.x))).ravel()
        if aim.name == "strength":
            weights = np.tile(gauge.weights * _duration(member), nodes.slots)
            norm = Norm(self._comm, entries[:, None], np.zeros((len(entries), 1)), weights, 1)
            self._curves.append((norm, 0.0, peak, label))
        else:
            for side in (1.0, -1.0):
                self._add_signed(
                    entries, side, np.zeros(len(entries)), peak, np.full(len(entries), label)
                )

    def _of_total(self, member: Member, side: float, limit: float, peak: int, label: int) -> None:
        gauge = gauges.of_control(self._space.controls, None).summed(as_mean=False)
        assert gauge.on_control is not None
        block, entries = member.block, self._size + np.arange(len(gauge.x))
        for slot in range(member.space.model.nodes.slots):
            column = block.controls.start + slot * self._places
            self._on_control.append(
                Piece(gauge.on_control.mat, self._size, column, _duration(member) / block.scale)
            )
        self._size += len(entries)
        self._add_signed(
            entries, side, np.full(len(entries), limit), peak, np.full(len(entries), label)
        )

    def _require_linear(self, member: Member, measure: Measure) -> None:
        gauge, space = measure.gauge, member.space
        if gauge.rest is not None and space.nonlinear_map is not None:
            raise InputError(
                "holds the nonlinear term, so it is not convex and can only be reported. Limit "
                'the flux at each facet, or its "max".',
                measure.key,
            )
        if not space.is_floating or gauge.on_state is None or measure.quantity.take == "spread":
            return
        ones, probe = (
            np.ones(len(space.states.free)),
            np.random.default_rng(0).random(len(space.states.free)),
        )
        sums, sizes = (np.abs(gauge.on_state @ each) for each in (ones, probe))
        if count(self._comm, sums > 1e-8 * largest(self._comm, sizes)):
            raise InputError(
                "depends on the state's constant, which an insulated body with no reaction leaves "
                'free. Use a difference (`minus`), a gradient or a "spread", or add a Dirichlet or '
                "Robin part.",
                measure.key,
            )

    def _label(self, size: int) -> int:
        self._labels += size
        return self._labels - size

    def _group(self, weight: float) -> int:
        self._weights.append(weight)
        return len(self._weights) - 1

    def _term(self, peaks: int, limit: float, group: int, label: int) -> int:
        """Give its first peak."""
        self._term_of_peak += [len(self._terms)] * peaks
        self._terms.append((limit, group, label))
        return len(self._term_of_peak) - peaks


def _duration(member: Member) -> float:
    return member.space.horizon.duration if member.space.horizon else 1.0


def _finite(part: _Part) -> _Part:
    if (kept := np.isfinite(part.limit)).all():
        return part
    return _Part(
        part.limit[kept], part.peak, part.label[kept], part.entries[kept], part.other[kept]
    )
