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
        # From a warm start, proximal steps are needed only where there is no curvature at all.
        proximal = self.gain * (1.0 if cold else 0.0 if cost.convexity else 1e-3)
        ceiling = self.value(start, nodal.density)
        ceiling += 1e-13 * abs(ceiling)
        for step in self.newton(cost, start, proximal, tolerance * self.scale / self.gain**0.5):
            if step.residual <= tolerance * self.scale:
                # The outer methods descend only if this problem's cost does.
                if self.value(step.iterate, nodal.density) <= ceiling:
                    break
                if step.residual <= 1e-3 * tolerance * self.scale:
                    break
            if step.number >= MAX_NEWTON_STEPS or self.cancelled():
                break
        iterate = evaluate(self.model, step.iterate.control, step.iterate)
        if self.value(iterate, nodal.density) > ceiling + 1e-9 * abs(ceiling):
            iterate = start
        return Subsolution(iterate, step.newton_steps)


@dataclass(frozen=True)
class Subsolution:
    iterate: Iterate
    newton_steps: int
