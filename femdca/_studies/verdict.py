"""Says in plain words how good an answer is."""

import numpy as np

from femdca._parallel import count, largest
from femdca._penalties.regularised import Huber
from femdca._results.result import Status
from femdca._solvers.stages import Outcome, Stages

_WIDE_GAP = 1e-2


def status(stages: Stages, outcome: Outcome) -> Status:
    if outcome.bound is not None and outcome.bound.gap <= stages.settings.gap:
        return "optimal"
    return "stationary" if outcome.converged else "not_converged"


def sentence(stages: Stages, outcome: Outcome) -> str:
    bound, verdict = outcome.bound, status(stages, outcome)
    if bound is None:
        quality = "there is no certificate with a gradient term"
    elif bound.gap > 1:
        quality = "it costs more than doing nothing"
    else:
        quality = f"at most {_share(bound.gap)} of the possible improvement is missing"
    if verdict == "not_converged":
        if stages.journal.interrupted:
            why = "the run was interrupted"
        elif len(stages.journal.history) >= stages.journal.max_iterations:
            why = f"max_iterations = {stages.journal.max_iterations} was reached"
        else:
            why = "the solver stalled (a larger alpha or tolerance helps)"
        return f"Not converged: {why}, so this is the best iterate, and {quality}."
    if verdict == "optimal" and bound is not None and bound.floor == 0:
        critical = stages.objective.beta_max
        return f"Doing nothing is globally optimal, because beta ≥ beta_max = {critical:.6g}."
    if verdict == "optimal":
        return f"Globally optimal: {quality}."
    if bound is None:
        return f"Stationary, but perhaps not the global optimum: {quality}."
    cure = "a finer mesh" if stages.settings.method == "auto" else 'method "auto"'
    return f"Stationary, but not proven optimal: {quality}; {cure} may narrow the gap."


def _share(gap: float) -> str:
    return f"{100 * gap:.3g}%" if gap >= 1e-3 else f"{gap:.1e}"


def stuck_at_zero(stages: Stages, outcome: Outcome) -> list[str]:
    objective, huber = stages.objective, outcome.regularised
    comm = objective.model.comm
    if stages.settings.method != "dca" or not isinstance(huber, Huber):
        return []
    if count(comm, outcome.iterate.control) or status(stages, outcome) != "stationary":
        return []
    pull = largest(comm, np.abs(objective.zero.phi))
    return [
        f"DCA {'fell to' if stages.journal.history else 'never left'} u = 0: a zero moves only "
        f"where |φ| exceeds βδ = {objective.penalty.beta * huber.delta:.3g}, and |φ| is at "
        f'most {pull:.3g}. Give a nonzero start or a smaller gamma, or use method "auto".'
    ]


def too_coarse(stages: Stages, outcome: Outcome) -> list[str]:
    """Only `auto` knows that a wide gap is not for want of searching."""
    if outcome.relaxed is None or outcome.bound is None or status(stages, outcome) != "stationary":
        return []
    if outcome.bound.gap < _WIDE_GAP:
        return []
    return [
        "The mesh is too coarse for this cost: the bound assumes actuators that are stronger and "
        "smaller than one node can be, so it is weak here. Refine the mesh, tighten the bounds or "
        "raise alpha."
    ]


def mixed_region(share: float) -> str:
    return (
        f"{share:.1%} of the control region is mixed: the control there is speckled at mesh scale, "
        "and `relaxed_control` holds its local mean. If that share stays with a finer mesh and a "
        "smaller gap, the continuous problem has no minimiser. Tighter bounds, a larger alpha, the "
        'gradient term or method "dca" give solid patches.'
    )
