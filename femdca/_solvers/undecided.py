"""The few nodes that the relaxation leaves undecided, as a dense problem that every rank holds."""

from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._penalties.convex import Prox
from femdca._placement.switches import Switches
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective
from femdca._solvers.rounding import curve_keys


class Undecided:
    """Each entry is a node with a sign. All methods are collective.

    Gathered arrays follow a curve, whatever the number of ranks.
    """

    def __init__(
        self, objective: Objective, relaxed: Iterate, positive: Mask, negative: Mask
    ) -> None:
        self.objective, self.relaxed, self._comm = objective, relaxed, objective.model.comm
        self.nodes = np.concatenate([np.flatnonzero(positive), np.flatnonzero(negative)])
        self.signs = np.repeat([1.0, -1.0], [positive.sum(), negative.sum()])
        self._counts = self._comm.allgather(len(self.nodes))
        keys = 2 * curve_keys(self._comm, objective.model.nodes.points[self.nodes]) + (
            self.signs < 0
        )
        self._order = np.argsort(np.concatenate(self._comm.allgather(keys)), kind="stable")

    def __len__(self) -> int:
        return len(self._order)

    def gathered(self, values: Floats) -> Floats:
        """From this rank's entries, in the last axis."""
        return np.concatenate(self._comm.allgather(values), axis=-1)[..., self._order]

    def mine(self, gathered: Floats) -> Floats:
        first = sum(self._counts[: self._comm.rank])
        return gathered[np.argsort(self._order)[first : first + len(self.nodes)]]

    def control(self, sizes: Floats) -> Floats:
        """The relaxed control, with these sizes at the undecided nodes."""
        u = self.relaxed.control.copy()
        u[self.nodes] = 0.0
        np.add.at(u, self.nodes, self.signs * self.mine(sizes))
        return u

    def learn(self, u: Floats) -> tuple[Floats, float]:
        """Teach the subspace the state of u. Give that state, and the norm of what was new."""
        model, subspace = self.objective.model, self.objective.subspace
        z = model.equation.state(u, rtol=1e-4)
        subspace.make_room(self._others)
        return z, subspace.learn(z, above=1e-5 * model.norm(z), resolution=0.0)[1]

    def learn_nodes(self, chosen: Mask) -> None:
        """Teach the subspace the state of each of these undecided nodes."""
        none = self.control(np.zeros(len(self)))
        known = self.objective.subspace.known
        for sizes in np.eye(len(self))[chosen & (self.gathered(1.0 * known[self.nodes]) == 0)]:
            if self.objective.cancelled():
                return
            self.learn(self.control(sizes) - none)
            known[self.nodes[self.mine(sizes) > 0]] = True

    def switches(self) -> Switches:
        """As the subspace sees them now. The other nodes answer as the envelope's would."""
        objective, relaxed, subspace = self.objective, self.relaxed, self.objective.subspace
        nodes, signs, envelope = self.nodes, self.signs, objective.penalty.envelope()
        weights, ones = objective.model.nodes.weights[nodes], np.ones_like(relaxed.phi)
        change = self._others.control - relaxed.control
        change[self.nodes] = 0.0
        defect = subspace.coordinates(relaxed.state - relaxed.dual)
        defect += subspace.coordinates_of_control(change)
        effects = self.gathered(subspace.effects[:, nodes] * (weights * signs))
        sizes = self.gathered(np.maximum(signs * relaxed.control[nodes], 0.0))
        columns = np.column_stack([effects, defect - effects @ sizes])
        moves = np.linalg.solve(np.eye(subspace.size) + subspace.curvature(self._others), columns)

        def on_its_side(positive: Floats, negative: Floats) -> Floats:
            return self.gathered(np.where(signs > 0, positive[nodes], negative[nodes]))

        switches = Switches(
            weights=self.gathered(weights),
            pulls=on_its_side(-relaxed.phi, relaxed.phi),
            knees=on_its_side(objective.penalty.knee(ones), objective.penalty.knee(-ones)),
            bounds=on_its_side(ones * envelope.upper, -ones * envelope.lower),
            relaxed=sizes,
            quadratic=columns.T @ moves,
            moves=moves,
        )
        return self._comm.bcast(switches)

    @cached_property
    def _others(self) -> Prox:
        prox = self.objective.penalty.envelope().prox(self.relaxed.phi)
        assert not callable(prox.derivative)
        derivative = prox.derivative.copy()
        derivative[self.nodes] = 0.0
        return Prox(prox.control, derivative)
