"""What tells one problem from another, on any number of ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._parallel import total
from femdca._problem.arguments import plain
from femdca._problem.problem import Parts
from femdca._solvers.timed.objective import TimedObjective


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
        if not self._is_stacked:
            return discretization.controls.labels, discretization.states.labels
        blocks = {id(it.block): it.space for it in discretization.members}.values()
        times = discretization.horizon.steps.count + 1 if discretization.horizon else 1
        rows = [space.states.labels for space in blocks for _ in range(times)]
        return discretization.controls.labels, np.concatenate(
            [each * len(rows) + k for k, each in enumerate(rows)]
        )

    @property
    def _is_stacked(self) -> bool:
        return self.parts.spec.cases is not None

    @property
    def rows(self) -> tuple[int, int]:
        """How many values the control and the state have at each node."""
        horizon, slots = (
            self.parts.discretization.horizon,
            self.parts.discretization.model.nodes.slots,
        )
        return slots, horizon.steps.count + 1 if horizon and not self._is_stacked else 1

    @property
    def is_timed(self) -> bool:
        """Or otherwise solved as a problem in time is."""
        return self.parts.discretization.horizon is not None or isinstance(
            self.parts.objective(), TimedObjective
        )

    @property
    def settings(self) -> dict[str, Any]:
        spec, count = self.parts.spec, self.parts.cost.count
        keys = "alpha", "beta", "support", "rms_error", "p", "gradient"
        described = {key: getattr(spec, key) for key in keys} | {"total": plain(spec.total)}
        described |= {key: getattr(spec, key) for key in ("timing", "when")}
        described |= {key: getattr(spec.time, key, None) for key in ("end", "steps", "scheme")}
        # The sums see a term at a few states only.
        nonlinear_map: Any = self.parts.discretization.members[0].space.nonlinear_map
        terms = nonlinear_map.equation.system.nonlinearity if nonlinear_map else None
        texts = ["".join(term.value.text.split()) for term in terms.terms] if terms else []
        described |= {"nonlinear": " and ".join(texts) or None}
        described |= {
            key: getattr(spec, key) for key in ("minimize", "maximize", "over_cases", "shared")
        }
        described |= {"accuracy": spec.accuracy and "given"}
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
        return [(total(self.comm, term), total(self.comm, np.abs(term))) for term in self._terms()]

    def _terms(self) -> Iterator[Floats]:
        model, penalty = self.parts.discretization.model, self.parts.penalty
        u, y = map(_scattered, self.labels, self.rows)
        y, weights = y.ravel(), model.nodes.weights
        yield -y * model.equation.adjoint_residual(np.zeros_like(y), y)
        yield y * model.fit.curvature(y)
        yield u * weights * model.equation.gradient(y).reshape(u.shape)
        yield y * model.fit.slope
        yield u * weights
        for member in self.parts.discretization.members:
            if (nonlinear_map := member.space.nonlinear_map) is not None:
                own = y[member.block.states]
                yield own * np.nan_to_num(nonlinear_map.imbalance(own), posinf=0.0, neginf=0.0)
        limits = self.parts.cost.requirements.constraints
        if limits and limits.rows:
            for values in (limits.rows.at(u, y).values, limits.rows.at_zero().values):
                yield values * (1 + limits.rows.label)
            yield limits.rows.terms.limit * (self.comm.rank == 0)
        pairs = [(u, penalty.lower), (u, penalty.upper)]
        for probe, end in pairs + ([(y, limits.lower), (y, limits.upper)] if limits else []):
            yield probe * np.isinf(end)
            yield probe * np.where(np.isinf(end), 0.0, end)


def _scattered(labels: Indices, rows: int) -> Floats:
    return np.add.outer(np.arange(rows) * 0.4142135623730951, labels * 0.6180339887498949) % 1
