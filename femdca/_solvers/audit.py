"""Holds every lower bound against the costs that were seen, before anyone else sees it."""

from dataclasses import replace

from femdca._solvers.stages import Outcome, Stages

_ROUNDING = 1e-8  # of the larger of J(0) and the cost
_UNPRICED = 1e4  # times that, for all of the allowed violation, where a cut left no multipliers


def audited(stages: Stages, outcome: Outcome) -> Outcome:
    """Without its bound, if that lies above the cost of a design by more than rounding explains."""
    objective, bound, design = stages.objective, outcome.bound, outcome.iterate
    if bound is None:
        return outcome
    least = objective.value(design)
    if outcome.validity is None or outcome.validity.is_global:
        least = min(least, stages.monitor.least_seen, 0.0 if objective.admits_zero else least)
    excess, allowed = bound.floor - least, _ROUNDING * max(objective.size, bound.cost)
    if objective.constraints and outcome.multipliers:
        # The bound is for designs that keep the limits to the last digit.
        allowed += 2 * objective.constraints.bought(
            outcome.multipliers, design.control, design.state
        )
    else:
        allowed *= 1 + _UNPRICED * min(objective.breach(design), 1.0)
    if excess <= allowed:
        return outcome
    return replace(outcome, bound=None, validity=None, refuted_by=excess)
