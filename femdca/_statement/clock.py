"""The time at which data is taken, and which callables ask for it."""

import inspect
from collections.abc import Callable
from typing import Any

import dolfinx.fem

WHAT_MAY_VARY = (
    "Only sources, boundary values, nonlinear terms, targets, the bounds of a field and limits may "
    "depend on time, in a problem that has `time`."
)


class _Symbol(dolfinx.fem.Constant):
    def __float__(self) -> float:
        # A form that was built from its present value would never change.
        raise TypeError("t is a symbol here, and not a number")


class Clock:
    """Forms hold its `symbol`, so that they are compiled once for all steps."""

    def __init__(self, mesh: Any, start: float = 0.0) -> None:
        self.symbol = _Symbol(mesh, float(start))
        self.readers = 0  # how many data depend on it
        self._followers: list[Callable[[], None]] = []
        self._followed = start

    @property
    def now(self) -> float:
        return float(self.symbol.value)

    def set(self, time: float, *, for_forms: bool = True) -> None:
        """Collective. Data that only forms need is sampled anew only `for_forms`."""
        self.symbol.value = time
        if for_forms and time != self._followed:
            self._followed = time
            for follow in self._followers:
                follow()

    def call_on_change(self, follow: Callable[[], None]) -> None:
        self._followers.append(follow)


def time_parameter(function: Callable[..., Any]) -> inspect.Parameter | None:
    """The second one of f(x, t). One with a default counts only by its name."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None
    if len(parameters) < 2:
        return None
    second = parameters[1]
    is_positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return (
        second if is_positional and (second.default is second.empty or second.name == "t") else None
    )
