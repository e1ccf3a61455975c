"""The steps in time, and word of how far a long walk through them has come."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femdca._arrays import Floats, Indices

_QUIET_SECONDS = 5.0
_progress = logging.getLogger("femdca")


@dataclass(frozen=True)
class Steps:
    """A state has a row for t = 0, and one for the end of each step."""

    end: float
    count: int
    implicit: float  # θ: 1 for backward Euler, ½ for Crank-Nicolson

    @property
    def length(self) -> float:
        return self.end / self.count

    @property
    def times(self) -> Floats:
        return np.arange(self.count + 1) * self.end / self.count

    @property
    def load_times(self) -> Floats:
        """When each step takes its sources, and the bounds of its control."""
        return (np.arange(self.count) + self.implicit) * self.end / self.count

    def weights(self, when: str) -> Floats:
        """Of each row in the fit: the rule that goes with the scheme, or the last row alone."""
        weights = np.zeros(self.count + 1)
        if when == "end":
            weights[-1] = 1.0
        else:
            weights[1:] += self.implicit * self.length
            weights[:-1] += (1 - self.implicit) * self.length
        return weights

    def between(self, times: Floats) -> tuple[Indices, Floats]:
        """For each time, the row before it and the share of the next one."""
        position = np.round(times / self.length, 9)
        before = np.clip(np.ceil(position).astype(int) - 1, 0, self.count - 1)
        return before, position - before

    def rows(self, flat: Floats) -> Floats:
        return flat.reshape(self.count + 1, len(flat) // (self.count + 1))

    def walk(self, what: str, *, first: int = 1, backwards: bool = False) -> Iterator[int]:
        """The numbers of the rows."""
        numbers = range(first, self.count + 1)
        return walk(what, numbers[::-1] if backwards else numbers)


def walk(what: str, numbers: range) -> Iterator[int]:
    told = time.perf_counter()
    for number in numbers:
        if time.perf_counter() - told > _QUIET_SECONDS:
            _progress.info("      %s: step %d of %d", what, number, max(numbers[0], numbers[-1]))
            told = time.perf_counter()
        yield number
