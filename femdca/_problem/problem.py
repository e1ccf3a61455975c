"""The statement of an optimal control problem."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Nodal
from femdca._errors import InputError, suggest
from femdca._mesh.groups import as_grouped
from femdca._model.seams import GradientTerm
from femdca._parallel import single_threaded
from femdca._penalties.power import PowerCost
from femdca._problem.control_cost import SIGNS, control_cost, read_bound
from femdca._problem.discretization import Discretization, discretize
from femdca._solvers.iterate import gain
from femdca._solvers.objective import Objective
from femdca._statement.data import Data
from femdca._statement.equation import Equation, WeakForm
from femdca._statement.regions import RegionLike

_COST_KEYS = ("alpha", "beta", "support", "p", "lower", "upper", "gradient")


@dataclass(frozen=True)
class Parts:
    """The inside of a `Problem`."""

    given: dict[str, Any]  # its arguments
    discretization: Discretization
    bounds: dict[str, Nodal]
    penalty: PowerCost
    gradient_term: GradientTerm | None
    gain: float  # ‖S‖²
    setup_seconds: float = 0.0

    def objective(self, cancelled: Callable[[], bool] = lambda: False) -> Objective:
        model = self.discretization.model
        return Objective(model, self.penalty, self.gain, self.gradient_term, cancelled)


class Problem:
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + β ∫|u|^(1/p) + gradient/2 ‖∇u‖², lower ≤ u ≤ upper.

    The state y solves `equation`: by default −Δy = u, with y = 0 on the boundary. Give either
    `beta`, or `support`: the share of the control region that the control should cover.

    Making a problem checks its data, assembles it and sets up the linear solver, on all ranks of
    the mesh. Later changes to a `Function` that was passed in do not reach it.
    """

    def __init__(
        self,
        mesh: Any,
        *,
        target: Data,
        alpha: float,
        beta: float | None = None,
        support: float | None = None,
        p: float = 2,
        lower: Data | None = None,
        upper: Data | None = None,
        gradient: float = 0,
        equation: Equation | WeakForm | None = None,
        control_region: RegionLike | None = None,
        observation_region: RegionLike | None = None,
        control_space: str = "P1",
        mass: str = "consistent",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        started, grouped = time.perf_counter(), as_grouped(mesh)
        cost = _checked(
            {"alpha": alpha, "beta": beta, "support": support, "p": p, "gradient": gradient}
        )
        equation = Equation() if equation is None else equation
        given: dict[str, Any] = {
            "target": target,
            "lower": lower,
            "upper": upper,
            "equation": equation,
            "control_region": control_region,
            "observation_region": observation_region,
            "control_space": _checks.choice(control_space, "control_space", ("P1", "DG0")),
            "mass": _checks.choice(mass, "mass", ("consistent", "lumped")),
            "petsc_options": petsc_options,
        } | cost
        with single_threaded(grouped.mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            discretization = discretize(
                grouped,
                equation,
                target=target,
                control_region=control_region,
                observation_region=observation_region,
                control_space=given["control_space"],
                lumped=given["mass"] == "lumped",
                petsc_options=petsc_options,
            )
            bounds = {key: read_bound(discretization.controls, given[key], key) for key in SIGNS}
            penalty, gradient_term = control_cost(discretization, given, bounds)
            size = gain(discretization.model)
        if not 1e-100 < size < 1e100:
            raise InputError(
                "its coefficients are too large or small for double precision. Choose other units.",
                "equation",
            )
        seconds = time.perf_counter() - started
        self._parts = Parts(given, discretization, bounds, penalty, gradient_term, size, seconds)

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self._parts.discretization.mesh

    @property
    def alpha(self) -> float:
        return self._parts.given["alpha"]

    @property
    def beta(self) -> float | None:
        """None where `support` stands in its place."""
        return self._parts.given["beta"]

    @property
    def p(self) -> float:
        return self._parts.given["p"]

    @property
    def support(self) -> float | None:
        return self._parts.given["support"]

    @property
    def gradient(self) -> float:
        return self._parts.given["gradient"]

    def replace(self, **changes: Any) -> "Problem":
        """The problem with another `alpha`, `beta`, `support`, `p`, `lower`, `upper` or `gradient`.

        It shares this one's matrices and linear solver.
        """
        for key in changes.keys() - set(_COST_KEYS):
            raise InputError(f"needs a new Problem. {suggest(key, _COST_KEYS)}", key)
        if changes.keys() & {"beta", "support"}:
            changes = {"beta": None, "support": None} | changes
        parts = self._parts
        given = parts.given | changes
        given |= _checked(given)
        controls = parts.discretization.controls
        bounds = parts.bounds | {
            k: read_bound(controls, given[k], k) for k in SIGNS if k in changes
        }
        penalty = replace(parts.penalty, beta=given["beta"] or 0.0, p=given["p"])
        gradient_term = parts.gradient_term
        if changes.keys() & {"alpha", "gradient", *SIGNS}:
            penalty, gradient_term = control_cost(parts.discretization, given, bounds)
        other = copy.copy(self)
        other._parts = Parts(
            given, parts.discretization, bounds, penalty, gradient_term, parts.gain
        )
        return other


def parts_of(problem: Problem) -> Parts:
    """A function, because every attribute of a `Problem` would have to be kept for good."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}.", "problem")
    return problem._parts


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    cost: dict[str, Any] = {
        "alpha": _checks.number(given["alpha"], "alpha", least=0),
        "beta": None,
        "support": None,
        "p": _checks.number(given["p"], "p", least=1, infinite=True),
        "gradient": _checks.number(given["gradient"], "gradient", least=0),
    }
    if (given["beta"] is None) == (given["support"] is None):
        raise InputError("give exactly one of `beta` and `support`.", "beta")
    if given["support"] is None:
        return cost | {"beta": _checks.number(given["beta"], "beta", least=0)}
    support = _checks.number(given["support"], "support", least=0)
    if support > 1:
        raise InputError(
            f"is a share of the control region, from 0 to 1, not {support:g}.", "support"
        )
    return cost | {"support": support}


def plain(value: Any) -> Any:
    """What JSON can hold of an argument."""
    if isinstance(value, Equation):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, str | int | float | None):
        return value
    shown = repr(value)
    return shown if len(shown) <= 200 and " at 0x" not in shown else f"<{type(value).__name__}>"
