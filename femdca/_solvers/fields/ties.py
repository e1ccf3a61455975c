"""Finds out whether many fields reach an objective equally, and poses the choice among them."""

from dataclasses import replace

import numpy as np

from femdca._model.constraints import ALLOWED, Multipliers
from femdca._parallel import count, largest
from femdca._penalties.penalty import StrengthCost
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective

_NOTHING = 1e-6  # of the largest multiplier, or of the objective's range


def least_strength(
    objective: Objective, design: Iterate, multipliers: Multipliers | None, room: float
) -> Objective | None:
    """That of the controls whose objective is at most `room` above the design's, if others tie.

    They do where more values are on at no price than rows bind.
    """
    limits, model, u = objective.constraints, objective.model, design.control
    if not (limits and limits.rows and limits.has_aim and multipliers and multipliers.rows):
        return None
    rows, comm, cost = limits.rows, model.comm, objective.penalty.unpenalised()
    if (
        objective.nonlinear_map
        or count(comm, len(design.phi) != len(u))
        or count(comm, model.observed)
    ):
        return None
    if objective.control_cost(u) or room <= 0 or not rows.is_linear:
        return None
    strength = model.nodes.integral(np.abs(u))
    is_free = np.abs(design.phi) * strength <= _NOTHING * rows.aim_unit
    if model.nodes.integral(np.abs(u) * is_free) < 1e-3 * strength:
        return None
    each = multipliers.rows.each
    sizes = np.append(
        multipliers.state * (limits.unit or 1.0),
        [] if each is None else each * rows.units[rows.label],
    )
    binding = count(comm, np.abs(sizes) > _NOTHING * largest(comm, np.abs(sizes)))
    if count(comm, is_free & (u != 0)) <= 1.2 * binding + 2:
        return None
    terms, reading, units = rows.terms, rows.at(u, design.state), rows.units.copy()
    levels = np.append(terms.largest_of_groups(reading.terms) + room / 2, 0.0)[terms.group]
    units[terms.label[terms.group >= 0]] = min(room / 2 / ALLOWED * 30, rows.aim_unit)
    terms = replace(
        terms, limit=terms.limit + levels, group=0 * terms.group - 1, weights=np.empty(0)
    )
    limits = replace(limits, rows=replace(rows, terms=terms, units=units, is_signed=False))
    penalty = StrengthCost.of(0.0, 1.0, cost.lower, cost.upper)
    return replace(objective, constraints=limits, penalty=penalty, cost_at_zero=0.0)
