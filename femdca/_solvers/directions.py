"""Chooses the state that a subspace should learn next."""

from collections.abc import Callable

from femdca._arrays import Floats
from femdca._model.seams import Model
from femdca._parallel import count
from femdca._penalties.convex import Prox

_MANY_FREE = 1_000  # nodes; a coarse grid does not resolve fewer
_STIFF = 30  # about the Newton operator's condition number
_RENEW_AFTER = 4  # steps


class Directions:
    """The defect itself or, on a large mesh with a small α, a coarse grid's Newton step for it."""

    def __init__(self, model: Model, gain: float) -> None:
        self._model, self._gain = model, gain
        self._inverse: Callable[[Floats], Floats] | None = None
        self._age, self._expected, self._pause, self._failures = _RENEW_AFTER, float("inf"), 0, 0

    def improved(self, defect: Floats, prox: Prox, *, is_centred: bool) -> Floats | None:
        model, derivative, size = self._model, prox.derivative, self._model.norm(defect)
        if callable(derivative) or count(model.comm, derivative) < _MANY_FREE:
            return None
        mean = model.nodes.integral(derivative) / model.nodes.integral(0 * derivative + 1)
        if size > self._expected:
            # Where the grid misses what matters, plain steps do better.
            self._pause, self._failures = self._failures, self._failures + 1
        self._age, self._expected = self._age + 1, float("inf")
        if self._pause or self._gain * mean < _STIFF:
            self._pause = max(self._pause - 1, 0)
            return None
        if self._age >= _RENEW_AFTER:
            self._inverse = None  # frees the old factors first
            self._inverse, self._age = model.levels.preconditioner(derivative), 0
        if not is_centred:
            self._expected = 0.8 * size
        return self._inverse and self._inverse(defect)
