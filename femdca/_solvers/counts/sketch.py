"""The effect of every candidate on the fit, as dense matrices on rank 0. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.seams import Model
from femdca._parallel import count, largest, preceding, total
from femdca._placement.misfit import Gram, Misfit, Projected

_ENTRIES = 8e6  # of the random states, and of their effects
_RANKS = 48, 200  # the least and the most random states
_GRAM_SIZES = 200, 1_500  # candidates, on a large mesh and on a small one
_GRAM_ENTRIES = 4e7  # of all the states that are solved for
_FEW_OBSERVED = 600  # nodes, as under sensors
_BLOCK = 16
_MAX_CG_STEPS = 3_000


class Runs:
    """Each rank holds a run of the candidates, in their order."""

    def __init__(self, model: Model) -> None:
        self.model, mine = model, len(model.nodes.weights)
        self._first, self._sizes = preceding(model.comm, mine), model.comm.allgather(mine)
        self.size = sum(self._sizes)
        self.held = self.size * (model.comm.rank == 0)
        self.weight = largest(model.comm, model.nodes.weights)  # for how long a strength acts

    def share(self, whole: Floats) -> Floats:
        return whole[self._first : self._first + len(self.model.nodes.weights)]

    def control(self, places: Indices | int, strengths: Floats | float = 1.0) -> Floats:
        whole = np.zeros(self.size)
        whole[places] = strengths
        return self.share(whole)

    def gathered(self, values: Floats) -> Floats:
        """The entries of all candidates on rank 0, and none elsewhere."""
        whole = np.empty(self.held)
        self.model.comm.Gatherv(np.ascontiguousarray(values), (whole, self._sizes))
        return whole

    def by_place(self, values: Floats) -> Floats:
        """Values in the control's shape on rank 0, with one place's slots after the other."""
        shape, whole = self.model.nodes.shape, np.empty(self.held * self.model.nodes.slots)
        mine = np.ascontiguousarray(np.reshape(values, shape).T, dtype=float)
        self.model.comm.Gatherv(mine, (whole, [size * shape[0] for size in self._sizes]))
        return whole

    def of_places(self, whole: Floats) -> Floats:
        """The inverse of `by_place`, for values that all ranks have."""
        return self.share(whole.reshape(self.size, -1)).T.ravel()

    def pulled_back(self, load: Floats) -> Floats:
        """load·Su for the unit strength of each candidate, gathered."""
        equation = self.model.equation
        return self.weight * self.gathered(equation.gradient(equation.adjoint(load)))


@dataclass(frozen=True)
class ExactSketch:
    misfit: Misfit | None
    is_exact = True

    def include(self, places: Indices) -> bool:
        return False


def sketch_of(runs: Runs, at_zero: float, cancelled: Callable[[], bool]) -> "Sketch":
    """The Gram matrix, if the candidates are few and the observed nodes are not."""
    model = runs.model
    states, observed = model.comm.allreduce(len(model.observed)), count(model.comm, model.observed)
    most = np.clip(_GRAM_ENTRIES / max(states, 1), *_GRAM_SIZES)
    if runs.size > most or observed < min(runs.size, _FEW_OBSERVED):
        return ProjectedSketch(runs, at_zero, cancelled)
    gram = np.empty((runs.size, runs.held))
    for place in range(runs.size):
        if cancelled():
            return ProjectedSketch(runs, at_zero, cancelled)
        z = model.equation.state(runs.control(place))
        gram[place] = runs.pulled_back(model.fit.curvature(z))
    slope = runs.weight * runs.gathered(model.equation.gradient(model.adjoint_at_zero))
    return ExactSketch(Gram(gram, slope, at_zero) if runs.held else None)


class ProjectedSketch:
    """Projecting the misfit on some states can only lower it, so bounds for that hold for the fit.

    It is exact for the candidates whose own states are included.
    """

    def __init__(self, runs: Runs, at_zero: float, cancelled: Callable[[], bool]) -> None:
        self._runs, self._model, self._comm = runs, runs.model, runs.model.comm
        states = len(self._model.observed)
        rank = int(np.clip(_ENTRIES / max(runs.size, self._comm.allreduce(states)), *_RANKS))
        self._basis = np.empty((states, 2 * rank + 2 * _BLOCK), order="F")
        self._effects, self._width = np.empty((runs.held, self._basis.shape[1])), 0
        self._points = np.column_stack([runs.gathered(x) for x in self._model.nodes.points.T])
        self._squares: dict[int, float] = {}  # of the included candidates' states
        ideal, doubt = self._ideal()
        self._extend(ideal[:, None])
        # States of random controls span nearly all that the candidates can do, or all of it.
        random = np.random.default_rng(0)
        self.is_exact = not count(self._comm, self._model.observed)
        is_plain = count(self._comm, self._model.observed) < _FEW_OBSERVED
        while not (self.is_exact or self._width >= rank or cancelled()):
            controls = (runs.share(random.standard_normal(runs.size)) for _ in range(_BLOCK))
            sampled = np.array([self._model.equation.state(u, None, 1e-2) for u in controls])
            # Sharpened states cannot tell a spectrum that ends from one that falls steeply.
            if self._extend(sampled.T if is_plain else self._sharpened(sampled.T)) <= _BLOCK - 4:
                self.is_exact, is_plain = is_plain, True
        self._ceiling, self._sampled = at_zero - doubt, self._width
        self.misfit = self._misfit()

    def include(self, places: Indices) -> bool:
        """Become exact for these candidates; False if there is nothing to learn or no room."""
        new = [j for j in places.tolist() if j not in self._squares]
        if self.is_exact or not new or self._width + len(new) > self._basis.shape[1]:
            return False
        states = [self._model.equation.state(self._runs.control(j)) for j in new]
        self._squares |= {j: self._model.inner(z, z) for j, z in zip(new, states, strict=True)}
        self._extend(np.array(states).T)
        self.misfit = self._misfit()
        return True

    def _misfit(self) -> Misfit | None:
        wanted = -self._comm.allreduce(self._model.fit.slope @ self._basis[:, : self._width])
        if not self._runs.held:
            return None
        floor = self._ceiling - float(wanted @ wanted) / 2
        return Projected(self._effects[:, : self._width], wanted, floor, self._unseen())

    def _unseen(self) -> Floats:
        """The random states treat all candidates alike, so neighbours lack about as much."""
        from scipy.spatial import KDTree

        if not self._squares:
            return np.zeros(len(self._points))
        known, later = np.array(list(self._squares)), self._effects[:, self._sampled : self._width]
        seen = np.sum(self._effects[known, : self._sampled] ** 2, axis=1)
        nearest = KDTree(self._points[known]).query(self._points)[1]
        lacking = (np.array(list(self._squares.values())) - seen)[nearest]
        lacking -= np.einsum("ij,ij->i", later, later)
        lacking[known] = 0.0
        return np.maximum(lacking, 0.0)

    def _extend(self, states: Floats) -> int:
        """Add what is new in the states to the basis, which is orthonormal in M; say how many."""
        basis, weighted = self._basis[:, : self._width], self._weighted(states)
        squares = self._comm.allreduce(np.einsum("ij,ij->j", states, weighted))
        sizes = np.sqrt(np.maximum(squares, 1e-300))
        states, weighted = states / sizes, weighted / sizes
        for least in (1e-13, 0.1):
            states -= basis @ self._comm.allreduce(basis.T @ weighted)
            weighted = self._weighted(states)
            # From one rank, so that all agree on the directions.
            gram = self._comm.allreduce(states.T @ weighted)
            values, vectors = self._comm.bcast(np.linalg.eigh(gram))
            mixing = vectors[:, values > least] / np.sqrt(values[values > least])
            states, weighted = states @ mixing, weighted @ mixing
            if not mixing.size:
                return 0
        new = slice(self._width, self._width + states.shape[1])
        self._basis[:, new], self._width = states, new.stop
        self._effects[:, new] = np.array([self._runs.pulled_back(w.copy()) for w in weighted.T]).T
        return states.shape[1]

    def _sharpened(self, states: Floats) -> Floats:
        """A step of subspace iteration, which leaves less unseen, and that more evenly."""
        model, basis = self._model, self._basis[:, : self._width]
        for _ in range(2):
            states = states - basis @ self._comm.allreduce(basis.T @ self._weighted(states))
        adjoints = (model.adjoint_change(z.copy(), 1e-2) for z in states.T)
        controls = map(model.equation.gradient, adjoints)
        return np.array([model.equation.state(u, None, 1e-2) for u in controls]).T

    def _ideal(self) -> tuple[Floats, float]:
        """The state that fits best, by CG, and how much the misfit may owe to its residual."""
        model = self._model
        z, remainder = np.zeros_like(model.fit.slope), -model.fit.slope
        scaling = model.observed / np.where(model.observed, model.fit.diagonal, 1.0)
        direction, product, first = z, np.inf, total(self._comm, scaling @ remainder**2)
        for _ in range(_MAX_CG_STEPS):
            before, product = product, total(self._comm, scaling @ remainder**2)
            if product <= 1e-26 * first:
                break
            direction = scaling * remainder + product / before * direction
            image = model.fit.curvature(direction)
            length = product / total(self._comm, direction @ image)
            z, remainder = z + length * direction, remainder - length * image
        return z, 8 * (product * first) ** 0.5

    def _weighted(self, states: Floats) -> Floats:
        return np.array([self._model.fit.curvature(np.ascontiguousarray(z)) for z in states.T]).T


type Sketch = ExactSketch | ProjectedSketch
