"""What a brief requires of a design, over all its cases, in units that suit the solvers."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats
from femdca._model.constraints import Constraints
from femdca._model.rows import Rows
from femdca._parallel import largest
from femdca._problem import quantities
from femdca._problem.discretization import Discretization
from femdca._problem.row_builder import Aim, Limit, RowBuilder

_FURTHER = 100  # times the strength that the limits need, to which an objective may drive it


@dataclass(frozen=True)
class Requirements:
    constraints: Constraints | None
    labels: dict[Limit, range]  # with one for each listed point

    @property
    def aim_at_zero(self) -> float:
        rows = self.constraints and self.constraints.rows
        return rows.aim_at_zero if rows else 0.0


def requirements_of(
    space: Discretization,
    aim: Aim | None,
    cap: float,
    *,
    fits_the_worst: bool,
    without: Limit | None = None,
) -> Requirements:
    """`cap` is the most that the control can be, or a count's total.

    The limit that is left out becomes the objective, if there is no other.
    """
    builder, has_cases = RowBuilder(space), bool(space.members[0].name)
    for member in space.members:
        for measure in member.space.measures:
            for side in (
                ("at_least", "at_most") if has_cases or measure.name != quantities.LIMITS else ()
            ):
                limit = Limit(measure.name, member.name, side)
                if getattr(measure, side) is not None and (limit != without or aim is None):
                    builder.limit(member, measure, limit, is_aimed=limit == without)
        if space.has_case_slots and (own := member.space.constraints):
            builder.total(member, own.least, own.most)
    if aim is not None:
        builder.aim(aim)
    if fits_the_worst:
        builder.worst_fit()
    if (rows := builder.rows()) is None:
        return Requirements(space.constraints, {})
    plain = space.constraints or Constraints.none(space.model)
    return Requirements(replace(plain, rows=_scaled(rows, space, plain, cap)), builder.labels)


def _scaled(rows: Rows, space: Discretization, plain: Constraints, cap: float) -> Rows:
    """With a typical strength and each label's unit, from what an uneven control does."""
    model, zero = space.model, rows.at_zero()
    probe = np.tile(space.controls.labels * 0.6180339887498949 % 1 + 0.5, model.nodes.slots)
    probe /= (
        1.0
        if space.controls.field is space.controls
        else model.comm.allreduce(len(model.nodes.weights))
    )
    z = model.equation.state(probe, None, 1e-3)

    def reach(size: float) -> Floats:
        moved = np.abs(rows.at(size * probe, size * z).values - zero.values)
        return np.maximum(rows.by_label(moved, MPI.MAX), 0.0)

    each, amount, own = (
        reach(1.0),
        model.nodes.integral(probe),
        largest(model.comm, np.abs(z)) or np.inf,
    )
    steps = np.divide(zero.excess, each, out=np.full(len(each), -np.inf), where=each > 0)
    needed = max(steps.max(), plain.violation(0 * z) / own, abs(plain.missing(0.0)) / amount)
    # Sizes at which the limits, the total, the fit and the objective come into play.
    hints = [
        -steps[np.isfinite(steps)].min(initial=0.0),
        plain.unit / own,
        max(plain.most, -plain.least) / amount,
    ]
    hints.append((2 * space.cost_at_zero / (model.inner(z, z) or np.inf)) ** 0.5)
    if rows.has_aim and not rows.is_signed:
        hints.append(zero.aim / (each[rows.terms.label[rows.terms.group >= 0]].max() or np.inf))
    modest = min(
        max(needed, min((hint for hint in hints if hint > 1e-12 * min(cap, 1.0)), default=0.0))
        or cap,
        cap,
    )
    modest = modest if 0 < modest < np.inf else 1.0
    # An objective may drive the control far beyond what the nearest limit suggests.
    strength = min(cap, _FURTHER * modest) if rows.has_aim and cap < np.inf else modest
    limited = np.maximum(np.abs(zero.excess), 1e-2 * reach(max(modest, strength / 10)))
    units = np.where(np.isfinite(zero.excess), limited, reach(strength or 1.0))
    return replace(rows, units=np.where(units > 0, units, 1.0), strength=strength or 1.0)
