"""How far a cost may be from the least one."""

import math
from dataclasses import dataclass

_RESOLUTION = 1e-11  # costs below this share of J(0) are lost in rounding
_LAST_DIGIT = 1e-16
_SOME_GAIN = 1e-2  # of an objective's reach
_NO_GAIN = 1e-4  # of an objective's reach: the least that a gap is a share of


@dataclass(frozen=True)
class Bound:
    """A control's cost lies at most `slack` above the optimum, which is at least J(0) + `floor`.

    The floor is kept as it was worked out, so that a wrong one can be caught.
    """

    slack: float
    floor: float
    possible: float  # the improvement that the gap is a share of
    cost: float

    @classmethod
    def below(
        cls,
        value: float,
        slack: float,
        cost_at_zero: float,
        *,
        admits_zero: bool = True,
        is_signed: bool = False,
        reach: float = 0.0,
    ) -> "Bound":
        """For a control with J(u) − J(0) = `value`. Only a signed cost may be negative.

        `reach` is how far a typical control moves the objective.
        """
        cost = max(cost_at_zero + value, 0.0)
        if not value and abs(slack) <= _LAST_DIGIT * abs(cost_at_zero):
            slack = 0.0  # or rounding errors would be the whole of the gap
        if is_signed:
            # Such a cost has no natural zero, so the change that it makes counts too.
            floor, slack, size = value - slack, max(slack, 0.0), abs(cost_at_zero + value)
            # A large constant in the state must not make every design look close.
            whole = max(min(size, _SOME_GAIN * reach or size), abs(value), slack)
            possible = max(slack - value, 0.0) if admits_zero else whole
            possible = max(possible, _NO_GAIN * reach)
            return cls(slack, floor, possible, max(size, possible))
        floor, slack = value - min(slack, cost), min(max(slack, 0.0), cost)
        cost = max(cost, _NO_GAIN * reach)
        possible = max(slack - value, _NO_GAIN * reach) if admits_zero else cost
        return cls(slack, floor, possible, cost)

    def tighter(self, other: "Bound") -> "Bound":
        return other if other.floor > self.floor else self

    @property
    def gap(self) -> float:
        """The share of the possible improvement that may be missing."""
        return _share(self.slack, self.possible)

    @property
    def cost_gap(self) -> float:
        """The share of the cost that may be needless."""
        return 0.0 if self.slack <= _RESOLUTION * self.possible else _share(self.slack, self.cost)

    def shortfall(self, leeway: float) -> float:
        """The larger of the two gaps, where that of the cost may be `leeway` times as large."""
        return max(self.gap, self.cost_gap / leeway)


def beats(value: float, best: float) -> bool:
    """By more than rounding, or the choice would vary with the number of ranks."""
    return value < best - 1e-10 * abs(best)


def _share(part: float, whole: float) -> float:
    if part == 0:
        return 0.0
    if math.isinf(part):
        return 1.0
    return part / whole if whole else math.inf
