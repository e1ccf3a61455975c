"""The statement of an optimal control problem."""

import copy
import math
import time
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Nodal
from femdca._errors import InputError, suggest
from femdca._fem.data import Data
from femdca._fem.discretization import Discretization
from femdca._fem.equation import Equation, WeakForm
from femdca._fem.groups import as_grouped
from femdca._fem.regions import RegionLike
from femdca._parallel import count, largest, single_threaded
from femdca._penalties.power import PowerCost
from femdca._solvers.model import gain

_COST_KEYS = ("alpha", "beta", "support", "p", "lower", "upper", "gradient")
_SIGNS = {"lower": -1.0, "upper": 1.0}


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
        self._given: dict[str, Any] = {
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
            self._discretization = Discretization(
                grouped,
                equation,
                target=target,
                control_region=control_region,
                observation_region=observation_region,
                control_space=self._given["control_space"],
                lumped=self._given["mass"] == "lumped",
                petsc_options=petsc_options,
            )
            self._bounds = {key: self._read_bound(key) for key in _SIGNS}
            self._apply_bounds()
            self._gain = gain(self._discretization.model)
        if not 1e-100 < self._gain < 1e100:
            raise InputError(
                "its coefficients are too large or small for double precision. Choose other units.",
                "equation",
            )
        self._setup_seconds = time.perf_counter() - started

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self._discretization.mesh

    @property
    def alpha(self) -> float:
        return self._given["alpha"]

    @property
    def beta(self) -> float | None:
        """None where `support` stands in its place."""
        return self._given["beta"]

    @property
    def p(self) -> float:
        return self._given["p"]

    @property
    def support(self) -> float | None:
        return self._given["support"]

    @property
    def gradient(self) -> float:
        return self._given["gradient"]

    def replace(self, **changes: Any) -> "Problem":
        """The problem with another `alpha`, `beta`, `support`, `p`, `lower`, `upper` or `gradient`.

        It shares this one's matrices and linear solver.
        """
        for key in changes.keys() - set(_COST_KEYS):
            raise InputError(f"needs a new Problem. {suggest(key, _COST_KEYS)}", key)
        if changes.keys() & {"beta", "support"}:
            changes = {"beta": None, "support": None} | changes
        other = copy.copy(self)
        other._given = self._given | changes
        other._given |= _checked(other._given)
        other._setup_seconds = 0.0
        other._bounds = self._bounds | {k: other._read_bound(k) for k in _SIGNS if k in changes}
        if changes.keys() & {"alpha", "gradient", *_SIGNS}:
            other._apply_bounds()
        return other

    def _read_bound(self, key: str) -> Nodal:
        space, sign, given = self._discretization, _SIGNS[key], self._given[key]
        # Where a bound jumps, the tighter side holds.
        bound = space.at_control_nodes(sign * math.inf if given is None else given, key, -sign)
        # A formula that touches zero may miss it by rounding.
        noise = 1e-14 * largest(space.comm, np.where(np.isinf(bound), 0.0, np.abs(bound)))
        if count(space.comm, sign * bound < -noise):
            raise InputError(
                f"must be {'≥' if sign > 0 else '≤'} 0 everywhere, because a sparse control has "
                "to be able to switch off. Move a base load into the source.",
                key,
            )
        return sign * np.maximum(sign * bound, 0.0) + 0.0

    def _apply_bounds(self) -> None:
        """Check the bounds against α, and add those that the gradient term brings."""
        space, bounds, self._stiffness = self._discretization, list(self._bounds.values()), None
        for key, bound in self._bounds.items():
            if self.alpha == self.gradient == 0 and count(space.comm, np.isinf(bound)):
                raise InputError(
                    f"0 needs finite bounds, or there is no minimiser. Give `{key}`, or make alpha "
                    "positive.",
                    "alpha",
                )
        if self.gradient:
            if self._given["control_space"] != "P1" or not space.control_region.is_cells:
                raise InputError("needs a P1 control on cells. Set it to 0 otherwise.", "gradient")
            bounds = [np.where(space.control_rim, 0.0, bound) for bound in bounds]
            self._stiffness = space.control_stiffness(self.gradient)
        self._lower, self._upper = bounds

    def _cost(self) -> PowerCost:
        return PowerCost(self.alpha, self.beta or 0.0, self.p, self._lower, self._upper)

    def _described(self, **more: Any) -> dict[str, Any]:
        return plain(self._given | more)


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
