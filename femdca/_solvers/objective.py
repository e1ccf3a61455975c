"""The problem that the outer methods share, and the convex subproblems that they solve."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from femdca._arrays import Floats
from femdca._penalties.convex import ConvexCost, WeightedL1
from femdca._penalties.power import PowerCost
from femdca._solvers.model import Iterate, Model, Stiffness, at_zero, evaluate, integral, norm
from femdca._solvers.newton import NewtonStep, newton_steps
from femdca._solvers.smoothed import Smoothed

MAX_NEWTON_STEPS = 400  # for one convex problem
_NEAR = 1e-5  # a relative residual at which rounding errors may have stopped Newton's method


@dataclass(frozen=True)
class Objective:
    """Tracking term, nodal cost and gradient term, all measured from the zero control."""

    model: Model
    cost: PowerCost
    gain: float  # ‖S‖²
    stiffness: Stiffness | None = None
    cancelled: Callable[[], bool] = lambda: False

    @cached_property
    def zero(self) -> Iterate:
        return at_zero(self.model)

    @cached_property
    def scale(self) -> float:
        """What residuals are relative to: the norm of φ at zero."""
        return norm(self.model, self.zero.phi) or 1.0

    def value(self, iterate: Iterate, density: Callable[[Floats], Floats] | None = None) -> float:
        """J(u) − J(0), with another nodal cost if one is given."""
        u = iterate.control
        nodal = (density or self.cost.density)(u)
        if self.stiffness is not None:
            nodal = nodal + 0.5 * u * self.stiffness.apply(u)
        return self.model.tracking_change(iterate.state) + integral(self.model, nodal)

    def smooth_gradient(self, iterate: Iterate) -> Floats:
        """The gradient of all but the nodal cost."""
        if self.stiffness is None:
            return iterate.phi
        return iterate.phi + self.stiffness.apply(iterate.control)

    def residual(self, iterate: Iterate, majorant: WeightedL1) -> float:
        """The norm of the optimality system's residual, relative to φ at zero."""
        distance = majorant.residual(self.smooth_gradient(iterate), iterate.control)
        return norm(self.model, distance) / self.scale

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
        if self.stiffness is not None:
            cost = Smoothed(self.model, self.stiffness, nodal, start.control)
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
