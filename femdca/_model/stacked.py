"""Several operating cases as one model, whose state lists one block after the other.

Cases with their own strengths are slots of the control. A slot holds its case's control times
√(N × its weight), so that all N slots weigh alike, as the steps in time do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._linalg.coupled import stacked_coupled
from femdca._model.seams import ControlLayout, Coupled, Model, NoLevels, NonlinearMap, Validity
from femdca._parallel import reduced


@dataclass(frozen=True)
class Block:
    model: Model
    weight: float  # of its fit
    states: slice
    controls: slice
    scale: float = 1.0  # of its slots
    share: float = 1.0  # of the weights m that its slots have

    def control(self, u: Floats) -> Floats:
        own = u.ravel()[self.controls]
        return own if self.scale == 1 else own / self.scale


def stacked(nodes: ControlLayout, blocks: Sequence[Block]) -> Model:
    return Model(nodes, StackedMap(nodes, blocks), StackedFit(blocks), _Levels(nodes, blocks))


@dataclass(frozen=True)
class StackedMap:
    nodes: ControlLayout
    blocks: Sequence[Block]

    @property
    def is_exact(self) -> bool:
        return all(block.model.equation.is_exact for block in self.blocks)

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        z = np.zeros(self.blocks[-1].states.stop)
        for it in self._reached(lambda block: u[block.controls]):
            z[it.states] = it.model.equation.state(it.control(u), _part(guess, it), rtol)
        return z

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        adjoint = np.zeros(len(load))
        for it in self._reached(lambda block: load[block.states]):
            adjoint[it.states] = it.model.equation.adjoint(load[it.states], _part(guess, it), rtol)
        return adjoint

    def gradient(self, adjoint: Floats) -> Floats:
        phi = self.nodes.zeros()
        for it in self._reached(lambda block: adjoint[block.states]):
            phi[it.controls] += it.model.equation.gradient(adjoint[it.states]) / (
                it.scale * it.share
            )
        return phi

    def adjoint_residual(self, load: Floats, adjoint: Floats) -> Floats:
        return np.concatenate(
            [
                it.model.equation.adjoint_residual(load[it.states], adjoint[it.states])
                for it in self.blocks
            ]
        )

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        return sum(
            it.model.equation.state_error(it.control(u), z[it.states], adjoint[it.states])
            for it in self.blocks
        )

    def _reached(self, part: Callable[[Block], Floats]) -> list[Block]:
        """A row of one case needs no solve in the others."""
        flags = reduced(self.nodes.comm, np.array([1.0 * part(it).any() for it in self.blocks]))
        return [block for block, flag in zip(self.blocks, flags, strict=True) if flag]


@dataclass(frozen=True)
class StackedFit:
    blocks: Sequence[Block]

    @cached_property
    def slope(self) -> Floats:
        return np.concatenate([it.weight * it.model.fit.slope for it in self.blocks])

    @cached_property
    def diagonal(self) -> Floats:
        return np.concatenate([it.weight * it.model.fit.diagonal for it in self.blocks])

    def curvature(self, z: Floats) -> Floats:
        return np.concatenate(
            [it.weight * it.model.fit.curvature(z[it.states]) for it in self.blocks]
        )

    def distance(self, load: Floats) -> float:
        fitted = [it for it in self.blocks if it.weight]
        return sum(it.model.fit.distance(load[it.states]) ** 2 / it.weight for it in fitted) ** 0.5


@dataclass(frozen=True)
class _Levels(NoLevels):
    nodes: ControlLayout
    blocks: Sequence[Block]

    @cached_property
    def coupled(self) -> Coupled | None:  # type: ignore[override]
        parts: list[Any] = [
            (it.model.levels.coupled, it.weight, it.controls.start, it.scale) for it in self.blocks
        ]
        return stacked_coupled(parts, np.tile(self.nodes.weights, self.nodes.slots))


@dataclass(frozen=True)
class StackedNonlinearMap:
    nodes: ControlLayout
    blocks: Sequence[Block]
    maps: Sequence[NonlinearMap]

    def state(self, u: Floats, guess: Floats | None = None) -> Floats | None:
        states = []
        for block, each in zip(self.blocks, self.maps, strict=True):
            if (z := each.state(block.control(u), _part(guess, block))) is None:
                return None
            states.append(z)
        return np.concatenate(states)

    def derivative(self, z: Floats) -> StackedMap:
        blocks = [
            replace(it, model=replace(it.model, equation=each.derivative(z[it.states])))
            for it, each in zip(self.blocks, self.maps, strict=True)
        ]
        return StackedMap(self.nodes, blocks)

    def tangent(self, u: Floats, z: Floats, *, is_frozen: bool = False) -> tuple[Model, Floats]:
        blocks, offsets = [], []
        for it, each in zip(self.blocks, self.maps, strict=True):
            model, offset = each.tangent(it.control(u), z[it.states], is_frozen=is_frozen)
            blocks.append(replace(it, model=model))
            offsets.append(offset)
        return stacked(self.nodes, blocks), np.concatenate(offsets)

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        return sum(
            each.state_error(it.control(u), z[it.states], adjoint[it.states])
            for it, each in zip(self.blocks, self.maps, strict=True)
        )

    def validity(
        self, z: Floats, adjoint: Floats, share: float, bounds: tuple[Nodal, Nodal]
    ) -> Validity | None:
        """Where it holds in every case."""
        found = []
        for it, each in zip(self.blocks, self.maps, strict=True):
            lower, upper = (self._bound(it, end) for end in bounds)
            valid = each.validity(
                z[it.states], adjoint[it.states], share * it.weight, (lower, upper)
            )
            if valid is None:
                return None
            found.append(valid)
        return Validity(
            max(valid.low for valid in found),
            min(valid.high for valid in found),
            min(valid.reach for valid in found),
            all(valid.holds_its_state for valid in found),
            all(valid.is_global for valid in found),
        )

    def _bound(self, block: Block, end: Nodal) -> Nodal:
        if not np.ndim(end):
            return end
        rows = block.control(np.broadcast_to(end, self.nodes.shape)).reshape(
            block.model.nodes.shape
        )
        return rows if len(rows) > 1 else rows[0]


def _part(whole: Floats | None, block: Block) -> Floats | None:
    return None if whole is None else whole[block.states]
