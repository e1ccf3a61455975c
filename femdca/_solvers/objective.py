"""The problem that the outer methods share, and the convex subproblems that they solve."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from femdca._arrays import Floats
from femdca._model.seams import GradientTerm, Model
from femdca._parallel import largest
from femdca._penalties.convex import ConvexCost, WeightedL1
from femdca._penalties.penalty import Multipliers, Penalty, Regularised
from femdca._solvers.iterate import Iterate, at_zero, evaluate
from femdca._solvers.newton import NewtonStep, newton_steps
from femdca._solvers.smoothed import Smoothed

MAX_NEWTON_STEPS = 400  # for one convex problem
_NEAR = 1e-5  # a relative residual at which rounding errors may have stopped Newton's method


@dataclass(frozen=True)
class Objective:
    """The fit, the penalty and gradient term, all measured from the zero control."""

    model: Model
    penalty: Penalty
    gain: float  # ‖S‖²
    gradient_term: GradientTerm | None = None
    cancelled: Callable[[], bool] = lambda: False

    @cached_property
    def zero(self) -> Iterate:
        return at_zero(self.model)

    @cached_property
    def scale(self) -> float:
        """What residuals are relative to: the norm of φ at zero."""
        return self.model.nodes.norm(self.zero.phi) or 1.0

    @cached_property
    def beta_max(self) -> float:
        """The least β at which |φ| ≤ τ holds everywhere for u = 0, which is then optimal."""
        curvature = 0.0
        if self.gradient_term is not None:
            # The gradient term costs at least as much as this much more α.
            plain = self.penalty.unpenalised()
            curvature = self.gradient_term.least_curvature(np.less(plain.lower, plain.upper))
            if np.isinf(curvature):
                return 0.0
        return largest(self.model.comm, self.penalty.critical_beta(self.zero.phi, curvature))

    @property
    def zero_is_optimal(self) -> bool:
        return self.penalty.beta >= self.beta_max

    def value(self, iterate: Iterate, density: Callable[[Floats], Floats] | None = None) -> float:
        """J(u) − J(0), with another nodal cost if one is given."""
        return self.model.fit_change(iterate.state) + self.control_cost(iterate.control, density)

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

    def residual(self, iterate: Iterate, majorant: WeightedL1) -> float:
        """The norm of the optimality system's residual, relative to φ at zero."""
        distance = majorant.residual(self.smooth_gradient(iterate), iterate.control)
        return self.model.nodes.norm(distance) / self.scale

    def multipliers(self, iterate: Iterate, regularised: Regularised) -> Multipliers | None:
        slope = self.smooth_gradient(iterate)
        return regularised.multipliers(iterate.control, slope, partial(largest, self.model.comm))

    def newton(
        self, cost: ConvexCost, start: Iterate, proximal: float, enough: float
    ) -> Iterator[NewtonStep]:
        return newton_steps(
            self.model,
            cost,
            start,
            gain=self.gain,
            proximal=proximal,
            enough=enough,
            cancelled=self.cancelled,
        )

    def minimise(
        self, nodal: WeightedL1, start: Iterate, tolerance: float, *, cold: bool = False
    ) -> "Subsolution":
        """Solve the convex problem with this nodal cost, to a relative residual of `tolerance`."""
        cost: ConvexCost = nodal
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
            newton_steps += step.newton_steps
            if step.residual <= max(goal, _NEAR * self.scale) or self.cancelled():
                break
        iterate = evaluate(self.model, step.iterate.control, step.iterate)
        if self.value(iterate, nodal.density) > ceiling + 1e-9 * abs(ceiling):
            iterate = start
        return Subsolution(iterate, newton_steps)


@dataclass(frozen=True)
class Subsolution:
    iterate: Iterate
    newton_steps: int
