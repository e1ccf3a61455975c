"""Says in plain words how good an answer is."""

import math

from femdca._parallel import count
from femdca._penalties.power_law import PowerLaw
from femdca._results.result import Result, Status
from femdca._solvers.bound import Bound
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Outcome, Stages
from femdca._studies.brief_verdict import Reached

COST_GAP = 1e-2  # what `auto` aims at


def status(stages: Stages, outcome: Outcome) -> Status:
    if outcome.infeasible:
        return "infeasible"
    if stages.objective.breach(outcome.iterate) > 1:
        return "not_converged"
    is_global = outcome.validity is None or outcome.validity.is_global
    if is_global and outcome.bound is not None and outcome.bound.gap <= stages.settings.gap:
        # Unless it was stopped on its way to the cost's own gap.
        is_cut_short = stages.monitor.interrupted and not outcome.converged
        if not is_cut_short or stages.objective.is_within(outcome.bound, stages.settings.gap):
            return "optimal"
    return "stationary" if outcome.converged else "not_converged"


def is_unfinished(stages: Stages, outcome: Outcome) -> bool:
    return status(stages, outcome) == "not_converged"


def quality(gap: float | None, cost_gap: float | None, *, of_cost: bool = False) -> str:
    """With `of_cost`, the gap is a share of the cost, because doing nothing is not allowed."""
    if gap is None or cost_gap is None:
        return "there is no certificate"
    if of_cost:
        return f"at most {share(gap)} of the cost could be saved"
    if gap > 1:
        return "it costs more than doing nothing"
    told = f"at most {share(gap)} of the possible improvement is missing"
    if cost_gap > max(COST_GAP, 2 * gap):
        told += f", which is up to {share(cost_gap)} of the cost that remains"
    return told


def sentence(stages: Stages, outcome: Outcome, violation: str, reached: Reached | None) -> str:
    """`violation` says by how much and where the limits are broken."""
    objective, bound, verdict = stages.objective, outcome.bound, status(stages, outcome)
    if objective.breach(outcome.iterate) > 1:
        return _broken(stages, outcome, violation)
    gaps = (None, None) if bound is None else (bound.gap, bound.cost_gap)
    told = quality(*gaps, of_cost=not objective.admits_zero)
    if outcome.refuted_by:
        told += ", because its bound was withdrawn"
    elif bound is None and objective.gradient_term:
        told += " with a gradient term"
    elif bound is None:
        is_cut = stages.monitor.is_late and objective.count is None
        told += " yet" if is_cut else " for this nonlinear equation"
    elif outcome.validity is not None and not outcome.validity.is_global:
        told = f"{_among(outcome)}, {told}"
    elif objective.count is not None and not objective.count.is_priced and bound.cost:
        told = _on_the_least(objective, outcome, bound)
    elif reached and reached.is_alone:
        told = str(reached)
    if reached and told != str(reached):
        told = f"{str(reached).partition(', and ')[0]}; {told}"
    if verdict == "not_converged":
        return f"Not converged: {why_unfinished(stages)}, so this is the best iterate, and {told}."
    if bound is None or not (outcome.validity is None or outcome.validity.is_global):
        return f"Stationary{_cut(stages)}, but perhaps not the global optimum: {told}."
    if objective.count is not None:
        cure = "tighter bounds on the strengths"
        if outcome.is_exhaustive:
            cure = f"an alpha or {cure}"
        else:
            cure = f"a longer `time_limit`, fewer candidates or {cure}"
    else:
        cure = "a finer mesh" if stages.settings.method == "auto" else 'method "auto"'
    if verdict == "stationary":
        state = "The best design found" if objective.count else "Stationary"
        return f"{state}{_cut(stages)}, but not proven optimal: {told}; {cure} may narrow the gap."
    if objective.admits_zero and bound.possible == 0:
        return f"Doing nothing is globally optimal, because {_why_nothing(stages, reached)}."
    if bound.cost_gap > max(COST_GAP, stages.settings.gap) and not (reached and reached.is_alone):
        return f"Within the gap, but not proven close to the least cost: {told}; {cure} may help."
    return f"Globally optimal: {told}."


def with_estimate(result: Result, error: float, amount: float, doubt: str) -> str:
    """`amount` is the error in the unit of the cost, and `doubt` says why it may have no size."""
    if doubt:
        return f"{result.message[:-1]}; but {doubt}."
    has_gain = result.zero_allowed and result.cost < result.cost_at_zero
    whole = "improvement" if has_gain else "cost" if result.cost or not error else "total strength"
    told = f"{share(error)} of the {whole}"
    if result.cost and amount / result.cost > max(COST_GAP, 2 * error):
        told += f", or {share(amount / result.cost)} of the cost that remains"
    return f"{result.message[:-1]}; the discretisation error is estimated at {told}."


def on_accuracy(result: Result, accuracy: float, why: str, *, is_cut: bool) -> str:
    """`why` it is not met, if it is not."""
    asked, cells = f"accuracy of {share(accuracy)}", f"{result.cells:,} cells"
    if not why:
        return f"The {asked} is met on {cells}. {result.message}"
    if is_cut:
        error = result.discretization_error
        told = f", whose discretisation error is estimated at {share(error)}" if error else ""
        return (
            f"Not converged: {why} before the {asked} was met, so this is the best design so far, "
            f"on {cells}{told}."
        )
    return f"The {asked} is not met on {cells}: {why}. {result.message}"


def unpriced_aim(objective: Objective) -> str:
    """What is minimised where nothing has a price."""
    is_count = isinstance(objective.penalty, PowerLaw) and not objective.penalty.q
    return "number of actuators" if is_count else "total strength"


def _on_the_least(objective: Objective, outcome: Outcome, bound: Bound) -> str:
    nodes = objective.model.nodes
    if unpriced_aim(objective) == "total strength":
        return f"at most {share(bound.gap)} of the total strength could be saved"
    used = count(nodes.comm, outcome.iterate.control.reshape(nodes.shape).any(axis=0))
    least = math.ceil(used * (1 - bound.gap) - 1e-6)
    return f"it has {used} actuator{'s' * (used != 1)}, and no design has fewer than {least}"


def _among(outcome: Outcome) -> str:
    valid = outcome.validity
    assert valid is not None
    if not valid.holds_its_state:
        return f"among the controls whose state stays within {valid.reach:.3g} of this one"
    ends = [
        f"{side} {end:.4g}"
        for side, end in (("above", valid.low), ("below", valid.high))
        if abs(end) < math.inf
    ]
    return f"among the controls whose state stays {' and '.join(ends)}"


def _cut(stages: Stages) -> str:
    return f" before {why_unfinished(stages)}" * stages.monitor.interrupted


def why_unfinished(stages: Stages) -> str:
    monitor = stages.monitor
    if monitor.is_late:
        return f"time_limit = {monitor.time_limit:g} s was reached"
    if monitor.interrupted:
        return "the run was interrupted"
    if len(monitor.history) >= monitor.max_iterations and stages.objective.count is None:
        return f"max_iterations = {monitor.max_iterations} was reached"
    return "the solver stalled (a larger alpha or tolerance helps)"


def _broken(stages: Stages, outcome: Outcome, violation: str) -> str:
    objective, u = stages.objective, outcome.iterate.control
    assert objective.constraints is not None
    is_counted, what, proved = objective.count is not None, "limits", ""
    if objective.constraints.total_breach(u) > 1:
        amount = f"has a total of {objective.model.nodes.integral(u):.6g}"
        if objective.constraints.limit_breach(u, outcome.iterate.state) > 1:
            what, violation = "limits and the total", f"{violation}, and {amount}"
        else:
            what, violation = "total", amount
    elif outcome.least_violation and objective.constraints.rows is None:
        proved = f" No design breaks them by less than {outcome.least_violation:.4g}."
    if not outcome.infeasible:
        why = why_unfinished(stages)
        if is_counted and not stages.monitor.interrupted:
            why = "the search found none, and could not prove that there is none"
        elif objective.nonlinear_map is not None and not stages.monitor.exhausted():
            why = "there may be none; try wider bounds or a larger control region"
        return f"Not converged: no design keeps the {what} yet ({why}). This one {violation}."
    nearest = f"came nearest{_cut(stages)}" if stages.monitor.interrupted else "comes nearest"
    more = "more actuators, " * is_counted
    more += "less spacing, " * bool(objective.count and objective.count.spacing)
    return (
        f"The {what} cannot be met: the design that {nearest} {violation}.{proved} Allow "
        f"{more}wider bounds or a larger control region, or ease the {what}."
    )


def _why_nothing(stages: Stages, reached: Reached | None) -> str:
    objective = stages.objective
    if objective.count is not None and objective.count.most == 0:
        return "the count is 0"
    if not objective.zero_is_optimal:
        return "no design gains as much as it costs"
    if objective.beta_max == 0 or objective.has_aim or reached:
        return "no control within the bounds lowers the cost"
    return f"beta ≥ beta_max = {objective.beta_max:.6g}"


def share(gap: float) -> str:
    return f"{100 * gap:.3g}%" if gap >= 1e-3 else f"{gap:.1e}" if gap else "0"
