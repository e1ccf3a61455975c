"""The rows that depend on the entries of all ranks: norms, and the fit of one case."""

from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.seams import Fit
from femdca._parallel import total


class Curve(Protocol):
    """A convex function that needs the entries of all ranks. Its tips are rounded off by `blur`."""

    def value(self, q: Floats, z: Floats, blur: float) -> float: ...

    def add_slope(
        self, q: Floats, z: Floats, blur: float, factor: float, by_q: Floats, by_z: Floats
    ) -> float:
        """Give the height of the plane with that slope which stays below the sharp function."""

    def add_bend(self, q: Floats, blur: float, factor: float, by_q: Floats, by_z: Floats) -> None:
        """A diagonal that stands in for its curvature."""


@dataclass(frozen=True)
class Norm:
    """(Σ weight × |vector|^power)^(1/power), for the vectors `origin` + q[`entries`]."""

    comm: MPI.Comm
    entries: Indices
    origin: Floats
    weights: Floats
    power: int

    def value(self, q: Floats, z: Floats, blur: float) -> float:
        radii = self._radii(q, blur)
        return total(self.comm, self.weights @ radii) if self.power == 1 else float(radii)

    def add_slope(
        self, q: Floats, z: Floats, blur: float, factor: float, by_q: Floats, by_z: Floats
    ) -> float:
        vectors, radii = self.origin + q[self.entries], self._radii(q, blur)
        slopes = (self.weights / np.where(radii, radii, np.inf))[:, None] * vectors
        by_q[self.entries] += factor * slopes
        return total(self.comm, slopes * vectors)

    def add_bend(self, q: Floats, blur: float, factor: float, by_q: Floats, by_z: Floats) -> None:
        by_q[self.entries] += (factor * self.weights / self._radii(q, blur))[:, None]

    def _radii(self, q: Floats, blur: float) -> Floats:
        squares = np.sum((self.origin + q[self.entries]) ** 2, axis=1)
        if self.power == 1:
            return np.sqrt(squares + (blur / total(self.comm, self.weights)) ** 2)
        return np.sqrt(total(self.comm, self.weights @ squares) + blur**2)


@dataclass(frozen=True)
class Misfit:
    """The fit of one part of the state."""

    comm: MPI.Comm
    part: slice
    fit: Fit
    at_zero: float

    def value(self, q: Floats, z: Floats, blur: float) -> float:
        z = z[self.part]
        return self.at_zero + total(self.comm, z @ (self.fit.slope + self.fit.curvature(z) / 2))

    def add_slope(
        self, q: Floats, z: Floats, blur: float, factor: float, by_q: Floats, by_z: Floats
    ) -> float:
        by_z[self.part] += factor * (self.fit.slope + self.fit.curvature(z[self.part]))
        return self.value(q, z, blur)

    def add_bend(self, q: Floats, blur: float, factor: float, by_q: Floats, by_z: Floats) -> None:
        lumped = self.fit.curvature(np.ones_like(self.fit.slope))
        by_z[self.part] += factor * np.maximum(lumped, self.fit.diagonal)
