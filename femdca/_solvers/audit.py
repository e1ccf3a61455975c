"""Holds every lower bound against the costs that were seen, before anyone else sees it."""

from dataclasses import replace

from femdca._solvers.bound import Bound
from femdca._solvers.iterate import Iterate
from femdca._solvers.stages import Outcome, Stages

# Shares of the larger of J(0) and the cost.
_ROUNDING = 1e-8
_BOUGHT = 1e-3  # by breaking the limits as far as is allowed, which is a tenth of that


def excess_of(bound: Bound, stages: Stages, design: Iterate, *, is_global: bool = True) -> float:
    """How far the bound lies above the least cost that was seen; 0 if rounding explains that."""
    objective = stages.objective
    least = objective.value(design)
    if is_global:
        least = min(least, stages.monitor.least_seen, 0.0 if objective.admits_zero else least)
    share = _ROUNDING + _BOUGHT * min(objective.breach(design), 1.0)
    excess = bound.floor - least
    return excess if excess > share * max(objective.cost_at_zero, bound.cost) else 0.0


def audited(stages: Stages, outcome: Outcome) -> Outcome:
    """Without its bound, if that is wrong."""
    if outcome.bound is None:
        return outcome
    is_global = outcome.validity is None or outcome.validity.is_global
    excess = excess_of(outcome.bound, stages, outcome.iterate, is_global=is_global)
    return replace(outcome, bound=None, validity=None, refuted_by=excess) if excess else outcome
