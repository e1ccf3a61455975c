"""The `Fit` of a state that has a row for each time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._linalg.matrix import Matrix
from femdca._model.fits import MatrixFit
from femdca._model.steps import Steps


@dataclass(frozen=True)
class Readings:
    """Values at a few stations and at any times, between which the state is linear.

    Rank 0 holds the stations and their readings, and the other ranks none.
    """

    probes: Matrix  # from a row of the state to the stations
    stations: Indices
    times: Floats
    weights: Floats
    steps: Steps

    def at_stations(self, rows: Floats) -> Floats:
        return np.array([self.probes @ row for row in rows])

    def read(self, values: Floats) -> Floats:
        """From what all stations see in each row; further axes are kept."""
        before, share = self.steps.between(self.times)
        share = share.reshape(-1, *[1] * (values.ndim - 2))
        return (1 - share) * values[before, self.stations] + share * values[
            before + 1, self.stations
        ]

    def spread(self, errors: Floats) -> Floats:
        """The transpose of `read`, for the weighted errors."""
        loads = np.zeros((self.steps.count + 1, self.probes.left.local_size))
        before, share = self.steps.between(self.times)
        for row, part in ((before, 1 - share), (before + 1, share)):
            np.add.at(loads, (row, self.stations), part * self.weights * errors)
        return loads

    def add_load(self, errors: Floats, rows: Floats) -> None:
        for row, load in zip(rows, self.spread(errors), strict=True):
            row += self.probes.transposed_times(load)


@dataclass(frozen=True)
class TimedFit:
    """Σ wₖ times a steady fit of row k, and readings."""

    each: MatrixFit  # its slope is not used
    steps: Steps
    when: str
    readings: Readings | None
    slope: Floats

    @property
    def weights(self) -> Floats:
        return self.steps.weights(self.when)

    def curvature(self, z: Floats) -> Floats:
        rows = self.steps.rows(z)
        load = np.zeros(rows.shape)
        for k in np.flatnonzero(weights := self.weights):
            load[k] = weights[k] * self.each.curvature(rows[k])
        if (readings := self.readings) is not None:
            readings.add_load(readings.read(readings.at_stations(rows)), load)
        return load.ravel()

    @cached_property
    def diagonal(self) -> Floats:
        diagonal = np.outer(self.weights, self.each.diagonal)
        if (readings := self.readings) is not None:
            seen = np.zeros_like(diagonal)
            readings.add_load(np.ones_like(readings.weights), seen)
            diagonal += np.abs(seen)
        return diagonal.ravel()

    def distance(self, load: Floats) -> float:
        """Rows that are not tracked count as if they were, so there it is an estimate."""
        weights = np.where(self.weights, self.weights, self.weights.mean())
        squares = [self.each.distance(row) ** 2 for row in self.steps.rows(load)]
        return float(squares @ (1 / weights)) ** 0.5

    def projected(self, prolongation: Matrix | None, steps: Steps) -> "TimedFit":
        """On longer steps and, with a prolongation, on a coarser grid."""
        each, readings = self.each, self.readings and replace(self.readings, steps=steps)
        if prolongation is not None:
            each = each.projected(prolongation)
            if readings is not None:
                probes = Matrix(readings.probes.mat.matMult(prolongation.mat))
                readings = replace(readings, probes=probes)
        slope = np.zeros((steps.count + 1, len(each.slope)))
        pairs = zip(self.steps.rows(self.slope), *steps.between(self.steps.times), strict=True)
        for row, before, share in pairs:
            coarse = row if prolongation is None else prolongation.transposed_times(row)
            slope[before : before + 2] += np.outer([1 - share, share], coarse)
        return TimedFit(each, steps, self.when, readings, slope.ravel())
