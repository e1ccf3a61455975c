"""Rounds the mixed nodes by searching among their on-off patterns."""

import math
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import on_root
from femdca._penalties.penalty import mixed_nodes
from femdca._placement.patterns import best_pattern
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective
from femdca._solvers.undecided import Undecided

_ROUNDS = 10
_STARTS = 30


def round_by_exchange(objective: Objective, relaxed: Iterate, solves: float) -> Floats:
    """With two `solves` for each node the cost of every pattern is known.

    With fewer, a ridge stands in for what the subspace lacks, and each round teaches it more.
    """
    model, penalty, u = objective.model, objective.penalty, relaxed.control
    mixed = mixed_nodes(penalty, u)
    undecided = Undecided(objective, relaxed, mixed & (u > 0), mixed & (u < 0))
    on = model.nodes.weights * penalty.density(np.sign(u) * np.where(mixed, penalty.knee(u), 0))
    costs, ridge = undecided.gathered(on[undecided.nodes]), 0.0
    is_exact = 2 * len(undecided) <= solves and len(undecided) <= objective.subspace.room
    if is_exact:
        undecided.learn_nodes(np.ones(len(undecided), dtype=bool))
    best, least, known = u, math.inf, None
    for _ in range(_ROUNDS):
        it = undecided.switches()
        share, extra = it.relaxed / it.knees, ridge * it.weights * it.knees**2
        hessian = it.hessian * np.outer(it.knees, it.knees) + np.diag(extra)
        slope, starts = it.slope * it.knees + costs - extra * share, _STARTS if is_exact else 2
        pattern = on_root(model.comm, partial(best_pattern, hessian, slope, share, starts, known))
        rounded = undecided.control(pattern * it.knees)
        if is_exact or objective.cancelled():
            return rounded
        z, unseen = undecided.learn(rounded - u)
        ridge = (unseen / model.nodes.norm(rounded - u)) ** 2
        value = model.fit_change(relaxed.state + z) + objective.control_cost(rounded)
        if value < least - 1e-10 * abs(value):
            best, least, known = rounded, value, pattern
    return best
