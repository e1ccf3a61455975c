"""What every strength of every candidate does to the watched entries of the state.

Cases with one equation share theirs. An array of strengths has a row for each of all ranks'
places, and a column for each slot.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._model.seams import Model
from femdca._model.stacked import Block, StackedMap
from femdca._parallel import preceding


class AllStates:
    """When first asked, it makes so many `solves` of each equation, and holds so many `bytes`."""

    def __init__(self, model: Model, watched: Mask) -> None:
        self._comm, self._blocks = model.comm, _blocks_of(model)
        self._shape = model.comm.allreduce(len(model.nodes.weights)), model.nodes.slots
        masks: dict[int, Mask] = {}
        for block in self._blocks:
            masks[_key(block)] = watched[block.states] | masks.get(_key(block), False)
        self._entries = {key: np.flatnonzero(mask) for key, mask in masks.items()}
        own = self._blocks[0].model.nodes.slots
        firsts = (number * own % model.nodes.slots for number in range(len(self._blocks)))
        self._slots = [slice(first, first + own) for first in firsts]
        self._starts = np.array([block.states.start for block in self._blocks])
        self.solves = self._shape[0] * own
        self.bytes = 8 * self.solves * model.comm.allreduce(sum(map(len, self._entries.values())))

    def state(self, strengths: Floats) -> Floats:
        """It may be zero where it is not watched."""
        z = np.zeros(self._blocks[-1].states.stop)
        for block, slots in zip(self._blocks, self._slots, strict=True):
            own, key = strengths.reshape(self._shape)[:, slots].ravel() / block.scale, _key(block)
            z[block.states][self._entries[key]] = own[own != 0] @ self._states[key][own != 0]
        return z

    def effects(self, entries: Indices, load: Floats) -> Floats:
        """Of each strength on the sum of these entries of the state, times the load."""
        effects, owners = np.zeros(self._shape), np.searchsorted(self._starts, entries, "right") - 1
        states = self._states
        for number in np.unique(owners):
            block, mine = self._blocks[number], owners == number
            columns = self._entries[_key(block)].searchsorted(entries[mine] - block.states.start)
            own = states[_key(block)][:, columns] @ load[mine]
            effects[:, self._slots[number]] += own.reshape(len(effects), -1) / block.scale
        return self._comm.allreduce(effects)

    @cached_property
    def _states(self) -> dict[int, Floats]:
        models = {_key(block): block.model for block in self._blocks}
        return {key: self._solved(model, self._entries[key]) for key, model in models.items()}

    def _solved(self, model: Model, entries: Indices) -> Floats:
        nodes, states = model.nodes, np.empty((self.solves, len(entries)))
        numbers = preceding(self._comm, len(nodes.weights)) + np.arange(len(nodes.weights))
        numbers = (numbers * nodes.slots + np.arange(nodes.slots)[:, None]).ravel()
        for number, row in enumerate(states):
            row[:] = model.equation.state(1.0 * (numbers == number))[entries]
        return states


def _blocks_of(model: Model) -> Sequence[Block]:
    if isinstance(model.equation, StackedMap):
        return model.equation.blocks
    return [Block(model, 1.0, slice(0, len(model.fit.slope)), slice(0, None))]


def _key(block: Block) -> int:
    return id(block.model.equation)
