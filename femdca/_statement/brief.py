"""What a user asks of the state, the actuators, the time and the cases, beside the cost."""

from collections.abc import Mapping, Sequence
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
class Quantity:
    """Something that the result reports. It may also be limited, or be the objective.

    Args:
        of: "state", "change" (from the state without control), "error" (from the target),
            "gradient", "flux" (−diffusion ∇y·n) or "control".
        over: a region of cells, facets or points, a list of points, or `{"file": ...}`. By
            default the domain, or the boundary for a flux.
        take: "max", "min", "spread", "absmax", "mean", "integral", "rms", or a percentile such
            as "10%". Without it the limits hold at each place.
        direction: of a gradient, which is otherwise taken by its length.
        minus: as many points as `over` has, whose values are subtracted.
        out_of: the region that a flux across inner facets leaves.
        cases: the names of those that it is taken in; by default all.
        during: the first and the last time; by default it is taken in every step.
    """

    of: str = "state"
    over: Any = None
    take: str | None = None
    at_least: Data | None = None
    at_most: Data | None = None
    direction: Sequence[float] | None = None
    minus: Any = None
    out_of: RegionLike | None = None
    cases: Sequence[str] | None = None
    during: float | Sequence[float] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """One of the situations that a layout must serve. It restates what differs, key by key.

    Args:
        weight: its share in the mean over the cases.
        equation: some coefficients by name, or a whole equation or form.
        boundary: for some parts, some of their values.
        initial: the state at t = 0.
        target_weight: the problem's `weight`.
    """

    weight: float = 1.0
    parameters: Mapping[str, float] | None = None
    equation: Any = None
    boundary: Mapping[Any, Mapping[str, Data]] | None = None
    limits: Limits | Mapping[str, Any] | None = None
    initial: Data | None = None
    target: Data | None = None
    target_weight: Data | None = None
    sensors: Any = None


@dataclass(frozen=True, kw_only=True, eq=False)
class FocusedActuators(Actuators):
    """Where the candidates are thinned out, the nodes `near` these points stay."""

    near: Any = ()
