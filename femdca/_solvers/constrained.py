"""The methods under limits or a total: relax, round so that they are still kept, and polish."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._penalties.penalty import mixed_nodes
from femdca._solvers.bound import beats
from femdca._solvers.certificate import Witness
from femdca._solvers.iterate import Iterate, evaluate
from femdca._solvers.rounding import sum_up_rounding
from femdca._solvers.stages import Outcome, Relaxed, Stages

# The relaxed control is raised by these shares before it is rounded, until the limits hold.
_MARGINS = (0.0, *(2.0 ** np.arange(-9, 4, 0.5)).tolist())
_CURVES = 4
_MAX_POLISHES = 3
_STATIONARY = 1e-3


def relaxed(stages: Stages, *, recorded: bool) -> tuple[Witness, Outcome]:
    """The relaxation's bound, and its control, which keeps the constraints if any does."""
    objective, monitor = stages.objective, stages.monitor
    convex = objective.constrained(objective.penalty.envelope())
    reached, iterate = stages.relax_from_inside(stages.settings.relaxation_gap, recorded=recorded)
    gap = objective.bound(reached.value, reached.slack).gap
    outcome = Outcome(iterate, objective.penalty.regularised(math.inf), gap <= stages.settings.gap)
    if objective.breach(iterate) > 1 and convex.constraints.has_limits and not monitor.exhausted():
        iterate, proved = convex.least_violation()
        is_proof = proved > 0 and objective.breach(iterate) > 1
        outcome = Outcome(
            iterate, outcome.regularised, is_proof, least_violation=proved if is_proof else None
        )
    return Witness(objective, reached.iterate), outcome


def relaxed_exactly(
    stages: Stages, goal: float, start: Floats | None = None
) -> tuple[Witness, Iterate]:
    """With or without constraints: the relaxation's bound, and its control with an exact state."""
    objective = stages.objective
    if objective.constraints is not None:
        settings = replace(stages.settings, relaxation_gap=goal)
        witness, outcome = relaxed(replace(stages, settings=settings), recorded=False)
        return witness, outcome.iterate
    witness = Witness(objective, stages.relax_quietly(goal, start).iterate)
    found = witness.accurate
    return witness, replace(found, state=objective.model.equation.state(found.control, found.state))


def globally(stages: Stages) -> Outcome:
    objective, monitor = stages.objective, stages.monitor
    witness, fallback = relaxed(stages, recorded=True)
    near = fallback.iterate
    if objective.breach(near) > 1:
        return fallback
    best = _bounded(fallback, witness, near)
    # The relaxed control keeps the constraints, so it stands until a rounding does better.
    for rounded in _roundings(stages, near) if not monitor.exhausted() else ():
        if objective.is_within(best.bound, stages.settings.gap) or monitor.exhausted():
            break
        other = _bounded(
            _polished(stages, replace(fallback, iterate=rounded), witness), witness, near
        )
        is_better = beats(objective.value(other.iterate), objective.value(best.iterate))
        best = other if is_better and objective.breach(other.iterate) <= 1 else best
    if objective.admits_zero and objective.value(best.iterate) > 0:
        best = _bounded(replace(best, iterate=objective.zero), witness, near)
    return stages.judged(replace(best, converged=True), witness, is_solved=fallback.converged)


def _roundings(stages: Stages, near: Iterate) -> Iterator[Iterate]:
    """The best that keeps the limits as it is, and others that may once their strengths adapt."""
    objective, u = stages.objective, near.control
    model, constraints, knee = objective.model, objective.constraints, objective.penalty.knee(u)
    assert constraints is not None
    mixed = mixed_nodes(objective.penalty, u)
    if not count(model.comm, mixed):
        return

    def rounded(margin: float, curve: int) -> Floats:
        raised = np.where(mixed, np.clip((1 + margin) * u, -knee, knee), u)
        return sum_up_rounding(model.nodes, raised, knee, curve)

    def keeps_limits(v: Floats) -> bool:
        amount = model.nodes.integral(v)
        # A total that is too large can be cut back, and one that is too small cannot.
        if (constraints.least > 0 and amount < constraints.least) or (
            constraints.most < 0 and amount > constraints.most
        ):
            return False
        z = model.equation.state(v, near.state, 1e-4)
        return constraints.limit_breach(z) <= 0.5

    keeping = []
    for curve in range(_CURVES):
        tried = (rounded(margin, curve) for margin in _MARGINS if not stages.monitor.cancelled())
        if (v := next(filter(keeps_limits, tried), None)) is not None:
            keeping.append(evaluate(model, v, near))
    if keeping:
        yield min(keeping, key=lambda each: float(f"{objective.value(each):.10g}"))
    plain = rounded(0.0, 0)
    if not any(count(model.comm, plain != each.control) == 0 for each in keeping):
        yield evaluate(model, plain, near)
    yield near


def _polished(stages: Stages, outcome: Outcome, witness: Witness) -> Outcome:
    """DCA on the control's support, while that is needed and closes a fair part of the gap."""
    objective, monitor, sharp = stages.objective, stages.monitor, outcome.regularised
    iterate, before, steps = outcome.iterate, math.inf, 0
    for stage in ("rounding", *["dca"] * _MAX_POLISHES):
        if stage == "dca":
            solved = objective.minimise(sharp.majorant(iterate.control), iterate, _STATIONARY / 10)
            iterate, steps = solved.iterate, solved.newton_steps
        value, is_kept = objective.value(iterate), objective.breach(iterate) <= 1
        residual = objective.residual(iterate, sharp.majorant(iterate.control))
        monitor.record(
            stage,
            iterate.control,
            value=value,
            regularised_value=value,
            residual=residual,
            newton_steps=steps,
            snapshot=None,
        )
        bound = witness.bound(iterate)
        if residual <= _STATIONARY or monitor.exhausted() or (stage == "dca" and not is_kept):
            break
        if is_kept:
            if objective.is_within(bound, stages.settings.gap) or before - value < bound.slack / 10:
                break
            before = value
    return replace(outcome, iterate=iterate)


def _bounded(outcome: Outcome, witness: Witness, near: Iterate) -> Outcome:
    relaxed = Relaxed.of(witness.objective, near)
    return replace(outcome, bound=witness.bound(outcome.iterate), relaxed=relaxed)
