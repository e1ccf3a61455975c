"""What tells one problem from another, on any number of ranks."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._parallel import total
from femdca._problem.arguments import plain
from femdca._problem.problem import Parts


@dataclass(frozen=True)
class Fingerprint:
    parts: Parts

    @property
    def comm(self) -> MPI.Comm:
        return self.parts.discretization.model.comm

    @property
    def labels(self) -> tuple[Indices, Indices]:
        """Of the control's and the state's nodes."""
        discretization = self.parts.discretization
        return discretization.controls.labels, discretization.states.labels

    @property
    def settings(self) -> dict[str, Any]:
        given, count = self.parts.given, self.parts.cost.count
        keys = "alpha", "beta", "support", "rms_error", "p", "gradient"
        described = {key: given[key] for key in keys} | {"total": plain(given["total"])}
        return described | {"count": count and count.most, "spacing": count and count.spacing}

    def invariants(self) -> list[float]:
        """Fewer numbers than the `sums`, which no numbering of the nodes changes."""
        discretization = self.parts.discretization
        model, x = discretization.model, discretization.model.nodes.points.sum(axis=1)
        pull = model.equation.adjoint_residual(0 * model.fit.slope, model.fit.slope)
        squares = (total(self.comm, each**2) for each in (model.nodes.weights * x, pull))
        return [discretization.cost_at_zero, *squares]

    def sums(self) -> list[tuple[float, float]]:
        """Scattered sums over everything assembled, each with the size of its terms."""
        model, penalty = self.parts.discretization.model, self.parts.penalty
        u, y = map(_scattered, self.labels)
        nothing = np.zeros_like(y)
        terms = [
            -y * model.equation.adjoint_residual(nothing, y),
            y * model.fit.curvature(y),
            u * model.nodes.weights * model.equation.gradient(y),
            y * model.fit.slope,
            u * model.nodes.weights,
        ]
        for bound in (penalty.lower, penalty.upper):
            terms += [u * np.isinf(bound), u * np.where(np.isinf(bound), 0.0, bound)]
        limits = self.parts.discretization.constraints
        for limit in (limits.lower, limits.upper) if limits else ():
            terms += [y * np.isinf(limit), y * np.where(np.isinf(limit), 0.0, limit)]
        return [(total(self.comm, term), total(self.comm, np.abs(term))) for term in terms]


def _scattered(labels: Indices) -> Floats:
    return labels.astype(float) * 0.6180339887498949 % 1
