"""A model whose state has the entries of some `Rows` appended to it."""

from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats
from femdca._model.rows import Rows
from femdca._model.seams import CoupledLevels, Fit, Model, StateMap


def joined(model: Model, rows: Rows) -> Model:
    size, coupled = len(model.fit.slope), model.levels.coupled
    padding = np.zeros(rows.on_state.left.local_size)
    fit = _Padded(
        model.fit, size, *(np.append(v, padding) for v in (model.fit.slope, model.fit.diagonal))
    )
    levels = CoupledLevels(coupled and coupled.joined(rows.on_state, rows.on_control))
    return Model(model.nodes, _Joined(model.equation, rows, size), fit, levels)


@dataclass(frozen=True)
class _Joined:
    inner: StateMap
    rows: Rows
    size: int

    @property
    def is_exact(self) -> bool:
        return self.inner.is_exact

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        z = self.inner.state(u, None if guess is None else guess[: self.size], rtol)
        return np.append(z, self.rows.entries(u, z))

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        by_entry, near = load[self.size :], None if guess is None else guess[: self.size]
        return np.append(self.inner.adjoint(self._load(load, by_entry), near, rtol), by_entry)

    def gradient(self, adjoint: Floats) -> Floats:
        return self.inner.gradient(adjoint[: self.size]) + self.rows.pull(adjoint[self.size :])

    def adjoint_residual(self, load: Floats, adjoint: Floats) -> Floats:
        own, by_entry = np.split(adjoint, [self.size])
        residual = self.inner.adjoint_residual(self._load(load, by_entry), own)
        return np.append(residual, load[self.size :] - by_entry)

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        return self.inner.state_error(u, z[: self.size], adjoint[: self.size])

    def _load(self, load: Floats, by_entry: Floats) -> Floats:
        return load[: self.size] + self.rows.on_state.transposed_times(by_entry)


@dataclass(frozen=True)
class _Padded:
    inner: Fit
    size: int
    slope: Floats
    diagonal: Floats

    def curvature(self, z: Floats) -> Floats:
        return np.pad(self.inner.curvature(z[: self.size]), (0, len(z) - self.size))

    def distance(self, load: Floats) -> float:
        return self.inner.distance(load[: self.size])
