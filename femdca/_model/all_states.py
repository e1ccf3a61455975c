"""The state of every strength of every candidate. Cases with one equation share theirs."""

from collections.abc import Sequence

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.seams import Model
from femdca._model.stacked import Block, StackedMap
from femdca._parallel import preceding


class AllStates:
    """An array of strengths has a row for each of all ranks' places, and a column for each slot."""

    def __init__(self, model: Model) -> None:
        self._comm, self._blocks = model.comm, _blocks_of(model)
        self._shape = model.comm.allreduce(len(model.nodes.weights)), model.nodes.slots
        made = {key: self._of(own) for key, own in _distinct(model).items()}
        self._states = [made[id(block.model.equation)] for block in self._blocks]
        own = self._blocks[0].model.nodes.slots
        firsts = (number * own % model.nodes.slots for number in range(len(self._blocks)))
        self._slots = [slice(first, first + own) for first in firsts]
        self._starts = np.array([block.states.start for block in self._blocks])

    @staticmethod
    def price(model: Model) -> tuple[int, float]:
        """The solves for one equation, and the bytes for all."""
        comm, models = model.comm, list(_distinct(model).values())
        solves = comm.allreduce(models[0].nodes.zeros().size)
        return solves, 8.0 * solves * comm.allreduce(sum(len(it.fit.slope) for it in models))

    def state(self, strengths: Floats) -> Floats:
        z = np.zeros(self._blocks[-1].states.stop)
        for block, states, slots in zip(self._blocks, self._states, self._slots, strict=True):
            own = strengths.reshape(self._shape)[:, slots].ravel() / block.scale
            z[block.states] = own[own != 0] @ states[own != 0]
        return z

    def effects(self, entries: Indices, load: Floats) -> Floats:
        """Of each strength on the sum of these entries of the state, times the load."""
        effects, owners = np.zeros(self._shape), np.searchsorted(self._starts, entries, "right") - 1
        for number in np.unique(owners):
            block, mine = self._blocks[number], owners == number
            own = self._states[number][:, entries[mine] - block.states.start] @ load[mine]
            effects[:, self._slots[number]] += own.reshape(len(effects), -1) / block.scale
        return self._comm.allreduce(effects)

    def _of(self, model: Model) -> Floats:
        nodes, (places, _) = model.nodes, self._shape
        numbers = preceding(self._comm, len(nodes.weights)) + np.arange(len(nodes.weights))
        numbers = (numbers * nodes.slots + np.arange(nodes.slots)[:, None]).ravel()
        states = np.empty((places * nodes.slots, len(model.fit.slope)))
        for number, row in enumerate(states):
            row[:] = model.equation.state(1.0 * (numbers == number))
        return states


def _blocks_of(model: Model) -> Sequence[Block]:
    if isinstance(model.equation, StackedMap):
        return model.equation.blocks
    return [Block(model, 1.0, slice(0, len(model.fit.slope)), slice(0, None))]


def _distinct(model: Model) -> dict[int, Model]:
    return {id(block.model.equation): block.model for block in _blocks_of(model)}
