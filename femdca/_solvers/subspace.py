"""What the PDE solves have shown of S so far: some states, each with its effect on φ.

S smooths, so a few dozen states hold nearly all that it does near one control. They do not depend
on the cost, and so serve every proximal step, every step of DCA and every β that follows.
"""

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.seams import Model
from femdca._parallel import count, reduced, total
from femdca._penalties.convex import Prox

_ENTRIES = 6e7  # in all the states and effects
_SIZES = 40, 800
_CHUNK = 8192  # nodes whose effects are copied at a time


class Subspace:
    """States Z that are orthonormal in M, and their effects Φ = S*Z. All methods are collective.

    A vector of *coordinates* is the same on every rank.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._comm, self._weights = model, model.comm, model.nodes.weights
        observed = model.observed
        self._observed = slice(None) if observed.all() else np.flatnonzero(observed)
        length = count(self._comm, observed) + self._comm.allreduce(len(self._weights))
        most = int(np.clip(_ENTRIES / max(length, 1), *_SIZES))
        # A row takes memory only once it is written.
        self._states = np.empty((most, int(observed.sum())))
        self._effects = np.empty((most, len(self._weights)))
        self._errors = np.empty(most)
        self.known = np.zeros(len(self._weights), dtype=bool)  # the nodes whose states it holds
        self.size, self._latest_effect = 0, np.inf
        self.steps = 0  # that have been taken in it

    @property
    def effects(self) -> Floats:
        """Φ, with a row for each state."""
        return self._effects[: self.size]

    @property
    def room(self) -> int:
        """For more states, before some must go."""
        return len(self._errors) - self.size

    def coordinates(self, z: Floats) -> Floats:
        """Those of the projection of z."""
        weighted = self._model.fit.curvature(z)[self._observed]
        return reduced(self._comm, self._states[: self.size] @ weighted)

    def coordinates_of_control(self, u: Floats) -> Floats:
        """Those of Su, with no solve."""
        nodes = np.flatnonzero(u)
        if len(nodes) > len(u) / 20:
            return reduced(self._comm, self.effects @ (self._weights * u))
        return reduced(
            self._comm, np.take(self.effects, nodes, axis=1) @ (self._weights * u)[nodes]
        )

    def state(self, coordinates: Floats) -> Floats:
        """Zero where the fit ignores it."""
        z = np.zeros(len(self._model.observed))
        z[self._observed] = coordinates @ self._states[: self.size]
        return z

    def states(self, size: int) -> list[Floats]:
        """The first ones, from which it can be learnt again."""
        states = np.zeros((min(size, self.size), len(self._model.observed)))
        states[:, self._observed] = self._states[: len(states)]
        return list(states)

    def error(self, coordinates: Floats) -> float:
        """About how much inexact solves have put into the effect of this state."""
        return float(np.linalg.norm(coordinates * self._errors[: len(coordinates)]))

    def curvature(self, prox: Prox) -> Floats:
        """The projection of S D S*."""
        matrix, derivative = np.zeros((self.size, self.size)), prox.derivative
        if callable(derivative):
            for row, effect in zip(matrix, self.effects, strict=True):
                row[:] = self.effects @ (self._weights * derivative(effect))
            return reduced(self._comm, matrix)
        free = np.flatnonzero(derivative)
        for first in range(0, len(free), _CHUNK):
            scaled = self._scaled_effects(free[first : first + _CHUNK], derivative)
            matrix += scaled @ scaled.T
        return reduced(self._comm, matrix)

    def newton_direction(self, prox: Prox, slope: Floats) -> Floats:
        """Solves with the projection of I + S D S*. One rank does, so that all agree."""
        derivative, comm = prox.derivative, self._comm
        if callable(derivative) or count(comm, derivative) >= 0.8 * self.size:
            matrix = self.curvature(prox) + np.eye(self.size)
            return comm.bcast(np.linalg.solve(matrix, slope) if comm.rank == 0 else None)
        # Woodbury's formula, since fewer nodes are free than there are states.
        parts = comm.gather(self._scaled_effects(np.flatnonzero(derivative), derivative))
        if parts is not None:
            scaled = np.hstack(parts)
            matrix = scaled.T @ scaled + np.eye(scaled.shape[1])
            slope = slope - scaled @ np.linalg.solve(matrix, slope @ scaled)
        return comm.bcast(slope)

    def learn(self, z: Floats, *, above: float, resolution: float) -> tuple[Floats, float]:
        """Add what is new in z, if its norm is `above` that. Give z's coordinates, and that norm.

        `resolution` is the error that the new effect may have.
        """
        model, known = self._model, self.coordinates(z)
        new = z * model.observed - self.state(known)
        size = model.norm(new)
        if size < 0.1 * np.linalg.norm(known):
            # Cancellation has left some of the old states in it.
            new -= self.state(self.coordinates(new))
            size = model.norm(new)
        # Under sensors M is singular, and what it sees of a state may be rounding alone.
        noise = 1e-5 * total(self._comm, model.fit.diagonal @ new**2) ** 0.5
        if not size > max(above, noise, 1e-10 * float(np.linalg.norm(known))):
            return known, size
        rtol = float(np.clip(resolution / self._latest_effect, 1e-5, 0.03))
        effect = model.equation.gradient(model.adjoint_change(new / size, rtol))
        self._states[self.size], self._effects[self.size] = new[self._observed] / size, effect
        self._latest_effect = model.nodes.norm(effect) or np.inf
        is_exact = model.equation.is_exact
        self._errors[self.size] = 0.0 if is_exact else rtol * model.nodes.norm(effect)
        self.size += 1
        return np.append(known, size), size

    def make_room(self, prox: Prox) -> None:
        """If full, keep the half that matters most near this prox."""
        if self.room:
            return
        kept, self.known[:] = self.size // 2, False
        mixing = self._comm.bcast(np.linalg.eigh(self.curvature(prox))[1][:, -kept:].T)
        for rows in (self._states, self._effects):
            for first in range(0, rows.shape[1], _CHUNK):
                columns = slice(first, first + _CHUNK)
                rows[:kept, columns] = mixing @ rows[:, columns]
        self._errors[:kept], self.size = np.linalg.norm(mixing * self._errors, axis=1), kept

    def _scaled_effects(self, nodes: Indices, derivative: Floats) -> Floats:
        scaled = np.take(self.effects, nodes, axis=1)
        scaled *= np.sqrt(self._weights[nodes] * derivative[nodes])
        return scaled
