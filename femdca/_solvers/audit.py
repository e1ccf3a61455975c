"""Holds every lower bound against the costs that were seen, before anyone else sees it."""

from dataclasses import replace

from femdca._solvers.stages import Outcome, Stages

# Shares of the larger of J(0) and the cost.
_ROUNDING = 1e-8
_BOUGHT = 1e-3  # by breaking the limits as far as is allowed, which is a tenth of that


def audited(stages: Stages, outcome: Outcome) -> Outcome:
    """Without its bound, if that lies above the cost of a design by more than rounding explains."""
    objective, bound, design = stages.objective, outcome.bound, outcome.iterate
    if bound is None:
        return outcome
    least = objective.value(design)
    if outcome.validity is None or outcome.validity.is_global:
        least = min(least, stages.monitor.least_seen, 0.0 if objective.admits_zero else least)
    share = _ROUNDING + _BOUGHT * min(objective.breach(design), 1.0)
    excess = bound.floor - least
    if excess <= share * max(objective.cost_at_zero, bound.cost):
        return outcome
    return replace(outcome, bound=None, validity=None, refuted_by=excess)
