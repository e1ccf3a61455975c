"""The statement of a problem, once its arguments have been checked against each other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from femdca._mesh.groups import GroupedMesh
from femdca._statement.brief import Actuators, Limits, Time
from femdca._statement.data import Data
from femdca._statement.equation import AnyEquation
from femdca._statement.regions import RegionLike


@dataclass(frozen=True, kw_only=True, eq=False)
class Spec:
    """The fields are the arguments of `Problem`, in the order in which a summary lists them."""

    target: Data | None
    lower: Data | None
    upper: Data | None
    equation: AnyEquation | Callable[[GroupedMesh], AnyEquation]
    control_region: RegionLike | None
    observation_region: RegionLike | None
    control_space: Literal["P1", "DG0"]
    mass: Literal["consistent", "lumped"]
    petsc_options: Mapping[str, Any] | None
    alpha: float
    beta: float | None  # None where `support` or `rms_error` stands in its place
    support: float | None
    p: float
    gradient: float
    rms_error: float | None
    total: float | Sequence[float] | None
    weight: Data | None
    sensors: Any
    limits: Limits | None
    actuators: Actuators | None
    time: Time | None
    timing: Literal["scheduled", "constant", "free", "initial"] | None
    when: Literal["always", "end"] | None
    kind: Literal["flux", "dirichlet"] | None
    accuracy: float | None
    max_cells: int | None

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(vars(self))
