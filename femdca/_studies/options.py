"""The options of a run, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._parallel import count, smallest
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._solvers.journal import Iteration
from femdca._solvers.stages import Settings
from femdca._statement.data import Data

METHODS = ("auto", "dca", "pda")
_SMALL = 50_000  # nodes


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = "auto"
    gap: float = 1e-5
    gamma: float = 2000
    epsilon: float = 1e-4
    start: Data | Result | None = None
    tolerance: float | None = None
    max_iterations: int = 500
    time_limit: float | None = None
    progress: Callable[[Iteration], Any] | None = None
    stop: Callable[[], bool] | None = None

    def settings(self, nodes: int = 0) -> Settings:
        """For a control with that many nodes."""
        method = _checks.choice(self.method, "method", METHODS)
        gap = _checks.number(self.gap, "gap", least=0, strict=True)
        _checks.whole(self.max_iterations, "max_iterations", least=1)
        if self.time_limit is not None:
            _checks.number(self.time_limit, "time_limit", least=0, strict=True, infinite=True)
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

    def start_control(self, parts: Parts, method: str) -> Floats | None:
        """The start at the control's nodes, moved inside the bounds."""
        if parts.cost.count is not None:
            return None if self.start is None else _nearest_candidates(parts, self.start)
        start, relaxing = self.start, method == "auto" and parts.cost.gradient_term is None
        if isinstance(start, Result) and relaxing and parts.discretization.model.nodes.slots == 1:
            start = start if start.relaxed_control is None else start.relaxed_control
        if start is None:
            return None
        u = within_bounds(parts, control_values(parts, start, "start"))
        # The relaxation ends at the same point from any start, and only a result is a good one.
        return None if relaxing and not isinstance(self.start, Result) else u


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
    course, values = parts.discretization.course, np.empty(nodes.shape)
    times = course.control_times if course and course.slots > 1 else None
    if not isinstance(control, Result):
        values[:] = controls.values(control, key, times=times)
    elif times is None or control.times is None:
        values[:] = controls.values(control.control, key)
    else:
        assert course is not None
        middles = np.minimum(course.steps.times[1:] - course.duration / 2, control.times[-1])
        for row, time in zip(values, middles, strict=True):
            row[:] = controls.values(control.at(time).control, key)
    if count(nodes.comm, np.isinf(values)):
        raise InputError("is infinite somewhere. Give finite values.", key)
    return values.ravel()


def _nearest_candidates(parts: Parts, start: Data | Result) -> Floats:
    """Flags at those nearest to the strongest actuators of a result."""
    nodes, most = parts.discretization.model.nodes, parts.cost.count.most if parts.cost.count else 0
    if not isinstance(start, Result):
        raise InputError("must be an earlier result, for a problem with `actuators`.", "start")
    flags = np.zeros_like(nodes.weights)
    for row in start.actuators[:most]:
        distances = np.linalg.norm(nodes.points - [row.x, row.y, row.z], axis=1)
        flags[distances == smallest(nodes.comm, distances)] = 1.0
    return flags
