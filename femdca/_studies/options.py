"""The options of a run, checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Floats
from femdca._errors import InputError
from femdca._problem.arguments import require_refinable
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._solvers.monitor import Iteration
from femdca._solvers.stages import Settings
from femdca._statement.data import Data
from femdca._studies.starts import Start, control_values, within_bounds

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
        if "cases" in has and given.get("shared") != "strengths":
            raise InputError(
                '"pda" is for one control, and the `cases` have their own. Use "auto" or "dca".',
                "method",
            )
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
            raise InputError(
                "must be an earlier result or a table of actuators, for a problem with those.",
                "start",
            )
        if isinstance(start, Result) and relaxing and parts.discretization.model.nodes.slots == 1:
            start = start if start.relaxed_control is None else start.relaxed_control
        u = within_bounds(parts, control_values(parts, start, "start"))
        # The relaxation ends at the same point from any start, and only a result is a good one.
        return None if relaxing and not isinstance(self.start, Result) else u

    def start_design(self, parts: Parts) -> Floats | None:
        """Of a field: the control of an earlier result, which the solve may not fall behind."""
        if parts.cost.count is not None or not isinstance(self.start, Result):
            return None
        return within_bounds(parts, control_values(parts, self.start, "start"))
