"""Closes the gap that rounding leaves, where a few nodes decide it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._parallel import count, on_root
from femdca._penalties.penalty import Divisible, mixed_nodes
from femdca._placement.sizes import Leaf, SizeTree
from femdca._placement.switches import Switches
from femdca._solvers.certificate import Witness
from femdca._solvers.iterate import Iterate
from femdca._solvers.leaf_bounds import LeafBounds
from femdca._solvers.objective import Objective
from femdca._solvers.undecided import Undecided

_MOST_MIXED = 40
_MOST_NODES = 120
_ROUNDS = 3
_NEAR = 10  # a node is undecided if switching it costs less than this many times the slack
_WORK = 2e7  # branchings, times the control's nodes
_BRANCHINGS = 60, 2_000


@dataclass(frozen=True)
class Branched:
    floor: float  # no control's cost less J(0) is lower
    better: Floats | None  # a control that seems to beat the candidate


def branch(witness: Witness, candidate: Iterate, gap: float) -> Branched | None:
    """Try to prove the candidate within `gap`. None if too many nodes are undecided."""
    objective, relaxed = witness.objective, witness.accurate
    penalty, comm = objective.penalty, objective.model.comm
    mixed = count(comm, mixed_nodes(penalty, relaxed.control))
    most = min(int(_WORK / comm.allreduce(len(relaxed.control))), _BRANCHINGS[1])
    if not (isinstance(penalty, Divisible) and mixed <= _MOST_MIXED and most >= _BRANCHINGS[0]):
        return None
    bound = witness.bound(candidate)
    undecided = Undecided(objective, relaxed, *_near_a_tie(objective, relaxed, _NEAR * bound.slack))
    if not (len(undecided) and bound.slack):
        return None
    allowance = 0.7 * bound.slack * gap / objective.shortfall(bound)
    is_known = np.zeros(len(undecided), dtype=bool)
    has_moved = undecided.gathered(1.0 * mixed_nodes(penalty, relaxed.control)[undecided.nodes]) > 0
    # The subspace underrates the nodes that it has not learnt, so learn those that the tree moves.
    for _ in range(_ROUNDS):
        undecided.learn_nodes(has_moved & ~is_known)
        if objective.cancelled():
            return None
        it, is_known = undecided.switches(), is_known | has_moved
        leaves, sizes, is_promising = _searched(
            objective, it, penalty, bound.slack, allowance, most
        )
        has_moved = (
            np.abs([leaf.sizes - it.relaxed for leaf in leaves]).max(axis=0) > 0.1 * it.knees
        )
        if is_known[has_moved].all() or not (is_promising or sizes is not None):
            break
    slack = bound.slack
    if is_promising and not objective.cancelled():
        moves = np.array([it.move(leaf.sizes) for leaf in leaves])
        slack = LeafBounds(undecided, penalty, candidate, moves).slack(leaves, allowance, slack)
    better = None if sizes is None else undecided.control(sizes)
    return Branched(objective.value(candidate) - slack, better)


def _searched(
    objective: Objective,
    it: Switches,
    penalty: Divisible,
    slack: float,
    allowance: float,
    most: int,
) -> tuple[list[Leaf], Floats | None, bool]:
    """The leaves, sizes that beat a candidate with this slack, and whether the bound has risen."""
    # The dense problem's values are measured from its zero, and the slack from the floor.
    floor = it.weights @ penalty.least_between(it.pulls, 0 * it.pulls, it.bounds)
    comm, tree = objective.model.comm, SizeTree(it, penalty.of_size)
    ceiling = comm.bcast(slack + floor - it.quadratic[-1, -1] / 2)
    batches = tree.growing(ceiling, allowance, most)
    while on_root(comm, partial(next, batches, False)) and not objective.cancelled():
        pass
    leaves, best, value = on_root(comm, lambda: (tree.leaves(), tree.best, tree.best_value))
    better = best if value < ceiling - 0.1 * allowance else None
    return leaves, better, ceiling - leaves[0].bound < 0.8 * slack


def _near_a_tie(objective: Objective, relaxed: Iterate, reach: float) -> Mask:
    """For each sign, the nodes that it costs least, and less than `reach`, to switch."""
    penalty, nodes, u = objective.penalty, objective.model.nodes, relaxed.control
    margins, mixed = np.empty((2, len(u))), mixed_nodes(penalty, u)
    for margin, sign in zip(margins, (1.0, -1.0), strict=True):
        on = sign * penalty.knee(np.full_like(u, sign))
        switching = nodes.weights * np.abs(penalty.density(on) + relaxed.phi * on)
        margin[:] = np.where(mixed & (sign * u > 0), 0.0, np.where(on != 0, switching, np.inf))
    least = np.sort(margins.ravel())[: _MOST_NODES + 1]
    least = np.sort(np.concatenate(nodes.comm.allgather(least)))
    if len(least) > _MOST_NODES:
        # Symmetric nodes must stay or go together.
        reach = min(reach, (1 - 1e-6) * least[_MOST_NODES])
    near = (margins < reach) | (margins == 0)
    return near | (near[::-1] & np.array([u > 0, u < 0]))
