"""Scheduled actuators under a nonlinear equation.

The search needs matrices that are the same in every step, so it runs on a frozen tangent. That
also gives the sizing its Hessian, while the true adjoint gives the slope.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._model.case_responses import responses_of
from femdca._model.constraints import Multipliers
from femdca._model.responses import Responses
from femdca._parallel import largest, total
from femdca._solvers.counts.candidate_cuts import CandidateCutter
from femdca._solvers.counts.chooser import places_of
from femdca._solvers.counts.nonlinear_strengths import Choose
from femdca._solvers.counts.schedule_sizer import ScheduleSizer
from femdca._solvers.counts.tariff import tariff_of
from femdca._solvers.linearisation import KEPT, Linearisation
from femdca._solvers.monitor import Stall
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Stages
from femdca._solvers.timed.objective import TimedObjective

_MAX_STEPS = 100
_PATIENCE = 10  # steps without a new low
_RIDGES = 1e-7, 1e-4  # times ‖S‖²: the least, and the least after a step that was far too long


@dataclass(frozen=True)
class NonlinearSchedules:
    stages: Stages
    choose: Choose

    def origin(self) -> Linearisation:
        objective = self.stages.objective
        assert isinstance(objective, TimedObjective) and objective.nonlinear_map
        frozen = partial(objective.nonlinear_map.tangent, is_frozen=True)
        return replace(Linearisation.at_zero(objective), linearise=frozen)

    def chosen(self, at: Linearisation, start: Floats | None) -> Floats:
        inner = at.stages(self.stages).with_settings(proves=False, enough=math.inf)
        return self.choose(inner, start)

    def sized(self, at: Linearisation) -> tuple[Linearisation, bool]:
        objective = self.stages.objective
        assert isinstance(objective, TimedObjective)
        return _Sizing(self.stages, objective, places_of(objective.model.nodes, at.u)).run(at)


class _Corrected(Responses):
    """With a term in φ, and a ridge on the Hessian."""

    def __init__(self, linear: Objective, needed: int, phi: Floats, ridge: float) -> None:
        super().__init__(linear.model)
        self._plain = plain = responses_of(linear.model, needed, 0.0)
        self.capacity, self.bands, self.work_of_a_pulse = plain.capacity, plain.bands, 0.0
        self._slopes = phi.reshape(self._nodes.shape) * self._nodes.weights
        self._ridge = ridge * largest(self._comm, self._nodes.weights)

    def quadratic(self, places: Sequence[int]) -> tuple[Floats, Floats]:
        hessian, slope = self._plain.quadratic(places)
        return hessian + self._ridge * np.eye(len(hessian)), slope + self.strengths(
            places, self._slopes
        )

    def state(self, places: Sequence[int], schedules: Floats) -> Floats:
        return self._plain.state(places, schedules)

    def rows(self, places: Sequence[int], entries: Indices) -> Floats:
        return self._plain.rows(places, entries)


@dataclass
class _Sizing:
    stages: Stages
    objective: TimedObjective
    places: list[int]
    ridge: float = 0.0
    watched: Indices | None = None

    def run(self, at: Linearisation) -> tuple[Linearisation, bool]:
        """The best schedules on these places, and whether they were reached."""
        best, stall, longest = at, Stall(1.0), 1.0
        for number in range(_MAX_STEPS if self.places else 0):
            gain = self.objective.gain
            self.ridge = max(self.ridge, _RIDGES[0] * gain)
            phi = self._phi(at)
            u, multipliers, saved, bend = self._goal(at, phi)
            if self.stages.monitor.cancelled():
                return best, False
            value = at.value()
            scale = max(
                min(abs(value), value - self.objective.least_value),
                1e-9 * abs(self.objective.cost_at_zero),
            )
            distance = max(abs(saved) / (0.1 * self.stages.settings.gap * scale), at.breach / KEPT)
            if distance <= 1:
                return at, True
            if (idle := stall.idle(number, distance)) >= _PATIENCE:
                return best, best.breach <= 1 and stall.lowest[0] * self.stages.settings.gap <= 1e-2
            longest = longest / 2 if idle and not idle % 3 else longest
            there, length = self._towards(at, u - at.u, phi, bend, longest)
            is_far = length < 0.3 * longest
            self.ridge = max(4 * self.ridge, _RIDGES[1] * gain) if is_far else self.ridge / 2
            at = replace(there, multipliers=multipliers)
            best = min(at, best, key=lambda each: (max(each.breach, 1.0), each.value()))
        return best, not self.places

    def _phi(self, at: Linearisation) -> Floats:
        """The true slope of the fit and the priced limits."""
        assert self.objective.nonlinear_map is not None
        true, load = self.objective.nonlinear_map.derivative(at.z), self.objective.model.load(at.z)
        return true.gradient(true.adjoint(load + at.multipliers.load if at.multipliers else load))

    def _goal(
        self, at: Linearisation, phi: Floats
    ) -> tuple[Floats, Multipliers | None, float, float]:
        """The model's best control, its multipliers, its saving, and the curvature towards it."""
        linear, model = at.objective, at.objective.model
        frozen = at.iterate.phi - (at.multipliers.pull if at.multipliers else 0.0)
        responses = _Corrected(
            linear, len(self.places), phi - frozen - self.ridge * at.u, self.ridge
        )
        limits, tariff = linear.constraints, tariff_of(linear)
        assert tariff is not None
        cutter = CandidateCutter(linear, nodes=False) if limits and limits.rows else None
        sizer = ScheduleSizer(linear, tariff, responses, self.stages.monitor, cutter)
        sizer.watched = sizer.watched if self.watched is None else self.watched
        design = sizer.sized(self.places, math.inf)
        multipliers, self.watched = (
            sizer.multipliers(design) if linear.constraints else None,
            sizer.watched,
        )
        u = responses.control(design.places, design.schedules).ravel()
        change = responses.state(design.places, design.schedules) - at.iterate.state
        bend = model.inner(change, change) + self.ridge * model.nodes.norm(u - at.u) ** 2
        slope = model.nodes.integral(phi * (u - at.u))
        slope -= total(model.comm, at.multipliers.load @ change) if at.multipliers else 0.0
        saved = (
            self.objective.control_cost(at.u) - self.objective.control_cost(u) - slope - bend / 2
        )
        if limits is not None:
            saved += limits.aim(at.u, at.iterate.state) - limits.aim(u, at.iterate.state + change)
        return u, multipliers, saved, bend

    def _towards(
        self, at: Linearisation, step: Floats, phi: Floats, bend: float, length: float
    ) -> tuple[Linearisation, float]:
        """As far as the model's curvature holds, so that the cost falls where no limit is met."""
        model, slope = self.objective.model, self.objective.model.nodes.integral(phi * step)
        before, noise = model.fit_change(at.z), 1e-9 * abs(self.objective.cost_at_zero)
        for _ in range(8):
            if (there := at.jumped(at.u + length * step)) is None:
                length /= 4
                continue
            rest = model.fit_change(there.z) - before - length * slope
            rest += (
                total(model.comm, at.multipliers.load @ (there.z - at.z)) if at.multipliers else 0.0
            )
            if rest <= 0.8 * length * bend + noise:
                return there, length
            length *= max(length * bend / (2 * rest), 0.1)
        return at, 0.0
