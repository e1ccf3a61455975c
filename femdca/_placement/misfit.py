"""The fit as a dense quadratic in the candidates' strengths, in two forms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from femdca._arrays import Floats, Indices

type Places = Indices | slice
_BORROWED = 0.98  # of the least curvature, which moves from the fit to the ridge


class Misfit(Protocol):
    """Never above the true fit less ridge/2 Σ cⱼ², and equal to that where `unseen` is zero."""

    @property
    def ridge(self) -> float: ...

    @property
    def unseen(self) -> Floats:
        """An estimate of the squared norm that each candidate's effect lacks."""

    def as_squares(self, places: Indices) -> tuple[Floats, Floats, float]:
        """A, d and a constant, such that the fit is that constant + ½‖cA − d‖² on these places."""

    def slopes(self, places: Indices, strengths: Floats, wanted: Places) -> Floats:
        """The derivatives by the `wanted` candidates' strengths."""

    def overlaps(self, first: Indices, second: Indices) -> Floats: ...

    def squares(self, places: Indices) -> Floats: ...

    @property
    def rank(self) -> int:
        """About how many products a slope takes."""


@dataclass(frozen=True)
class Projected:
    """floor + ½‖c·effects − wanted‖²."""

    effects: Floats
    wanted: Floats
    floor: float
    unseen: Floats
    ridge: float = 0.0

    @property
    def rank(self) -> int:
        return len(self.wanted)

    def as_squares(self, places: Indices) -> tuple[Floats, Floats, float]:
        return self.effects[places], self.wanted, self.floor

    def slopes(self, places: Indices, strengths: Floats, wanted: Places) -> Floats:
        return self.effects[wanted] @ (strengths @ self.effects[places] - self.wanted)

    def overlaps(self, first: Indices, second: Indices) -> Floats:
        return self.effects[first] @ self.effects[second].T

    def squares(self, places: Indices) -> Floats:
        return self._squares[places]

    @cached_property
    def _squares(self) -> Floats:
        return np.einsum("ij,ij->i", self.effects, self.effects)


class Gram:
    """at_zero + slope·c + ½ c·Gc.

    What every control is sure to cost counts for more as a ridge, whose bound knows the count.
    """

    rank = 10

    def __init__(self, gram: Floats, slope: Floats, at_zero: float) -> None:
        from scipy.linalg.lapack import dpotrf, dtrtrs

        self._factorise, self._solve = dpotrf, dtrtrs
        values = np.linalg.eigvalsh(gram := (gram + gram.T) / 2)
        # The errors of the solves must not make it indefinite.
        noise = 1e-13 * values[-1] - 2 * min(values[0], 0.0) or 1.0
        self.ridge = max(_BORROWED * values[0] - noise, 0.0)
        self._gram = gram + (noise * (not self.ridge) - self.ridge) * np.eye(len(gram))
        self._slope, self._at_zero, self.unseen = slope, at_zero, np.zeros(len(gram))

    def as_squares(self, places: Indices) -> tuple[Floats, Floats, float]:
        if not len(places):
            return np.empty((0, 0)), np.empty(0), self._at_zero
        factor = self._factorise(self.overlaps(places, places), lower=True)[0]
        wanted = self._solve(factor, -self._slope[places], lower=True)[0]
        return factor, wanted, self._at_zero - wanted @ wanted / 2

    def slopes(self, places: Indices, strengths: Floats, wanted: Places) -> Floats:
        return strengths @ self._gram[places][:, wanted] + self._slope[wanted]

    def overlaps(self, first: Indices, second: Indices) -> Floats:
        return self._gram[second][:, first].T

    def squares(self, places: Indices) -> Floats:
        return self._gram[places, places]


def no_misfit(candidates: int) -> Projected:
    return Projected(np.empty((candidates, 0)), np.empty(0), 0.0, np.zeros(candidates))
