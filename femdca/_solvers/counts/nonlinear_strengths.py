"""The strengths of a few actuators under a nonlinear equation, by Gauss-Newton steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from femdca._arrays import Floats, extended
from femdca._model.constraints import Multipliers
from femdca._parallel import count
from femdca._solvers.iterate import evaluate
from femdca._solvers.linearisation import Linearisation
from femdca._solvers.stages import NO_PROOF, Stages

_MAX_STEPS = 60

type Choose = Callable[[Stages, Floats | None], Floats]  # the best design of a linear problem


class NonlinearSizer(Protocol):
    def origin(self) -> Linearisation:
        """The linearisation at u = 0."""

    def chosen(self, at: Linearisation, start: Floats | None) -> Floats:
        """A good design for that linearisation. A proof there would not carry over."""

    def sized(self, at: Linearisation) -> tuple[Linearisation, bool]:
        """The best strengths on a design's places, and whether they were reached."""


@dataclass(frozen=True)
class NonlinearStrengths:
    stages: Stages
    choose: Choose

    def origin(self) -> Linearisation:
        return Linearisation.at_zero(self.stages.objective)

    def chosen(self, at: Linearisation, start: Floats | None) -> Floats:
        inner = at.stages(self.stages).with_settings(gap=NO_PROOF, enough=math.inf)
        return self.choose(replace(inner, objective=replace(inner.objective, leeway=1.0)), start)

    def sized(self, at: Linearisation) -> tuple[Linearisation, bool]:
        stages, objective, on = self.stages, self.stages.objective, at.u != 0
        assert objective.count is not None
        every = replace(objective.count, most=count(objective.model.comm, on), spacing=0.0)
        for _ in range(_MAX_STEPS if every.most else 0):
            inner = at.stages(stages).with_settings(enough=math.inf)
            small = replace(inner.objective.restricted(on), count=every)
            strengths = self.choose(replace(inner, objective=small), at.u[on])
            near = replace(at.iterate, multipliers=None)
            goal = evaluate(at.objective.model, extended(strengths, on), near)
            saved = at.value() - at.shift - at.objective.value(goal)
            scale = max(abs(at.value()), 1e-9 * abs(objective.cost_at_zero))
            if at.breach <= 0.1 and saved <= 1e-2 * stages.settings.gap * scale:
                return at, True
            if objective.constraints is not None:
                goal = replace(goal, multipliers=_multipliers(at, scale + abs(saved)))
            if stages.monitor.cancelled():
                return at, False
            if (there := at.towards(goal, objective.penalty.density)) is None:
                return at, at.breach <= 1 and saved <= 1e-3 * scale
            at = replace(there, multipliers=None)
        return at, not every.most


def _multipliers(at: Linearisation, cost: float) -> Multipliers:
    """The search gives none. With these, a violation by one unit costs ten times the cost."""
    limits = at.whole.constraints
    assert limits is not None
    entries = max(limits.nodes.comm.allreduce(len(at.z)), 1)
    unit = limits.unit or (1.0 if limits.rows else max(limits.violation(at.z), 1e-300))
    amount = limits.nodes.integral(np.abs(at.u)) or np.inf
    return Multipliers(np.full(len(at.z), 5 * cost / (unit * entries)), 5 * cost / amount)
