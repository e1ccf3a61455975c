"""What else a user should know of a result. Each note names one cause, and its cure."""

import numpy as np

from femdca._assembly.patches import Footprints
from femdca._parallel import count, largest
from femdca._penalties.power_law import PowerLaw
from femdca._penalties.regularised import Huber
from femdca._solvers.stages import Outcome, Stages
from femdca._studies import verdict

_WIDE_GAP = 1e-3
_SPECK = 3  # nodes
_FOR_A_FEW = "For a few actuators to build, give their count in [actuators]."


def on_the_bound(outcome: Outcome) -> list[str]:
    if not outcome.refuted_by:
        return []
    return [
        f"The lower bound is withdrawn: it lay {outcome.refuted_by:.3g} above the cost of a "
        "design, so it was wrong. The design and its cost stand. Please report this problem."
    ]


def on_doing_nothing(stages: Stages, outcome: Outcome, cost: PowerLaw) -> list[str]:
    objective, comm = stages.objective, stages.objective.model.comm
    if count(comm, outcome.iterate.control):
        return []
    shape = objective.model.nodes.shape
    phi, pull = objective.zero.phi.reshape(shape), largest(comm, np.abs(objective.zero.phi))
    if (limits := objective.constraints) is not None:
        is_one_sided = not all(count(comm, bound + 0 * phi) for bound in (cost.lower, cost.upper))
        is_alone = objective.count is not None and objective.count.most == 1
        if limits.least == limits.most == 0 and (is_one_sided or is_alone):
            return [
                "A total of 0 needs both signs, so bounds on each side of 0 and at least two "
                "actuators."
            ]
        if limits.rows is not None and limits.rows.at_zero().violation > 1e-10:
            reading = limits.rows.at_zero()
            cut = reading.worst(int((reading.excess / limits.rows.units).argmax()))
            equation = objective.model.equation
            phi = (equation.gradient(equation.adjoint(cut.load)) + cut.pull).reshape(shape)
        elif not limits.admit_zero:
            excess = limits.excess(outcome.iterate.state)
            phi = objective.model.equation.gradient(objective.model.equation.adjoint(excess))
            phi = phi.reshape(shape)
    for sign, key, bound in ((-1, "lower", cost.lower), (1, "upper", cost.upper)):
        helpful, harmful = (largest(comm, -side * phi) for side in (sign, -sign))
        if not count(comm, bound + 0 * phi) and helpful > 10 * max(harmful, 0.0):
            return [
                f"{'Mostly' if harmful > 1e-9 * helpful else 'Only'} a "
                f"{'negative' if sign < 0 else 'positive'} control would help, and {key} = 0 "
                "forbids it. Check the sign of the bounds: u adds to the source, so cooling or "
                "pumping out is negative."
            ]
    huber = outcome.regularised
    is_stuck = stages.settings.method == "dca" and verdict.status(stages, outcome) == "stationary"
    if not (is_stuck and isinstance(huber, Huber)):
        return []
    return [
        f"DCA {'fell to' if stages.monitor.history else 'never left'} u = 0: a zero moves only "
        f"where |φ| exceeds βδ = {cost.beta * huber.delta:.3g}, and |φ| is at most {pull:.3g}. "
        'Give a nonzero start or a smaller gamma, or use method "auto".'
    ]


def on_a_field(
    stages: Stages, outcome: Outcome, found: Footprints, mixed: float | None
) -> list[str]:
    """At most one note, since the three causes overlap. `mixed` is the share of a mixed region."""
    bound, specks = outcome.bound, found.node_counts <= _SPECK
    if not outcome.converged or outcome.infeasible:
        return []
    # Only `auto` knows that a wide gap is not for want of searching.
    wide = max(_WIDE_GAP * (1 if stages.objective.admits_zero else 10), stages.settings.gap)
    if outcome.relaxed is not None and bound and bound.gap > wide:
        return [
            "The mesh is too coarse for this cost: the bound assumes actuators that are stronger "
            "and smaller than one node can be, so it is weak here. Refine the mesh, as an "
            f"`accuracy` does, tighten the bounds or raise alpha. {_FOR_A_FEW}"
        ]
    if mixed is not None:
        return [
            f"{mixed:.1%} of the control region is mixed: the control there is speckled at mesh "
            "scale, and `relaxed_control` holds its local mean. If that share stays with a finer "
            "mesh and a smaller gap, the continuous problem has no minimiser. Tighter bounds, a "
            f'larger alpha, the gradient term or method "dca" give solid patches. {_FOR_A_FEW}'
        ]
    sizes = np.abs(found.strengths)
    if specks.sum() < 4 or sizes[specks].sum() < 0.05 * sizes.sum():
        return []
    return [
        f"The control is speckled: {specks.sum()} of its {len(specks)} patches have at most "
        f"{_SPECK} nodes, and will change with the mesh. {_FOR_A_FEW}"
    ]


def on_a_count(stages: Stages, outcome: Outcome, found: Footprints) -> list[str]:
    objective, notes = stages.objective, []
    assert objective.count is not None
    if not objective.count.is_priced and outcome.bound and len(found.strengths):
        notes.append(
            "Nothing has a price, so the cost is 0 and the gap is that of the "
            f"{verdict.unpriced_aim(objective)}. To have it as the objective, give minimize = "
            f'"{"strength" if verdict.unpriced_aim(objective) == "total strength" else "count"}".'
        )
    c, x = found.strengths, found.centres
    comm, axes = objective.model.comm, objective.model.nodes.points.T
    reach = 0.05 * max(largest(comm, axis) + largest(comm, -axis) for axis in axes)
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    cancelling = np.abs(c[:, None] + c) < 0.25 * np.abs(c)
    if (cancelling & (distances < reach)).any():
        notes.append(
            "Two actuators lie close together and nearly cancel. If that cannot be built, give "
            "them a `spacing`, bounds or an alpha."
        )
    return notes
