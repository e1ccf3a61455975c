"""The ways to state the PDE: by its coefficients, or by UFL forms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx.fem
import ufl

from femdca._statement.data import Data


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """−div(diffusion ∇y) + convection·∇y + reaction y = u + source, for a state of some `degree`.

    `boundary` maps a part of the boundary to `{"dirichlet": value}`, or to any of `neumann`,
    `robin` and `ambient` in diffusion ∇y·n = neumann + robin (ambient − y). Parts that it leaves
    out are insulated. Without it, y = 0 on the whole boundary. In a problem with time,
    capacity ∂y/∂t adds to the left side. So does `nonlinear`, a formula in `state`; in a
    boundary's table that key is an outflow.
    """

    diffusion: Data = 1.0
    convection: Data | None = None
    reaction: Data = 0.0
    source: Data = 0.0
    boundary: Mapping[Any, Mapping[str, Data]] | None = None
    degree: int = 1
    capacity: Data = 1.0
    nonlinear: str | Mapping[Any, str | float] | None = None
    stabilization: str = "auto"  # SUPG where the mesh does not resolve the flow, or "none"


@dataclass(frozen=True, eq=False)
class WeakForm:
    """a(y, v) = L(v) + ∫uv over the control region, for a scalar Lagrange state y.

    In a problem with time, mass(∂y/∂t, v) adds to the left side; by default it is ∫yv. `L` may
    then be a function of t as a UFL constant, and `bcs` one of t as a number.
    """

    a: ufl.Form
    L: ufl.Form | Callable[[Any], ufl.Form] | None = None
    bcs: Sequence[dolfinx.fem.DirichletBC] | Callable[[float], Any] = ()
    mass: ufl.Form | None = None


@dataclass(frozen=True, eq=False)
class ResidualForm:
    """F(y; v) = ∫uv over the control region, for any UFL form F in a scalar Lagrange `state` y.

    The values of `state` are the first guess for the state without control, and stay as they are.
    With time, `mass` is that of a `WeakForm`, and `F` and `bcs` may be functions of t as there.
    """

    F: ufl.Form | Callable[[Any], ufl.Form]
    state: dolfinx.fem.Function
    bcs: Sequence[dolfinx.fem.DirichletBC] | Callable[[float], Any] = ()
    mass: ufl.Form | None = None


type AnyEquation = Equation | WeakForm | ResidualForm


def is_nonlinear(equation: AnyEquation) -> bool:
    """Whether it may be, before its formulas are read."""
    if not isinstance(equation, Equation):
        return isinstance(equation, ResidualForm)
    parts = equation.boundary.values() if isinstance(equation.boundary, Mapping) else ()
    has_outflow = any(isinstance(part, Mapping) and "nonlinear" in part for part in parts)
    return has_outflow or equation.nonlinear is not None
