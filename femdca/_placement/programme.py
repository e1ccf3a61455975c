"""A linear programme in the strengths at some places, or a mixed-integer one, for HiGHS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, kron
from scipy.spatial import KDTree

from femdca._arrays import Floats, Indices
from femdca._placement.count import Count
from femdca._placement.cut_table import CutTable, Inequalities

FAR = 1e6  # typical strengths, at which a programme that has no bound yet is cut off
_OFF = 1e-9  # of a typical strength
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-7,
    "mip_rel_gap": 0.0,
}
_STATUS = highspy.HighsModelStatus


@dataclass(frozen=True)
class Programme:
    """Minimise the table's objective + the prices of the strengths and of the places that are on.

    `caps` and `prices` have an axis for the sign, positive first, one for the place, and one for
    the slot.
    """

    table: CutTable
    caps: Floats  # of the strengths' sizes
    prices: Floats  # of each unit of size
    fixed: Floats
    points: Floats
    count: Count
    strength: float  # a typical one
    scale: float  # and a typical cost

    def columns(self, places: Indices) -> Indices:
        slots = self.caps.shape[2]
        return (places[:, None] * slots + np.arange(slots)).ravel()

    def price_of(self, places: Indices, strengths: Floats) -> float:
        sizes = np.maximum([strengths, -strengths], 0.0)
        return float(
            np.sum(self.prices[:, places] * sizes) + self.fixed[places] @ strengths.any(axis=1)
        )


class Solution(NamedTuple):
    places: Indices
    strengths: Floats  # a row for each
    bound: float  # on the cost less J(0) or, where the limits yield, on their violation
    yields: bool
    duals: Floats  # of the terms, and then of the cuts
    count_dual: float
    size: float  # of all parts of the strengths, those that cancel too
    is_far: bool = False  # whether it rests on a cap that the problem does not have


class Master:
    """It takes in the cuts that the table has gained, and goes on from its last basis.

    With `switches` that are "relaxed" or "integer" it knows the count and the fixed prices.
    """

    def __init__(self, it: Programme, places: Indices, switches: str | None = None) -> None:
        self._it, self.places, self._columns = it, places, it.columns(places)
        self._highs, self._taken, self._count_row = highspy.Highs(), 0, None
        self._totals_yield = self._has_ceiling = False
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        caps = it.caps[:, places].reshape(2, -1) / it.strength
        self._signs = [sign for sign in (0, 1) if it.caps[sign].any()]
        self._caps, self._free = caps[self._signs].ravel(), len(it.table.prices)
        self._parts, self._switches = len(self._caps), len(places) * (switches is not None)
        unit = it.prices[:, places].reshape(2, -1)[self._signs].ravel() * it.strength
        self._costs = (
            np.concatenate([unit, it.table.prices, [0.0], it.fixed[places][: self._switches]])
            / it.scale
        )
        self._yielding = self._parts + self._free
        lower, upper = np.zeros(len(self._costs)), np.ones(len(self._costs))
        lower[self._parts : self._yielding] = -np.inf
        upper[: self._yielding + 1] = np.concatenate([self._caps, np.full(self._free, np.inf), [0]])
        self._highs.addVars(len(lower), lower, upper)
        self._all = np.arange(len(lower), dtype=np.int32)
        if switches is not None:
            self._add_switches(caps[self._signs], is_integer=switches == "integer")
        if switches != "integer":
            self._highs.setOptionValue("presolve", "off")
        self._first_term = self._highs.getNumRow()
        self._add(it.table.terms(self._columns))

    def solved(self, *, yields: bool = False) -> Solution | None:
        """Where the limits cannot be met they yield. None if HiGHS fails."""
        self._prepare(yields)
        status, is_far = self._run(), False
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            self._cap(np.minimum(self._caps, FAR))
            status, is_far = self._run(), True
        found = self._solution(yields, is_far) if status == _STATUS.kOptimal else None
        if is_far:
            self._cap(self._caps)
        if found is None and not yields:
            return self.solved(yields=True)
        if found is None and self._it.table.totals and not self._totals_yield:
            self._let_totals_yield()
            return self.solved(yields=True)
        return found

    def branched(
        self,
        start: Indices | None,
        allowance: float,
        found: Callable[[Indices, Floats], None],
        halts: Callable[[float], bool],
        *,
        yields: bool = False,
    ) -> float:
        """Hand each better layout to `found`, until the bound, which it gives, is that close.

        `halts` is told of the bound on the way.
        """
        highs = self._highs
        self._prepare(yields)
        highs.setOptionValue("mip_abs_gap", allowance / (1.0 if yields else self._it.scale))
        if start is not None:
            self._start_from(start)
        failures: list[BaseException] = []

        def guarded(work: Callable[[Any], None]) -> Callable[[Any], None]:
            def call(event: Any) -> None:
                try:
                    work(event)
                except BaseException as error:  # it must not unwind through HiGHS
                    failures.append(error)

            return call

        def improved(event: Any) -> None:
            x = np.array(event.data_out.mip_solution)
            on = x[self._yielding + 1 :] > 0.5
            found(self.places[on], self._strengths(x)[on])

        def asked(event: Any) -> None:
            bound = self._value(event.data_out.mip_dual_bound, yields)
            event.interrupt(bool(failures) or halts(bound))

        highs.cbMipImprovingSolution.subscribe(guarded(improved))
        highs.cbMipInterrupt.subscribe(guarded(asked))
        highs.run()
        highs.clearCallbacks()
        if failures:
            raise failures[0]
        if (status := highs.getModelStatus()) == _STATUS.kInfeasible:
            if yields and self._it.table.totals and not self._totals_yield:
                self._let_totals_yield()
                return self.branched(start, allowance, found, halts, yields=True)
            return math.inf
        is_bounded = status in (_STATUS.kOptimal, _STATUS.kInterrupt)
        return self._value(highs.getInfo().mip_dual_bound, yields) if is_bounded else -math.inf

    def weakest(self, ceiling: float, sense: float = 1.0) -> Solution | None:
        """The least total size, or with a `sense` of −1 the largest, that costs at most so much."""
        if not self._has_ceiling:
            self._prepare(yields=False)
            limit = (ceiling + self._it.table.aim_at_zero) / self._it.scale
            self._rows(csr_array(self._costs[None]), np.array([limit]))
        self._has_ceiling = True
        self._prepare(yields=False)
        self._highs.changeColsCost(len(self._all), self._all, sense * (self._all < self._parts))
        return self._solution(False, False) if self._run() == _STATUS.kOptimal else None

    def hold_near(self, strengths: Floats, reach: float) -> None:
        sizes = np.maximum([strengths, -strengths], 0.0).reshape(2, -1)[self._signs].ravel()
        lower, upper = ((sizes + step) / self._it.strength for step in (-reach, reach))
        parts = self._all[: self._parts]
        self._highs.changeColsBounds(
            len(parts), parts, np.maximum(lower, 0.0), np.minimum(upper, self._caps)
        )

    def _add_switches(self, caps: Floats, *, is_integer: bool) -> None:
        it, size, slots = self._it, len(self.places), self._it.caps.shape[2]
        beside = csr_array((size * slots, self._free + 1))
        shares = [eye_array(size * slots).multiply(1 / np.where(cap, cap, np.inf)) for cap in caps]
        links = hstack([*shares, beside, -kron(eye_array(size), np.ones((slots, 1)))])
        self._rows(csr_array(links), np.zeros(size * slots))
        first, self._count_row = self._yielding + 1, self._highs.getNumRow()
        self._rows(csr_array(1.0 * (self._all >= first)[None]), np.array([it.count.most]))
        if is_integer:
            kinds = np.full(size, highspy.HighsVarType.kInteger, dtype=np.uint8)
            self._highs.changeColsIntegrality(size, self._all[first:], kinds)
        if is_integer and it.count.spacing:
            reach = np.nextafter(it.count.least_distance, 0)
            pairs = KDTree(it.points[self.places]).query_pairs(reach, output_type="ndarray")
            entries = np.ones(pairs.size), first + pairs.ravel(), 2 * np.arange(len(pairs) + 1)
            self._rows(csr_array(entries, (len(pairs), len(self._all))), np.ones(len(pairs)))

    def _add(self, new: Inequalities) -> None:
        parts = [(1 - 2 * sign) * self._it.strength * new.rows for sign in self._signs]
        self._rows(csr_array(np.hstack([*parts, -new.lifts, -new.yields[:, None]])), new.limits)

    def _rows(self, matrix: Any, limits: Floats) -> None:
        if len(limits):
            entries = (
                matrix.indptr[:-1].astype(np.int32),
                matrix.indices.astype(np.int32),
                matrix.data,
            )
            self._highs.addRows(
                len(limits), np.full(len(limits), -np.inf), limits, matrix.nnz, *entries
            )

    def _prepare(self, yields: bool) -> None:
        table, highs = self._it.table, self._highs
        new = table.cuts(self._columns, self._taken)
        new.yields[: max(table.totals - self._taken, 0)] = 0.0
        self._add(new)
        self._taken = len(table)
        costs = 1.0 * (self._all == self._yielding) if yields else self._costs
        highs.changeColsCost(len(self._all), self._all, costs)
        highs.changeColBounds(self._yielding, 0.0, np.inf if yields else 0.0)

    def _let_totals_yield(self) -> None:
        self._totals_yield, first = True, self._first_term + len(self._it.table.groups)
        for row in range(first, first + self._it.table.totals):
            self._highs.changeCoeff(row, self._yielding, -1.0)

    def _cap(self, caps: Floats) -> None:
        self._highs.changeColsBounds(
            self._parts, self._all[: self._parts], np.zeros(len(caps)), caps
        )

    def _run(self) -> Any:
        """A basis that has become ill-conditioned is dropped, and then the simplex method too."""
        highs = self._highs
        for solver in ("simplex", "simplex", "ipm"):
            highs.setOptionValue("solver", solver)
            highs.run()
            status = highs.getModelStatus()
            if status in (
                _STATUS.kOptimal,
                _STATUS.kInfeasible,
                _STATUS.kUnbounded,
                _STATUS.kUnboundedOrInfeasible,
            ):
                break
            highs.clearSolver()
        return status

    def _start_from(self, places: Indices) -> None:
        """HiGHS finds the strengths."""
        switches = self._all[self._yielding + 1 :]
        self._highs.setSolution(len(switches), switches, 1.0 * np.isin(self.places, places))

    def _strengths(self, x: Floats) -> Floats:
        parts = np.clip(x[: self._parts], 0.0, self._caps)
        parts = (parts * (parts > _OFF)).reshape(len(self._signs), -1)
        sizes = (1.0 - 2 * np.array(self._signs)) @ parts * self._it.strength
        caps = self._it.caps[:, self.places]
        return np.clip(sizes.reshape(caps.shape[1:]), -caps[1], caps[0]) + 0.0

    def _value(self, found: float, yields: bool) -> float:
        return found if yields else found * self._it.scale - self._it.table.aim_at_zero

    def _solution(self, yields: bool, is_far: bool) -> Solution:
        found, scale = self._highs.getSolution(), 1.0 if yields else self._it.scale
        duals = np.maximum(-scale * np.array(found.row_dual), 0.0)
        strengths, size = self._strengths(x := np.array(found.col_value)), x[: self._parts].sum()
        on, value = strengths.any(axis=1), self._value(self._highs.getObjectiveValue(), yields)
        count = 0.0 if self._count_row is None else float(duals[self._count_row])
        bound = -math.inf if is_far else value
        return Solution(
            self.places[on],
            strengths[on],
            bound,
            yields,
            duals[self._first_term :],
            count,
            size * self._it.strength,
            is_far,
        )
