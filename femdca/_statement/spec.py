"""The statement of a problem, once its arguments have been checked against each other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from femdca._mesh.groups import GroupedMesh
from femdca._statement.brief import Actuators, Limits, Quantity, Time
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
    parameters: Mapping[str, Any] | None
    units: dict[str, str] | None
    quantities: dict[str, Quantity] | None
    minimize: str | None
    maximize: str | None
    cases: Any
    over_cases: Literal["mean", "worst"] | None
    shared: Literal["places", "strengths"] | None
    lacking: tuple[str, str] | None = None  # what a solve would miss, and its key

    @property
    def aim(self) -> str | None:
        return self.minimize or self.maximize

    @property
    def arguments(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "lacking"}
