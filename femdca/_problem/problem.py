"""The statement of an optimal control problem."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np

from femdca._errors import InputError, suggest
from femdca._mesh.groups import GroupedMesh, as_grouped
from femdca._parallel import single_threaded
from femdca._problem import arguments
from femdca._problem.cases import listed, with_numbers
from femdca._problem.control_cost import ControlCost, UsersPenalty, control_cost
from femdca._problem.discretization import Discretization
from femdca._problem.stacking import discretize
from femdca._solvers.iterate import gain
from femdca._solvers.objective import Objective
from femdca._solvers.timed.objective import TimedObjective, rough_gain
from femdca._statement.brief import Actuators, Limits, Quantity, Time
from femdca._statement.data import Data
from femdca._statement.equation import AnyEquation, Equation
from femdca._statement.parameters import Parameters
from femdca._statement.regions import RegionLike
from femdca._statement.spec import Spec

_COST_KEYS = ("alpha", "beta", "support", "rms_error", "p", "lower", "upper", "gradient", "count")


@dataclass(frozen=True)
class Parts:
    """The inside of a `Problem`."""

    given: Mapping[str, Any]  # the arguments as they came
    spec: Spec
    discretization: Discretization
    cost: ControlCost
    gain: float  # ‖S‖²
    setup_seconds: float = 0.0

    @property
    def penalty(self) -> UsersPenalty:
        return self.cost.penalty

    @property
    def cost_at_zero(self) -> float:
        return self.discretization.cost_at_zero + self.cost.requirements.aim_at_zero

    def objective(self) -> Objective:
        space, cost = self.discretization, self.cost
        limits, horizon = cost.requirements.constraints, space.horizon
        is_lean = horizon is not None and (cost.count is None or horizon.timing == "scheduled")
        kind = TimedObjective if is_lean or space.model.nodes.slots > 1 else Objective
        shared = (
            self.gain,
            self.cost_at_zero,
            cost.gradient_term,
            limits,
            cost.count,
            space.nonlinear_map,
        )
        spare = horizon.spare_bytes if horizon else Objective.spare_bytes
        return kind(space.model, cost.stand_in or cost.penalty, *shared, spare_bytes=spare)


class Problem:
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + β ∫|u|^(1/p) + gradient/2 ‖∇u‖², lower ≤ u ≤ upper.

    The state y solves `equation`: by default −Δy = u, with y = 0 on the boundary. `sensors` add to
    the target or replace it; `limits` bound the state, and `total` bounds ∫u. With `actuators` the
    control is a few of those in place of a field. On a boundary it is a flux or, with `kind` =
    "dirichlet", adds to the state's value.

    Say how sparse the control should be with one of `beta`, `support` (the share of the control
    region to cover) and `rms_error` (the error that will do), or with the actuators' count.

    With `time` the state evolves, and is tracked `when` = "always" or at the "end". The control's
    `timing` is "scheduled" (places stay, strengths vary), "constant", "free" or "initial".

    `quantities` are reported, and may be limited. One of them, or the "count" or the "strength",
    may be what to `minimize` or `maximize`; it adds to the cost. One layout serves all `cases`,
    which share its "places" or its "strengths" too, and count by their "mean" or their "worst".
    Any formula may name `parameters`, and `units` label what is printed.

    With an `accuracy`, `solve` refines the mesh until its estimated error is that share of the
    improvement, or it has `max_cells`. UFL forms then come from a function of the `GroupedMesh`.

    Making a problem checks its data, assembles it and sets up the linear solver, on all ranks of
    the mesh. Later changes to a `Function` that was passed in do not reach it.
    """

    def __init__(
        self,
        mesh: Any,
        *,
        target: Data | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        support: float | None = None,
        rms_error: float | None = None,
        p: float = 2,
        lower: Data | None = None,
        upper: Data | None = None,
        total: float | Sequence[float] | None = None,
        gradient: float = 0,
        weight: Data | None = None,
        sensors: Any = None,
        limits: Limits | None = None,
        actuators: Actuators | None = None,
        time: Time | None = None,
        timing: str | None = None,
        when: str | None = None,
        kind: str | None = None,
        equation: AnyEquation | Callable[[GroupedMesh], AnyEquation] | None = None,
        control_region: RegionLike | None = None,
        observation_region: RegionLike | None = None,
        control_space: str = "P1",
        mass: str = "consistent",
        petsc_options: Mapping[str, Any] | None = None,
        accuracy: float | None = None,
        max_cells: int | None = None,
        parameters: Mapping[str, float | str] | None = None,
        units: Mapping[str, str] | None = None,
        quantities: Mapping[str, Quantity | Mapping[str, Any]] | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        cases: Mapping[str, Any] | str | PathLike[str] | None = None,
        over_cases: str | None = None,
        shared: str | None = None,
    ) -> None:
        started, grouped = perf_counter(), as_grouped(mesh)
        given = {key: value for key, value in locals().items() if key in Spec.__dataclass_fields__}
        given["equation"] = Equation() if equation is None else equation
        spec = _spec_of(given)
        with single_threaded(grouped.mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            discretization = discretize(grouped, spec, listed(given, spec, grouped.mesh.comm))
            cost = control_cost(discretization, spec)
            first = discretization.members[0].space
            size = (rough_gain if first.horizon else gain)(first.model)
        if not 1e-100 < size < 1e100:
            raise InputError(
                "its coefficients are too large or small for double precision. Choose other units.",
                "equation",
            )
        self._parts = Parts(given, spec, discretization, cost, size, perf_counter() - started)

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self._parts.discretization.mesh

    @property
    def alpha(self) -> float:
        return self._parts.spec.alpha

    @property
    def beta(self) -> float | None:
        """None where `support` or `rms_error` stands in its place."""
        return self._parts.spec.beta

    @property
    def p(self) -> float:
        return self._parts.spec.p

    @property
    def support(self) -> float | None:
        return self._parts.spec.support

    @property
    def gradient(self) -> float:
        return self._parts.spec.gradient

    @property
    def rms_error(self) -> float | None:
        return self._parts.spec.rms_error

    def replace(self, **changes: Any) -> "Problem":
        """The problem with another cost of the control; it shares the matrices and linear solver.

        That is `alpha`, `beta`, `support`, `rms_error`, `p`, `lower`, `upper`, `gradient`, or the
        `count` of the actuators.
        """
        for key in changes.keys() - set(_COST_KEYS):
            raise InputError(f"needs a new Problem. {suggest(key, _COST_KEYS)}", key)
        parts, other = self._parts, copy.copy(self)
        spec = _spec_of(given := arguments.changed(parts.given, changes))
        cost = control_cost(parts.discretization, spec, parts.cost, changes)
        other._parts = Parts(given, spec, parts.discretization, cost, parts.gain)
        return other


def _spec_of(given: Mapping[str, Any]) -> Spec:
    return arguments.checked(with_numbers(given, Parameters.of(given["parameters"])))


def parts_of(problem: Problem) -> Parts:
    """A function, because every attribute of a `Problem` would have to be kept for good."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}.", "problem")
    return problem._parts
