"""The options of a run, checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import Function

from femdca import _checks
from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._parallel import count, smallest
from femdca._problem.arguments import require_refinable
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._solvers.monitor import Iteration
from femdca._solvers.stages import Settings
from femdca._statement.data import Data

METHODS = ("auto", "dca", "pda")
_SMALL = 50_000  # nodes


class _Default(float):
    """Not the same object as an equal number that a user gives."""


DEFAULT_GAP = _Default(1e-5)


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = "auto"
    gap: float = DEFAULT_GAP
    gamma: float = 2000
    epsilon: float = 1e-4
    start: "Data | Result | Start | None" = None
    tolerance: float | None = None
    max_iterations: int = 500
    time_limit: float | None = None
    progress: Callable[[Iteration], Any] | None = None
    stop: Callable[[], bool] | None = None
    estimate: bool = False

    def settings(self, nodes: int = 0) -> Settings:
        """For a control with that many nodes."""
        method = _checks.choice(self.method, "method", METHODS)
        gap = _checks.number(self.gap, "gap", least=0, strict=True)
        _checks.whole(self.max_iterations, "max_iterations", least=1)
        if self.time_limit is not None:
            _checks.number(self.time_limit, "time_limit", least=0, strict=True, infinite=True)
        if not isinstance(self.estimate, bool | np.bool_):
            raise InputError(f"expected true or false, not {self.estimate!r}.", "estimate")
        for key in ("progress", "stop"):
            if not (getattr(self, key) is None or callable(getattr(self, key))):
                raise InputError(f"expected a function, not {getattr(self, key)!r}.", key)
        if self.tolerance is not None:
            tolerance = dear = _checks.number(self.tolerance, "tolerance", least=0, strict=True)
        elif method == "auto":
            # The gap goes with the residual's square. Take more digits where they are cheap.
            dear = min(gap**0.5 / 3, 1e-3)
            tolerance = min(dear, 1e-6) if nodes <= _SMALL else dear
        else:
            tolerance = dear = 1e-7
        return Settings(
            method,
            gap,
            _checks.number(self.gamma, "gamma", least=0, strict=True, infinite=True),
            _checks.number(self.epsilon, "epsilon", least=0, strict=True),
            tolerance,
            dear,
            acceptable=1e-4 if self.tolerance is None else 0.0,
            # Rounding may take the rest of the gap, and takes less on a finer mesh.
            relaxation_gap=(0.1 if nodes <= _SMALL else 0.4) * gap,
        )

    def require_suited(self, given: Mapping[str, Any]) -> None:
        """To the arguments of a problem, of which only the presence and p count."""
        method, has = self.settings().method, {k for k in given if given[k] is not None}
        if self.estimate:
            require_refinable(given, "estimate")
        if method != "auto" and "actuators" in has:
            raise InputError(f'"{method}" is for a field. With `actuators`, use "auto".', "method")
        if method != "pda":
            return
        if "time" in has:
            raise InputError('"pda" is for steady problems. Use "auto" or "dca".', "method")
        if has & {"support", "rms_error"}:
            raise InputError(
                '"pda" has no exact zeros, so no support to search for. Use "auto" or "dca".',
                "method",
            )
        if given.get("p") in (math.inf, "inf"):
            raise InputError('"pda" needs a finite p. Use "auto" or "dca".', "method")

    def start_control(self, parts: Parts, method: str) -> Floats | None:
        """The start at the control's nodes, moved inside the bounds."""
        start, relaxing = self.start, method == "auto" and parts.cost.gradient_term is None
        if isinstance(start, Result) and (parts.cost.count or parts.discretization.horizon is None):
            start = Start.of(start)
        if isinstance(start, Start):
            return start.values(parts, is_relaxed=relaxing)
        if start is None:
            return None
        if parts.cost.count is not None:
            raise InputError("must be an earlier result, for a problem with `actuators`.", "start")
        if isinstance(start, Result) and relaxing and parts.discretization.model.nodes.slots == 1:
            start = start if start.relaxed_control is None else start.relaxed_control
        u = within_bounds(parts, control_values(parts, start, "start"))
        # The relaxation ends at the same point from any start, and only a result is a good one.
        return None if relaxing and not isinstance(self.start, Result) else u


@dataclass(frozen=True)
class Start:
    """What an earlier design, on any mesh, tells a solve."""

    control: Function
    relaxed: Function | None
    actuators: Floats  # rows of x, y, z and the strength

    @classmethod
    def of(cls, result: Result) -> "Start":
        rows = [[row.x, row.y, row.z, row.strength] for row in result.actuators]
        return cls(result.control, result.relaxed_control, np.reshape(rows, (-1, 4)))

    @property
    def places(self) -> Floats:
        return self.actuators[:, :3]

    def values(self, parts: Parts, *, is_relaxed: bool) -> Floats:
        """A field within its bounds; for actuators, flags at the nearest candidates."""
        if parts.cost.count is not None:
            flags = (self.strengths(parts, parts.cost.count.most) != 0) * 1.0
            return np.tile(flags, parts.discretization.model.nodes.slots)
        field = self.relaxed if is_relaxed and self.relaxed is not None else self.control
        return within_bounds(parts, control_values(parts, field, "start"))

    def strengths(self, parts: Parts, most: int | None = None) -> Floats:
        """At the nearest candidates."""
        nodes = parts.discretization.model.nodes
        u = np.zeros_like(nodes.weights)
        for *x, strength in self.actuators[:most]:
            distances = np.linalg.norm(nodes.points - x, axis=1)
            u[distances == smallest(nodes.comm, distances)] = strength or 1.0
        return u


def within_bounds(parts: Parts, u: Floats) -> Floats:
    rows = u.reshape(parts.discretization.model.nodes.shape)
    return np.clip(rows, parts.penalty.lower, parts.penalty.upper).ravel()


def control_values(parts: Parts, control: Data | Result, key: str) -> Floats:
    controls, nodes = parts.discretization.controls, parts.discretization.model.nodes
    if not isinstance(controls, ControlField):
        raise InputError(
            "cannot be given for a problem with `actuators`. To judge a design, solve with its "
            "places as the candidates.",
            key,
        )
    horizon, values = parts.discretization.horizon, np.empty(nodes.shape)
    times = horizon.control_times if horizon and horizon.slots > 1 else None
    if not isinstance(control, Result):
        values[:] = controls.values(control, key, times=times)
    elif times is None or control.times is None:
        values[:] = controls.values(control.control, key)
    else:
        assert horizon is not None
        middles = np.minimum(horizon.steps.times[1:] - horizon.duration / 2, control.times[-1])
        for row, time in zip(values, middles, strict=True):
            row[:] = controls.values(control.at(time).control, key)
    if count(nodes.comm, np.isinf(values)):
        raise InputError("is infinite somewhere. Give finite values.", key)
    return values.ravel()
