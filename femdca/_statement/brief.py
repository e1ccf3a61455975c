"""What a user asks of the state, the actuators and the time, beside the cost."""

from dataclasses import dataclass
from typing import Any

from femdca._statement.data import Data
from femdca._statement.regions import RegionLike

SCHEMES = {"backward-euler": 1.0, "crank-nicolson": 0.5}  # the weight of the end of a step


@dataclass(frozen=True, kw_only=True, eq=False)
class Limits:
    """lower ≤ y ≤ upper at the nodes of `region`, which is the whole domain by default."""

    lower: Data | None = None
    upper: Data | None = None
    region: RegionLike | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Actuators:
    """The control as Σ cⱼψⱼ with ∫ψⱼ = 1, in place of a field.

    Args:
        count: the most that may be on.
        radius: 0 for points; else each is a uniform disc or ball, cut to the control region.
        candidates: points, a list of the mesh's groups, or `{"file": ...}`. By default, the nodes
            of the control region.
        spacing: the least distance between the centres of two.
        lower: of each strength cⱼ.
        upper: of each strength.
    """

    count: int | None = None
    radius: float = 0.0
    candidates: Any = None
    spacing: float = 0.0
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Time:
    """From t = 0 to `end` in equal `steps`, on each of which the control is constant.

    Args:
        initial: the state at t = 0: data, or "steady" for the steady state without control.
        scheme: "backward-euler" or "crank-nicolson".
    """

    end: float | None = None
    steps: int | None = None
    initial: Data = 0.0
    scheme: str = "backward-euler"


@dataclass(frozen=True, kw_only=True, eq=False)
class FocusedActuators(Actuators):
    """Where the candidates are thinned out, the nodes `near` these points stay."""

    near: Any = ()
