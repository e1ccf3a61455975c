"""A field under a nonlinear equation: relax by Gauss-Newton steps, round once, end with DCA."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import ALLOWED
from femdca._parallel import count
from femdca._penalties.penalty import ConvexPenalty, Regularised
from femdca._solvers import constrained
from femdca._solvers.certificate import Witness
from femdca._solvers.iterate import Iterate
from femdca._solvers.monitor import Snapshot
from femdca._solvers.nonlinear.tangent import KEPT, Tangent
from femdca._solvers.relaxation import Start
from femdca._solvers.stages import (
    SHARP,
    STAGE_TOLERANCE,
    Certified,
    Memory,
    Outcome,
    Relaxed,
    Stages,
)

_PATIENCE = 25  # steps without a clear new low
_SHARES = 0.5, 0.95  # of the fit's square that may cover the remainder; a larger one costs bound

type LinearMethod = Callable[[Stages, Floats | None], Outcome]


@dataclass(frozen=True)
class _Relaxation:
    at: Tangent
    stages: Stages  # of the linear problem there
    witness: Witness
    floor: float
    is_solved: bool


def outcome_of(stages: Stages, start: Floats | None, linear: LinearMethod) -> Outcome:
    objective, resumed = stages.objective, stages.monitor.snapshot
    if stages.settings.method == "auto" and objective.gradient_term is None:
        return _globally(stages, resumed.relaxed if resumed else start, linear)
    at = _start(stages, resumed.control if resumed else start)
    if resumed is None and start is None:
        plain = objective.penalty.unpenalised()
        quiet = replace(stages, monitor=at.stages(stages).monitor)
        at = _descended(quiet, at, ConvexPenalty(plain), 1e-4)[0]
    gammas: tuple[float, ...] = (stages.settings.gamma,)
    if resumed or stages.settings.method == "auto":
        gammas = resumed.gammas if resumed else stages.rising_gammas(at.u)
    outcome = _locally(stages, at, gammas)
    if objective.gradient_term is not None or objective.breach(outcome.iterate) > 1:
        return outcome
    bound, validity = certified(stages, outcome.iterate)
    return replace(outcome, bound=bound, validity=validity)


def certified(stages: Stages, iterate: Iterate) -> Certified:
    """For any admissible control."""
    return _certified(_relaxed(stages, Tangent.at_zero(stages.objective), recorded=False), iterate)


def unrounded(stages: Stages, start: Floats | None) -> tuple[Iterate, float]:
    """The relaxed problem's solution, and its tangent's bound."""
    found = _relaxed(stages, _warm_start(stages, start), recorded=False)
    stages.memory.on_curve = found.at.u, found.at.z
    dual = found.witness.accurate
    return replace(dual, control=found.at.u, state=found.at.z, dual=found.at.z), found.floor


def _warm_start(stages: Stages, u: Floats | None) -> Tangent:
    if u is None and stages.memory.on_curve is not None and not stages.objective.zero_is_optimal:
        return Tangent(stages.objective, *stages.memory.on_curve)
    return _start(stages, u)


def _start(stages: Stages, u: Floats | None) -> Tangent:
    zero = Tangent.at_zero(stages.objective)
    return zero if u is None else zero.jumped(u) or zero


def _globally(stages: Stages, start: Floats | None, linear: LinearMethod) -> Outcome:
    objective, monitor, settings = stages.objective, stages.monitor, stages.settings
    found = _relaxed(stages, _warm_start(stages, start), recorded=True)
    at, sharp = found.at, objective.penalty.regularised(math.inf)
    stages.memory.on_curve = at.u, at.z
    outcome = Outcome(at.true_iterate, sharp, converged=False)
    if at.breach > 1:
        return outcome
    if (found.floor or not objective.admits_zero) and not monitor.exhausted():
        rounded = linear(found.stages, None).iterate
        monitor.newton_iterations += found.stages.monitor.newton_iterations
        if (there := at.jumped(rounded.control, rounded.state)) is not None:

            def is_enough(point: Tangent) -> bool:
                value = point.value()
                bound = objective.bound(value, value - found.floor)
                return settings.acceptable > 0 and objective.is_within(bound, 0.8 * settings.gap)

            there = replace(there, prices=rounded.prices, guess=rounded.adjoint, length=1.0)
            _record(stages, "rounding", there, sharp, _residual(there, sharp), 0, None)
            other = _locally(stages, there, SHARP, is_enough)
            is_better = objective.value(other.iterate) <= at.value() - 1e-12 * at.value()
            if objective.breach(other.iterate) <= 1 and is_better:
                outcome = other
    if objective.admits_zero and objective.value(outcome.iterate) > 0:
        outcome = replace(outcome, iterate=objective.zero)
    bound, validity = _certified(found, outcome.iterate)
    return replace(
        outcome,
        converged=found.is_solved and not monitor.exhausted(),
        relaxed=Relaxed.of(objective, found.witness.relaxed),
        bound=bound,
        validity=validity,
    )


def _relaxed(stages: Stages, at: Tangent, *, recorded: bool) -> _Relaxation:
    objective, monitor, goal = stages.objective, stages.monitor, stages.settings.relaxation_gap
    density, gap, memory = objective.penalty.envelope().density, 0.1, Memory()
    lowest, idle = np.full(2, np.inf), 0
    if objective.zero_is_optimal and not count(monitor.comm, at.u):
        return _Relaxation(at, at.stages(stages), Witness(objective, objective.zero), 0.0, True)
    while True:
        inner, accuracy = at.stages(stages, memory), max(goal / 2, gap / 300)
        witness, solution = constrained.relaxed_exactly(inner, accuracy)
        floor, value = at.shift + witness.bound(at.iterate).floor, at.value(density)
        gap = objective.shortfall(objective.bound(value, value - floor))
        if goal < gap < 5 * accuracy and accuracy > goal / 2 and not monitor.cancelled():
            continue  # the linear problem's own gap hides the step
        steps, inner.monitor.newton_iterations = inner.monitor.newton_iterations, 0
        if recorded:
            monitor.record(
                "relaxation",
                at.u,
                value=at.value(),
                regularised_value=value,
                residual=ALLOWED * at.breach,
                gap=objective.bound(value, value - floor).gap if at.breach <= 1 else None,
                newton_steps=steps,
                snapshot=Snapshot(relaxed=at.u),
            )
        progress = np.array([at.breach, np.inf] if at.breach > KEPT else [np.inf, gap])
        idle, lowest = (
            0 if (progress < 0.9 * lowest).any() else idle + 1,
            np.minimum(progress, lowest),
        )
        is_last = (gap <= goal and at.breach <= KEPT) or idle >= _PATIENCE
        is_last |= monitor.exhausted() if recorded else monitor.cancelled()
        if is_last or (there := at.towards(solution, density)) is None:
            is_solved = at.breach <= 1 and gap <= stages.settings.gap
            return _Relaxation(at, inner, witness, floor, is_solved)
        at, gap, known = there, min(gap, 0.1), memory.relaxed
        if known is not None:
            proximal = known.proximal and max(known.proximal, 1e-3 * objective.gain)
            known = Start(at.iterate, proximal or 1e-9 * objective.gain, beta=known.beta)
        memory = Memory(relaxed=known)


def _certified(found: _Relaxation, iterate: Iterate) -> Certified:
    at, dual = found.at, found.witness.accurate
    objective, envelope = at.whole, at.whole.penalty.envelope()
    value, square = (
        objective.value(iterate),
        at.objective.model.norm(dual.dual - at.iterate.state) ** 2,
    )
    errors = at.curve.state_error(at.u, at.z, dual.adjoint)
    errors += at.curve.state_error(iterate.control, iterate.state, iterate.adjoint)
    for share in _SHARES:
        validity = at.curve.validity(at.z, dual.adjoint, share, (envelope.lower, envelope.upper))
        if validity is not None and validity.is_global:
            break
    if validity is None:
        return None, None
    # The dual point lies beside the state that was linearised about.
    slack = value - found.floor + errors + share / (1 - share) * square / 2
    if not (value or found.floor):
        slack = 0.0  # where nothing can be gained, rounding errors would be the whole of the gap
    return objective.bound(value, slack), validity


def _locally(
    stages: Stages,
    at: Tangent,
    gammas: tuple[float, ...],
    is_enough: Callable[[Tangent], bool] | None = None,
) -> Outcome:
    settings = stages.settings
    for index, gamma in enumerate(gammas):
        epsilon = settings.epsilon if settings.method == "pda" else None
        penalty = stages.objective.penalty.regularised(gamma, epsilon)
        tolerance = settings.tolerance if index == len(gammas) - 1 else STAGE_TOLERANCE
        known = None if is_enough else Snapshot(gammas=gammas[index:])
        at, converged = _descended(stages, at, penalty, tolerance, known, is_enough)
    return Outcome(at.true_iterate, penalty, converged)


def _descended(
    stages: Stages,
    at: Tangent,
    penalty: Regularised,
    tolerance: float,
    known: Snapshot | None = None,
    is_enough: Callable[[Tangent], bool] | None = None,
) -> tuple[Tangent, bool]:
    """DCA, which linearises the equation anew with each majorant. Say whether it has converged."""
    monitor, residual = stages.monitor, _residual(at, penalty)
    lowest, idle = residual, 0
    while residual > tolerance and idle < 2 * _PATIENCE and not monitor.exhausted():
        if is_enough is not None and at.breach <= KEPT and is_enough(at):
            return at, True
        majorant = penalty.majorant(at.u)
        solved = at.objective.minimise(majorant, at.iterate, max(tolerance / 10, residual / 300))
        if (there := at.towards(solved.iterate, majorant.density)) is None:
            break
        at, residual = there, _residual(there, penalty)
        idle, lowest = 0 if residual < 0.9 * lowest else idle + 1, min(residual, lowest)
        stage = "pda" if stages.settings.method == "pda" else "dca"
        snapshot = known and replace(known, control=at.u)
        _record(stages, stage, at, penalty, residual, solved.newton_steps, snapshot)
    return at, residual <= max(tolerance, stages.settings.acceptable * (not monitor.exhausted()))


def _residual(at: Tangent, penalty: Regularised) -> float:
    return at.whole.residual(at.true_iterate, penalty.majorant(at.u))


def _record(
    stages: Stages,
    stage: str,
    at: Tangent,
    penalty: Regularised,
    residual: float,
    steps: int,
    snapshot: Snapshot | None,
) -> None:
    stages.monitor.record(
        stage,
        at.u,
        value=at.value(),
        regularised_value=at.value(penalty.density),
        residual=residual,
        newton_steps=steps,
        snapshot=snapshot,
    )
