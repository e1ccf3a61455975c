"""The problem that the outer methods share, and the convex subproblems that they solve."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from femdca._arrays import Floats, Mask
from femdca._model.constraints import Constraints, Multipliers
from femdca._model.restricted import restricted
from femdca._model.seams import GradientTerm, Model, NonlinearMap, Validity
from femdca._parallel import largest
from femdca._penalties.convex import ConvexCost, PiecewiseCost, Proximable, WeightedL1
from femdca._penalties.penalty import DcaMultipliers, Penalty, Regularised
from femdca._placement.count import Count
from femdca._solvers.bound import Bound
from femdca._solvers.constrained_convex import ConstrainedConvex
from femdca._solvers.iterate import Iterate, at_zero, evaluate, with_adjoint
from femdca._solvers.newton import NewtonStep, newton_steps
from femdca._solvers.smoothed import Smoothed
from femdca._solvers.subspace import Subspace

MAX_NEWTON_STEPS = 1_200  # for one convex problem
_NEAR = 1e-5  # a relative residual at which rounding errors may have stopped Newton's method


@dataclass(frozen=True)
class Objective:
    """The fit, the rows' objective, the penalty and the gradient term, less their values at 0."""

    model: Model
    penalty: Penalty
    gain: float  # ‖S‖²
    cost_at_zero: float
    gradient_term: GradientTerm | None = None
    constraints: Constraints | None = None
    count: Count | None = None
    nonlinear_map: NonlinearMap | None = None  # where the equation is nonlinear
    spare_bytes: float = 1e9  # of memory, beyond what a solve must have
    leeway: float = math.inf  # how many times larger than the gap the cost's gap may be
    cancelled: Callable[[], bool] = lambda: False
    subspaces: dict[Model, Subspace] = field(default_factory=dict)  # of it and its coarser levels

    @cached_property
    def zero(self) -> Iterate:
        """With the price on the total that holds it at zero down to the least β."""
        zero, limits = at_zero(self.model), self.constraints
        if (aimed := limits.at_zero() if limits else None) is not None:
            zero = with_adjoint(self.model, replace(zero, multipliers=aimed))
        if limits is None or not limits.admit_zero or 0 not in (limits.least, limits.most):
            return zero
        comm = self.model.comm
        low = -largest(comm, zero.phi) if limits.least == 0 else 0.0
        high = largest(comm, -zero.phi) if limits.most == 0 else 0.0

        def pulls(nu: float) -> list[float]:
            """The β that holds back the positive, and the negative controls."""
            phi = zero.phi + nu
            sides = np.minimum(phi, 0.0), np.maximum(phi, 0.0)
            return [largest(comm, self.penalty.beta_max(side)) for side in sides]

        for _ in range(60):
            rising, falling = pulls(middle := (low + high) / 2)
            low, high = (middle, high) if rising > falling else (low, middle)
        nu = min(low, high, key=lambda end: max(pulls(end)))
        nu = min(
            max(nu, -math.inf if limits.least == 0 else 0), math.inf if limits.most == 0 else 0
        )
        return replace(
            zero,
            phi=zero.phi + nu,
            multipliers=Multipliers(zero.state, nu, aimed.rows if aimed else None),
        )

    @property
    def subspace(self) -> Subspace:
        if self.model not in self.subspaces:
            self.subspaces[self.model] = Subspace(self.model)
        return self.subspaces[self.model]

    @property
    def admits_zero(self) -> bool:
        return self.constraints is None or self.constraints.admit_zero

    @property
    def has_aim(self) -> bool:
        return self.constraints is not None and self.constraints.has_aim

    @property
    def size(self) -> float:
        """Of the costs, against which errors of rounding count."""
        return max(abs(self.cost_at_zero), self._reach)

    @property
    def _reach(self) -> float:
        rows = self.constraints.rows if self.constraints else None
        return rows.aim_unit if rows else 0.0

    @property
    def least_value(self) -> float:
        """Below J(u) − J(0) whatever the control."""
        rows = self.constraints and self.constraints.rows
        return -math.inf if rows and rows.is_signed else -self.cost_at_zero

    def breach(self, iterate: Iterate) -> float:
        """Above 1 where the constraints are broken by more than is allowed."""
        return self.constraints.breach(iterate.control, iterate.state) if self.constraints else 0.0

    def evaluate(self, u: Floats) -> Iterate | None:
        """With its true state and adjoint. None if it has no state."""
        near = replace(self.zero, multipliers=None)
        if self.nonlinear_map is None:
            return evaluate(self.model, u, near)
        if (z := self.nonlinear_map.state(u, near.state)) is None:
            return None
        model, offset = self.nonlinear_map.tangent(u, z)
        found = with_adjoint(model, replace(near, control=u, dual=z - offset))
        return replace(found, state=z, dual=z)

    def validity(self, z: Floats, adjoint: Floats, share: float) -> Validity | None:
        """Of a bound that was proved for the linearisation at z."""
        assert self.nonlinear_map is not None
        cost = self.penalty.unpenalised()
        return self.nonlinear_map.validity(z, adjoint, share, (cost.lower, cost.upper))

    def restricted(self, on: Mask) -> "Objective":
        """With the control at some nodes alone."""
        model = restricted(self.model, on)
        limits = self.constraints and self.constraints.on(model.nodes, on)
        penalty = self.penalty.mapped(lambda values: values[on])
        return replace(self, model=model, constraints=limits, penalty=penalty)

    def bound(self, value: float, slack: float) -> Bound:
        kind = {"admits_zero": self.admits_zero, "is_signed": math.isinf(self.least_value)}
        return Bound.below(value, slack, self.cost_at_zero, **kind, reach=self._reach)

    def shortfall(self, bound: Bound) -> float:
        return bound.shortfall(self.leeway)

    def is_within(self, bound: Bound | None, gap: float) -> bool:
        return bound is not None and self.shortfall(bound) <= gap

    def constrained(self, cost: ConvexCost) -> ConstrainedConvex:
        assert isinstance(cost, PiecewiseCost)
        constraints = self.constraints or Constraints.none(self.model)
        return ConstrainedConvex(self.model, cost, constraints, self.cancelled)

    @cached_property
    def scale(self) -> float:
        """What residuals are relative to: the norm of φ at zero."""
        nodes, ones = self.model.nodes, np.ones_like(self.zero.phi)
        # With nothing to fit, the penalty's own slope stands in.
        return nodes.norm(self.zero.phi) or nodes.norm(self.penalty.density(ones)) or 1.0

    @cached_property
    def beta_max(self) -> float:
        """The least β at which |φ| ≤ τ holds at u = 0, which is then optimal if allowed."""
        curvature = 0.0
        if self.gradient_term is not None:
            # The gradient term costs at least as much as this much more α.
            plain = self.penalty.unpenalised()
            curvature = self.gradient_term.least_curvature(np.less(plain.lower, plain.upper))
            if np.isinf(curvature):
                return 0.0
        return largest(self.model.comm, self.penalty.beta_max(self.zero.phi, curvature))

    @property
    def zero_is_optimal(self) -> bool:
        return self.admits_zero and self.penalty.beta >= self.beta_max

    def value(self, iterate: Iterate, density: Callable[[Floats], Floats] | None = None) -> float:
        """J(u) − J(0), with another nodal cost if one is given."""
        u = iterate.control
        return self.outcome_cost(u, iterate.state) + self.control_cost(u, density)

    def outcome_cost(self, u: Floats, z: Floats) -> float:
        """The fit and the rows' objective, less their values at zero."""
        return self.model.fit_change(z) + (self.constraints.aim(u, z) if self.constraints else 0.0)

    def control_cost(self, u: Floats, density: Callable[[Floats], Floats] | None = None) -> float:
        nodal = (density or self.penalty.density)(u)
        if self.gradient_term is not None:
            nodal = nodal + 0.5 * u * self.gradient_term.apply(u)
        return self.model.nodes.integral(nodal)

    def smooth_gradient(self, iterate: Iterate) -> Floats:
        """The gradient of all but the nodal cost."""
        if self.gradient_term is None:
            return iterate.phi
        return iterate.phi + self.gradient_term.apply(iterate.control)

    def residual(self, iterate: Iterate, majorant: ConvexCost) -> float:
        """The norm of the optimality system's residual, relative to φ at zero."""
        assert isinstance(majorant, WeightedL1)
        distance = majorant.residual(self.smooth_gradient(iterate), iterate.control)
        residual = self.model.nodes.norm(distance) / self.scale
        return max(residual, 1.0) if self.breach(iterate) > 1 else residual

    def residual_of(self, iterate: Iterate, regularised: Regularised) -> float:
        return self.residual(iterate, regularised.majorant(iterate.control))

    def dca_multipliers(self, iterate: Iterate, regularised: Regularised) -> DcaMultipliers | None:
        slope = self.smooth_gradient(iterate)
        return regularised.multipliers(iterate.control, slope, partial(largest, self.model.comm))

    def newton(
        self,
        cost: Proximable,
        start: Iterate,
        proximal: float,
        enough: float,
        *,
        is_resumed: bool = False,
    ) -> Iterator[NewtonStep]:
        return newton_steps(
            self.model,
            self.subspace,
            cost,
            start,
            gain=self.gain,
            proximal=proximal,
            enough=enough,
            is_resumed=is_resumed,
        )

    def minimise(
        self, nodal: ConvexCost, start: Iterate, tolerance: float, *, cold: bool = False
    ) -> "Subsolution":
        """Solve the convex problem with this nodal cost, to a relative residual of `tolerance`."""
        assert isinstance(nodal, WeightedL1)
        if self.constraints is not None:
            return self._minimise_from_inside(nodal, start, tolerance)
        cost: Proximable = nodal
        if self.gradient_term is not None:
            cost = Smoothed(self.model, self.gradient_term, nodal, start.control)
        ceiling, goal = self.value(start, nodal.density), tolerance * self.scale
        # From a warm start, proximal steps are seldom needed where there is any curvature.
        proximals = (
            [self.gain] if cold else [0.0 if cost.convexity else 1e-3 * self.gain, self.gain]
        )
        newton_steps = 0
        for proximal in proximals:
            for step in self.newton(cost, start, proximal, goal / self.gain**0.5):
                if step.residual <= goal:
                    # The outer methods descend only if this problem's cost does.
                    rise = self.value(step.iterate, nodal.density) - ceiling
                    if rise <= 1e-13 * abs(ceiling) or step.residual <= 1e-3 * goal:
                        break
                if step.number >= MAX_NEWTON_STEPS or self.cancelled():
                    break
            newton_steps += step.number + 1
            if step.residual <= max(goal, _NEAR * self.scale) or self.cancelled():
                break
        iterate = evaluate(self.model, step.iterate.control, step.iterate)
        if self.value(iterate, nodal.density) > ceiling + 1e-9 * abs(ceiling):
            iterate = start
        return Subsolution(iterate, newton_steps)

    def _minimise_from_inside(
        self, nodal: WeightedL1, start: Iterate, tolerance: float
    ) -> "Subsolution":
        goal = max(tolerance**2, 1e-11)
        reached, iterate = self.constrained(nodal).solve(
            lambda value, slack: self.shortfall(self.bound(value, slack)) / goal,
            lambda _: self.cancelled(),
        )
        is_worse = self.value(iterate, nodal.density) > self.value(start, nodal.density)
        if self.breach(start) <= 1 and (is_worse or self.breach(iterate) > 1):
            near = replace(iterate, state=start.state)
            iterate = evaluate(self.model, start.control, near)
        return Subsolution(iterate, reached.steps)


@dataclass(frozen=True)
class Subsolution:
    iterate: Iterate
    newton_steps: int
