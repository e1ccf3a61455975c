"""All that the pictures know of a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dolfinx.fem import Function

from femdca._mesh.series import Series
from femdca._solvers.monitor import Iteration


@dataclass(frozen=True, kw_only=True)
class Subject:
    functions: Mapping[str, Function]
    history: Sequence[Iteration]
    cost_at_zero: float
    lower_bound: float | None
    beta: float
    problem: Mapping[str, Any]
    mixed_region: bool
    actuators: Sequence[Any]  # the rows of the result's tables
    sensors: Sequence[Any]
    levels: Sequence[Any] = ()
    broken_by: float  # 0 where the limits count as kept
    series: Series | None = None
    is_given: bool = False  # whether the design was evaluated, and not solved for
    case: str = ""  # that the fields are of

    @property
    def mesh(self) -> Any:
        return self.functions["control"].function_space.mesh

    @property
    def is_counted(self) -> bool:
        return bool(self.problem.get("actuators"))

    @property
    def has_target(self) -> bool:
        return self.problem["target"] is not None

    @property
    def control_title(self) -> str:
        is_mean = self.problem.get("timing") in ("scheduled", "free")
        return self._in_case("Mean control" if is_mean else "Control")

    @property
    def state_title(self) -> str:
        return self._in_case("State" if self.series is None else "Final state")

    def unit(self, kind: str) -> str:
        """To follow a label: that of "length", "state", "strength" or "time", if it is known."""
        unit = (self.problem.get("units") or {}).get(kind)
        return f" [{unit}]".replace("$", r"\$") if unit else ""

    def _in_case(self, title: str) -> str:
        # Matplotlib would take what lies between dollar signs for mathematics.
        return f"{title} ({self.case})".replace("$", r"\$") if self.case else title
