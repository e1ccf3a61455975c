"""Values at one time, apart from where they lie, so that one search serves many times."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femdca._arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Stencil:
    """For each point, the rows of the values that make up its own, and their weights."""

    rows: Indices
    weights: Floats
    covered: Mask

    @classmethod
    def blank(cls, count: int, width: int) -> "Stencil":
        shape = count, width
        return cls(np.zeros(shape, np.intp), np.zeros(shape), np.zeros(count, bool))

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.weights.nbytes + self.covered.nbytes


class Layout(Protocol):
    points: Floats

    def stencil(self, x: Floats, extend: bool) -> Stencil:
        """For the rows of `x`. `extend` asks for the nearest data where they are not covered."""


class Everywhere:
    """The layout of one row that holds in all of space."""

    points = np.zeros((1, 3))

    def stencil(self, x: Floats, extend: bool) -> Stencil:
        return Stencil(np.zeros((len(x), 1), np.intp), np.ones((len(x), 1)), np.ones(len(x), bool))


@dataclass(frozen=True)
class Snapshot:
    layout: Layout
    values: Floats  # a column for each component
    # The least and the largest of each component, where the layout may extrapolate.
    limits: tuple[Floats, Floats] | None = None

    def sample(self, stencil: Stencil) -> Floats:
        found = np.einsum("pn,pnc->pc", stencil.weights, self.values[stencil.rows])
        return found if self.limits is None else found.clip(*self.limits)
