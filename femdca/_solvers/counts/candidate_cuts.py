"""The `Cutter` of a count, whose table is on rank 0 and has the effects of all candidates."""

import numpy as np

from femdca._arrays import Floats
from femdca._model.all_states import AllStates
from femdca._model.rows import Sparse
from femdca._placement.cut_table import Estimate
from femdca._solvers.counts.sketch import Runs
from femdca._solvers.cuts import Cutter
from femdca._solvers.objective import Objective

_MOST_BYTES = 3e8  # of the candidates' own states


class CandidateCutter(Cutter):
    """It solves for each row, until that has cost as much as a solve for each strength would."""

    at_once = 24

    def __init__(self, objective: Objective, *, nodes: bool = True) -> None:
        assert objective.constraints is not None
        self.runs = Runs(objective.model)
        self._states = AllStates(objective.model, objective.constraints.watched)
        self._has_states = False
        super().__init__(objective.model, objective.constraints, nodes=nodes)

    def state(self, u: Floats) -> Floats:
        """As far as the constraints look at it."""
        if not self._has_states:
            return self._model.equation.state(u)
        return self._states.state(self._comm.bcast(self.runs.by_place(u)))

    def _row(self, cut: Sparse) -> Floats:
        runs, pull = self.runs, self._model.nodes.zeros()
        self._has_states = self._states.bytes < _MOST_BYTES and self.solved >= self._states.solves
        if not self._has_states:
            return runs.by_place(super()._row(cut))
        pull[cut.pulled] = cut.pull
        effects = self._states.effects(cut.entries, cut.load)[: runs.held]
        return effects.ravel() + runs.weight * runs.by_place(pull)

    def _known(self, u: Floats) -> Estimate:
        whole = self.runs.by_place(u)
        return self._comm.bcast(self.table.at(np.arange(len(whole)), whole))

    def _even(self) -> Floats:
        return super()._even() / self.runs.size
