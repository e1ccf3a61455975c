"""Finds the β, or the count, that gives a support or an error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from femdca._results.result import Result
from femdca._results.rows import breaks_limits
from femdca._studies import verdict
from femdca._studies.beta_guess import LONGEST_STRIDE, Guess

_CLOSE_ENOUGH = 0.005  # relative to what was asked for
_NEAR_BETA = 0.03  # a change in log β that is not worth a solve, in a search for an error
_MAX_SOLVES = 40
_MAX_STALLS = 3
_MAX_CHANCES = 2  # solves among values of β that differ by rounding alone
_RANGE = math.log(1e-15), math.log(1e6)  # of β/beta_max
_ALL_BUT_MET = 1e-3  # the error, as a share of that of doing nothing
_MET = "the target is all but met with it, so more would buy nothing"
MOST_ACTUATORS = 30  # where no count is given


@dataclass
class Search:
    """`solve` takes a β or a count, the seconds that are spent, and whether it is a mere trial.

    `halted` says why to stop, if there is a reason.
    """

    solve: Callable[[Any, float, bool], Result]
    halted: Callable[[], str | None]
    seen: list[Result] = field(default_factory=list)
    guess: Guess = field(default_factory=Guess)
    # What the guess has cost.
    seconds: float = 0.0
    pde_solves: int = 0
    newton_iterations: int = 0

    def balanced_beta(self, q: float) -> float:
        """Where u = 0 is not allowed: the β that doubles the cost of the control for β = 0."""
        plain = self._next(0.0)
        area, size = plain.support_measure, sum(abs(row.strength) for row in plain.actuators)
        return max(plain.cost, plain.cost_at_zero) / (area * (size / area) ** q) if area else 0.0

    def is_beyond_reach(self, share: float | None, error: float | None) -> bool:
        """Whether the solve for β = 0, if there was one, has settled the matter."""
        if not self.seen or (plain := self.seen[0]).status == "not_converged":
            return False
        if plain.status == "infeasible":
            return True
        if share is not None:
            return _covered(plain) < (1 - _CLOSE_ENOUGH) * share
        # The part of its cost that is not proved necessary might all be error.
        needless = plain.cost - (plain.lower_bound or 0.0)
        least = max(1 - 2 * needless / (plain.tracking_error**2 or 1.0), 0.0) ** 0.5
        return least * _error(plain) > (1 + _CLOSE_ENOUGH) * (error or 0.0)

    def for_support(self, share: float, beta_max: float) -> Result:
        def miss(result: Result) -> float:
            return _covered(result) / share - 1 if share else float(_covered(result) > 0)

        why = self._settled(share, None) or self._narrow(
            miss, beta_max, (-_CLOSE_ENOUGH, _CLOSE_ENOUGH), 1e-5
        )
        best = min(self._usable, key=lambda result: abs(_covered(result) - share))
        best = self.seen[-1] if why == _MET else best
        allowed = max(abs(miss(best)), _CLOSE_ENOUGH)
        # Narrowing the gap spreads the control over its mixed nodes.
        if (best.mixed_measure or 0.0) <= share * best.control_measure:
            best = self._polished(
                best,
                lambda found: (
                    (-1 if why == _MET else -allowed)
                    <= miss(found)
                    <= max(miss(best), _CLOSE_ENOUGH)
                ),
            )
        note = f"beta = {best.beta:.6g} covers {_covered(best):.2%} of the control region"
        if abs(miss(best)) > _CLOSE_ENOUGH:
            note += f", not {share:.2%}: {why}"
        return self._summed(best, note if beta_max else None, support=share)

    def for_error(self, wanted: float, beta_max: float) -> Result:
        def miss(result: Result) -> float:
            return 1 - _error(result) / wanted if wanted else -1.0

        room = max(_CLOSE_ENOUGH, _NEAR_BETA * min(abs(self.guess.slope or 0.0), 1.0))
        if self.guess.slope:
            step = max(room / 2 / self.guess.slope, -10 * _NEAR_BETA)
            self.guess = replace(self.guess, position=self.guess.position + step)
        why = self._settled(None, wanted) or self._narrow(
            miss, beta_max, (0.0, room), _NEAR_BETA, until_met=False
        )
        if close := [result for result in self._usable if _error(result) <= wanted]:
            best = max(close, key=lambda result: result.beta)
            best = self._polished(best, lambda result: _error(result) <= wanted)
            note = f"beta = {best.beta:.6g} is the largest found that keeps the rms error within"
            return self._summed(best, f"{note} {wanted:g}", rms_error=wanted)
        best = _short_of(min(self._usable, key=_error), wanted)
        note = f"An rms error of {wanted:g} was not reached; the least was {_error(best):.4g}"
        return self._summed(best, f"{note}, at beta = {best.beta:.6g}: {why}", rms_error=wanted)

    def for_count(self, wanted: float, fewest: int, most: int, enough: float) -> Result:
        """`enough` is a cost above which the error is too large."""
        for count in range(fewest, most + 1):
            found = self._next(count)
            if not breaks_limits(found) and _error(found) <= wanted:
                used = max(count, found.actuator_count)  # a halted search jumps ahead
                note = f"{used} actuator{' is' if used == 1 else 's are'} the fewest"
                before = self.seen[-2] if count > fewest else found
                is_proved = before is found or before.status == "infeasible"
                is_proved = used == count and (is_proved or (before.lower_bound or 0.0) >= enough)
                note += f" {'that can' if is_proved else 'found to'} keep the rms error within"
                return self._summed(found, f"{note} {wanted:g}", rms_error=wanted)
            if self.halted() or (not breaks_limits(found) and found.actuator_count < count - 1):
                break
        if self.halted():
            found = min(self._usable, key=_error)
        note = f"An rms error of {wanted:g} was not reached with up to {count} actuators"
        return self._summed(
            _short_of(found, wanted), f"{note}; theirs is {_error(found):.4g}", rms_error=wanted
        )

    def _settled(self, share: float | None, error: float | None) -> str | None:
        return "beta cannot be lower" if self.is_beyond_reach(share, error) else None

    def _narrow(
        self,
        miss: Callable[[Result], float],
        beta_max: float,
        close: tuple[float, float],
        resolution: float,
        *,
        until_met: bool = True,
    ) -> str:
        """Bracket the zero of `miss` in log β, and close in by regula falsi; say why that ended.

        `miss` falls as β grows.
        """
        ends: dict[bool, tuple[float, float]] = {}  # by whether the control is too dense
        position, middle, last = self.guess.position, sum(close) / 2, None
        slope, chances = self.guess.slope, _MAX_CHANCES
        while len(self.seen) < _MAX_SOLVES:
            found = self._next(beta_max * math.exp(position))
            is_stalled, off = found.status == "not_converged", miss(found)
            if why := self.halted():
                return why
            if found.status == "infeasible" or beta_max == 0:
                return "no beta changes the design"
            if close[0] <= off <= close[1] and not is_stalled:
                return ""
            if until_met and _is_nearest(found, off):
                return "one node more or less jumps past it"
            if len(self.seen) - len(self._converged) >= _MAX_STALLS:
                return f"the solver did not converge at {_MAX_STALLS} values of beta"
            is_dense = off > middle
            if is_dense == last and (not is_dense) in ends:
                # The Illinois rule: an end that stays counts for less.
                ends[not is_dense] = ends[not is_dense][0], ends[not is_dense][1] / 2
            ends[is_dense], last = (position, min(off, 1e3) - middle), is_dense
            if len(ends) == 2:
                (sparse, below), (dense, above) = ends[False], ends[True]
                chances -= slope is not None and abs(slope * (sparse - dense)) < _CLOSE_ENOUGH / 2
                if abs(sparse - dense) < resolution or chances < 0:
                    return "the design jumps past it as beta varies"
                position = dense + min(max(above / (above - below), 0.05), 0.95) * (sparse - dense)
            elif why := self._is_futile(found, is_dense, until_met):
                return why
            else:
                stride = min(max(abs(position), 1.0), LONGEST_STRIDE)
                if slope is not None:
                    stride = min(stride, abs((off - middle) / slope) * 2 ** (len(self.seen) - 1))
                position += stride if is_dense else -stride
                if not _RANGE[0] < position < _RANGE[1]:
                    return f"beta was tried as far as {found.beta:.3g}"
        return f"the search ended after {_MAX_SOLVES} solves"

    def _is_futile(self, found: Result, is_dense: bool, until_met: bool) -> str | None:
        """Why to go no further in one direction."""
        if is_dense and not found.actuator_count:
            return "nothing is left to switch off"
        at_zero = (2 * found.cost_at_zero) ** 0.5
        # A trial's rounding may leave more of the error than its bound does.
        least = (2 * found.lower_bound) ** 0.5 if found.lower_bound is not None else math.inf
        error = min(found.tracking_error, max(least, found.tracking_error / 10))
        is_met = error <= _ALL_BUT_MET * at_zero and found.status != "not_converged"
        if until_met and is_met and not is_dense:
            return _MET
        far = [
            r
            for r in self.seen
            if r.beta and abs(math.log(r.beta / found.beta)) > LONGEST_STRIDE - 0.1
        ]
        if far and far[-1].actuator_count:
            before = far[-1]
            # Rounding alone moves a node or two.
            noise = max(_CLOSE_ENOUGH, 2 / max(found.control_dofs - found.zero_count, 20))
            is_same = abs(_covered(found) - _covered(before)) <= noise * _covered(found)
            if is_same and abs(_error(found) - _error(before)) <= noise / 5 * _error(found):
                return (
                    f"the design hardly changed from beta = {before.beta:.3g} to {found.beta:.3g}"
                )
        return None

    def _polished(self, best: Result, is_as_near: Callable[[Result], bool]) -> Result:
        """Trials leave the last of the gap alone. Narrow it, if the design stays as near."""
        is_close = best.status == "optimal" and (best.cost_gap or 0.0) <= verdict.COST_GAP
        if self.halted() or best.method != "auto" or best.gap is None or is_close:
            return best
        again = self._next(best.beta, is_trial=False)
        is_better = again.status != "not_converged" and (again.gap or 0.0) < best.gap
        if is_better and not is_as_near(again) and again.cost < best.cost:
            note = (
                "A plain solve at this beta finds a design that costs less, but is further from "
                "what was asked."
            )
            return replace(best, notes=(*best.notes, note))
        return again if is_better and is_as_near(again) else best

    def _next(self, value: float, *, is_trial: bool = True) -> Result:
        self.seen.append(self.solve(value, self._seconds, is_trial))
        return self.seen[-1]

    @property
    def _seconds(self) -> float:
        return self.seconds + sum(result.seconds for result in self.seen)

    @property
    def _converged(self) -> list[Result]:
        return [result for result in self.seen if result.status != "not_converged"]

    @property
    def _usable(self) -> list[Result]:
        """Doing nothing is no answer where the other solves merely did not converge."""
        if self.halted():
            return [result for result in self.seen if not breaks_limits(result)] or self.seen
        is_enough = any(result.actuator_count for result in self._converged)
        return self._converged if is_enough else self.seen

    def _summed(self, best: Result, note: str | None, **asked: float) -> Result:
        """`best`, with the work of the whole search."""
        if (why := self.halted()) and best.status != "not_converged":
            told = verdict.quality(best.gap, best.cost_gap, of_cost=not best.zero_allowed)
            message = f"Not converged: {why}, so this is the search's best so far, and {told}."
            best = replace(best, status="not_converged", message=message)
        return replace(
            best,
            notes=(*best.notes, *[f"{note}."] * (note is not None and best.status != "infeasible")),
            problem=best.problem | asked,
            seconds=self._seconds,
            pde_solves=self.pde_solves + sum(result.pde_solves for result in self.seen),
            newton_iterations=self.newton_iterations
            + sum(result.newton_iterations for result in self.seen),
        )


def _short_of(result: Result, wanted: float) -> Result:
    if breaks_limits(result):
        return result
    return replace(result, message=f"The rms error stays above {wanted:g}. {result.message}")


def _is_nearest(result: Result, miss: float) -> bool:
    """Whether the support is within half of one of its nodes."""
    nodes = result.control_dofs - result.zero_count
    return result.status != "not_converged" and 0 < 2 * nodes * abs(miss) < 1 + miss


def _covered(result: Result) -> float:
    return result.support_measure / result.control_measure


def _error(result: Result) -> float:
    return result.rms_error or 0.0
