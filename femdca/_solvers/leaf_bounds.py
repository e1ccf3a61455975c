"""Lower bounds for the leaves of a tree, which hold whatever its dense problem got wrong.

Each leaf gets a dual point of its own, with an adjoint solved to all digits. Its bound takes the
true cost at every node, within the leaf's ranges at the undecided ones.
"""

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import on_root
from femdca._penalties.convex import fenchel_gap
from femdca._penalties.penalty import Divisible
from femdca._placement.sizes import Leaf
from femdca._solvers.certificate import allowances
from femdca._solvers.iterate import Iterate
from femdca._solvers.undecided import Undecided

_SHARES = 1, 0.7, 0.5, 0.3, 0.15  # of a move; a long one may upset nodes that the tree leaves out
_NEGLIGIBLE = 1e-2  # a direction's share in the moves


class LeafBounds:
    def __init__(
        self, undecided: Undecided, penalty: Divisible, candidate: Iterate, moves: Floats
    ) -> None:
        """`moves` has a row for each leaf: the coordinates of its dual point's move."""
        objective, witness = undecided.objective, undecided.relaxed
        model, defect = objective.model, candidate.state - witness.dual
        self._undecided, self._penalty, self._u = undecided, penalty, candidate.control
        self._envelope = objective.penalty.envelope()
        self._density = objective.penalty.density(candidate.control)
        self._nodes, places = np.unique(undecided.nodes, return_inverse=True)
        self._entries, ones = ((undecided.signs < 0).astype(int), places), np.ones_like(self._u)
        self._bounds = np.array([ones * self._envelope.upper, -ones * self._envelope.lower])[
            :, self._nodes
        ]
        _, sizes, axes = on_root(model.comm, lambda: np.linalg.svd(moves, full_matrices=False))
        axes = axes[sizes >= _NEGLIGIBLE * np.linalg.norm(moves, axis=1).min()]
        self._moves, self._effects = moves @ axes.T, np.empty((len(axes), len(self._u)))
        self._gram, self._seen = np.empty((len(axes), len(axes))), np.empty(len(axes))
        self._hidden = np.empty(len(axes))
        for index, axis in enumerate(axes):
            if objective.cancelled():
                break
            z = objective.subspace.state(axis)
            load = model.fit.curvature(z)
            adjoint = model.equation.adjoint(load)
            self._effects[index] = model.equation.gradient(adjoint)
            self._hidden[index] = model.fit.distance(model.equation.adjoint_residual(load, adjoint))
            self._gram[index] = axes @ objective.subspace.coordinates(z)
            self._seen[index] = model.inner(defect, z)
        self._square = model.inner(defect, defect)
        self._allowances = allowances(objective, candidate, witness)

    def slack(self, leaves: list[Leaf], enough: float, known: float) -> float:
        """By how much any design can beat the candidate, if that is less than `known`."""
        worst = 0.0
        for leaf, move in zip(leaves, self._moves, strict=True):
            if self._undecided.objective.cancelled():
                return known
            least = known
            for share in _SHARES:
                least = min(least, self._slack_in(leaf, share * move))
                if least <= max(worst, enough):
                    break
            if (worst := max(worst, least)) == known:
                break
        return worst

    def _slack_in(self, leaf: Leaf, move: Floats) -> float:
        undecided, envelope, u = self._undecided, self._envelope, self._u
        phi, nodes = undecided.relaxed.phi + move @ self._effects, self._nodes
        above = np.maximum(fenchel_gap(envelope, phi, u, self._density), 0.0)
        # A row for each sign. A size above zero on one side rules out the other.
        low, high = np.zeros_like(self._bounds), self._bounds.copy()
        low[self._entries], high[self._entries] = (
            undecided.mine(leaf.low),
            undecided.mine(leaf.high),
        )
        pulls = np.concatenate([-phi[nodes], phi[nodes]])
        least = self._penalty.least_between(pulls, low.ravel(), high.ravel()).reshape(2, -1)
        least = np.where(low[::-1] > 0, np.inf, least).min(axis=0)
        above[nodes] = (phi * u + self._density)[nodes] - least
        square = self._square + float(move @ (self._gram @ move - 2 * self._seen))
        distance = max(square, 0.0) ** 0.5 + self._allowances[0] + np.abs(move) @ self._hidden
        slack = undecided.objective.model.nodes.integral(above)
        return slack + float(distance) ** 2 / 2 + self._allowances[1]
