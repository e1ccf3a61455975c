"""The objective of a control with many slots, which is handled a few places at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import ControlLayout, Model, StateMap
from femdca._parallel import count, largest, total
from femdca._penalties.convex import ConvexCost
from femdca._penalties.penalty import Penalty, Regularised
from femdca._solvers.iterate import Iterate, at_zero, gain, with_adjoint
from femdca._solvers.objective import Objective
from femdca._solvers.timed.curvature import Grouping

_CHUNK = 100_000  # values

type CostAt = Callable[[Penalty, Floats], ConvexCost]  # of some places, given their control


def chunks(nodes: ControlLayout) -> Iterator[slice]:
    """Their number differs between the ranks, so a loop over them must not communicate."""
    width = max(_CHUNK // nodes.slots, 1)
    return (slice(first, first + width) for first in range(0, len(nodes.weights), width))


def rough_gain(model: Model) -> float:
    """‖S‖² from the coarsest level. The model is copied, or it would keep a whole adjoint."""
    while (coarser := model.levels.coarser) is not None:
        model = coarser.model
    return gain(replace(model))


class Packed(NamedTuple):
    """A control without its zeros."""

    shape: tuple[int, ...]
    flags: np.ndarray
    values: Floats

    @classmethod
    def of(cls, u: Floats) -> "Packed":
        is_on = u != 0
        return cls(u.shape, np.packbits(is_on), u[is_on])

    def whole(self) -> Floats:
        u = np.zeros(self.shape)
        u.ravel()[np.unpackbits(self.flags, count=u.size).view(bool)] = self.values
        return u


@dataclass(frozen=True)
class TimedObjective(Objective):
    _last: list[Floats] = field(default_factory=list)  # a control and its state

    def linearised(self, u: Floats) -> tuple[Floats, StateMap] | None:
        """The state of a control, and the map of small changes to it. None if it has no state."""
        if self.nonlinear_map is None:
            return self.model.equation.state(u.ravel()), self.model.equation
        is_known = self._last and not count(self.model.comm, self._last[0] != u.ravel())
        z = self._last[1] if is_known else self.nonlinear_map.state(u.ravel())
        # A run that is to end can spare the memory sooner than another nonlinear solve.
        self._last[:] = (u.flatten(), z) if z is not None and self.cancelled() else ()
        return None if z is None else (z, self.nonlinear_map.derivative(z))

    def evaluate(self, u: Floats) -> Iterate | None:
        """Without φ, which is too large to keep."""
        if (linearised := self.linearised(u)) is None:
            return None
        z, equation = linearised
        load = self.model.fit.curvature(z)
        load += self.model.fit.slope
        return Iterate(u.ravel(), z, z, equation.adjoint(load), np.empty(0))

    @property
    def layers(self) -> int:
        """The units of a place: one for each slot, or one for its whole schedule."""
        nowhere = self.penalty.mapped(lambda values: values[..., :0])
        return len(nowhere.density(np.empty((self.model.nodes.slots, 0))))

    def clipped(self, u: Floats) -> Floats:
        """To its bounds, in place."""
        cost = self.penalty.unpenalised()
        return np.clip(u, cost.lower, cost.upper, out=u)

    def parts(self) -> Iterator[tuple[slice, Penalty, Floats]]:
        """Some places, with their cost and their weights."""
        for places in chunks(self.model.nodes):
            cost = self.penalty.mapped(itemgetter((..., places)))
            yield places, cost, self.model.nodes.weights[places]

    def summed(self, term: Callable[[slice, Penalty], Floats]) -> float:
        """The weighted sum of a number for each unit."""
        terms = [(term(places, cost) @ weights).sum() for places, cost, weights in self.parts()]
        return total(self.model.comm, terms)

    @cached_property
    def zero(self) -> Iterate:
        zero, aimed = at_zero(self.model), self.constraints.at_zero() if self.constraints else None
        return with_adjoint(self.model, replace(zero, multipliers=aimed)) if aimed else zero

    @property
    def beta_max(self) -> float:
        return self._at_zero[0]

    @property
    def scale(self) -> float:
        ones = np.ones(self.model.nodes.shape) if not self._at_zero[1] else None
        return self._at_zero[1] if ones is None else self.control_cost(ones) ** 0.5 or 1.0

    def control_cost(self, u: Floats, density: None = None) -> float:  # type: ignore[override]
        rows = u.reshape(self.model.nodes.shape)
        return self.summed(lambda places, cost: cost.density(rows[:, places]))

    def dca_multipliers(self, iterate: Iterate, regularised: Regularised) -> None:
        return None

    def residual_of(self, iterate: Iterate, regularised: Regularised) -> float:
        if self.count is not None:
            return 0.0  # the schedules are solved for, and not iterated on
        shape = self.model.nodes.shape
        phi = self.model.equation.gradient(iterate.adjoint).reshape(shape)
        gamma = getattr(regularised, "gamma", np.inf)
        u = iterate.control.reshape(shape)
        return self.stationarity(u, phi, lambda cost, v: cost.regularised(gamma).majorant(v))

    def stationarity(self, u: Floats, phi: Floats, cost_at: CostAt) -> float:
        """The length of a short proximal gradient step, relative to φ at zero."""
        stiff = 10 * (self.gain + self.penalty.unpenalised().alpha)

        def squares(places: slice, cost: Penalty) -> Floats:
            here = u[:, places]
            step = cost_at(cost, here).prox(phi[:, places] - stiff * here, stiff).control - here
            return np.einsum("ij,ij->j", step, step)

        return stiff * self.summed(squares) ** 0.5 / self.scale

    def coarser(self) -> "tuple[TimedObjective, Grouping] | None":
        """Limits at the mesh's nodes have no coarser level."""
        if self.constraints or (coarse := self.model.levels.coarser) is None:
            return None
        grouping = Grouping.between(self.model.nodes, coarse.model.nodes, coarse.group)
        cost = self.penalty.mapped(grouping.means)
        return replace(self, model=coarse.model, penalty=cost, nonlinear_map=None), grouping

    @cached_property
    def _at_zero(self) -> tuple[float, float]:
        """`beta_max` and the norm of φ, which is too large to keep."""
        model, beta = self.model, 0.0
        phi = (
            self.zero.phi
            if self.has_aim
            else model.equation.gradient(model.equation.adjoint(model.fit.slope))
        )
        for places, cost, _ in self.parts():
            beta = cost.beta_max(phi.reshape(model.nodes.shape)[:, places], known=beta)
        return largest(model.comm, beta), model.nodes.norm(phi)
