"""A rod in time, with matrices of its own: the truth that problems in time are compared with."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from problems import box
from scipy.optimize import minimize

import femdca

DIFFUSION, WIND, REACTION, CAPACITY, END = 0.2, 0.5, 0.3, 1.5, 0.8


@dataclass
class Rod:
    """Fixed at x = 0 and insulated at x = 1. A control has a row for each slot of time."""

    cells: int = 4
    steps: int = 3
    timing: str = "scheduled"
    when: str = "always"
    scheme: str = "backward-euler"
    alpha: float = 0.01
    beta: float = 0.0
    p: float = 2
    bounds: tuple = (-np.inf, np.inf)
    readings: list = field(default_factory=list)  # x, t and the value
    has_target: bool = True
    cubic: float = 0.0  # the factor of a loss (1 + t) y³

    def __post_init__(self):
        self.x, h = np.linspace(0, 1, self.cells + 1), 1 / self.cells
        self.mass, self.loss = np.zeros((2, self.cells + 1, self.cells + 1))
        for i in range(self.cells):
            self.mass[i : i + 2, i : i + 2] += h / 6 * np.array([[2, 1], [1, 2]])
            self.loss[i : i + 2, i : i + 2] += DIFFUSION / h * np.array([[1, -1], [-1, 1]])
            self.loss[i : i + 2, i : i + 2] += WIND / 2 * np.array([[-1, 1], [-1, 1]])
        self.loss += REACTION * self.mass
        self.tau, self.theta = END / self.steps, 1.0 if self.scheme == "backward-euler" else 0.5
        self.times = np.linspace(0, END, self.steps + 1)
        self.slots = self.steps if self.timing in ("scheduled", "free") else 1

    def problem(self, **changes):
        given = {
            "equation": femdca.Equation(
                diffusion=DIFFUSION,
                convection=WIND,
                reaction=REACTION,
                capacity=CAPACITY,
                source="t * (1 - x)",
                nonlinear=f"{self.cubic} * (1 + t) * state^3" if self.cubic else None,
                boundary={"left": {"dirichlet": "0.2 * t"}},
            ),
            "time": femdca.Time(end=END, steps=self.steps, initial="0.3 * x", scheme=self.scheme),
            "target": "2 * x * cos(4 * t) + t" if self.has_target else None,
            "sensors": self.readings or None,
            **{key: getattr(self, key) for key in ("timing", "when", "alpha", "beta", "p")},
        }
        if "actuators" not in changes:
            given |= dict(zip(("lower", "upper"), self.bounds, strict=True))
        return femdca.Problem(box(self.cells, 1), **given | changes)

    def states(self, u, *, points=False):
        """With `points`, u holds strengths at the nodes in place of a density."""
        y = [0.3 * self.x]
        if self.timing == "initial":
            y[0] = y[0] + u[0] / (self.mass.sum(axis=0) if points else 1) * (self.x > 0)
        left = CAPACITY * self.mass + self.theta * self.tau * self.loss
        right = left - self.tau * self.loss
        left[0] = np.eye(self.cells + 1)[0]
        for k in range(1, self.steps + 1):
            load = self.mass @ ((k - 1 + self.theta) * self.tau * (1 - self.x))
            if self.timing != "initial":
                load += u[min(k, len(u)) - 1] @ (np.eye(len(load)) if points else self.mass)
            load = right @ y[-1] + self.tau * load
            load[0] = 0.2 * self.times[k]
            y.append(self._step(k, y[-1], left, load))
        return np.array(y)

    def _step(self, k, before, left, load):
        y = np.linalg.solve(left, load)
        if self.cubic:
            load = load - (1 - self.theta) * self._cubic(k - 1, before)[0]
        for _ in range(30 if self.cubic else 0):
            value, slope = self._cubic(k, y)
            y -= (
                step := np.linalg.solve(
                    left + self.theta * slope, left @ y + self.theta * value - load
                )
            )
            if np.abs(step).max() < 1e-9:
                break
        return y

    def _cubic(self, k, y):
        """τN and τN′, but for the fixed node."""
        hats, weights = self._gauss
        tested = (
            self.tau * self.cubic * (1 + self.times[k]) * hats.T * weights * (self.x > 0)[:, None]
        )
        return tested @ (hats @ y) ** 3, tested * 3 * (hats @ y) ** 2 @ hats

    @cached_property
    def _gauss(self):
        points, weights = np.polynomial.legendre.leggauss(3)
        points = np.add.outer(self.x[:-1], (points + 1) / (2 * self.cells)).ravel()
        hats = np.array([np.interp(points, self.x, unit) for unit in np.eye(len(self.x))]).T
        return hats, np.tile(weights, self.cells) / (2 * self.cells)

    def misfit(self, y):
        """Half the sum of their squares is the fit."""
        weights = np.convolve([1 - self.theta, self.theta], np.full(self.steps, self.tau))
        weights = weights if self.when == "always" else 1.0 * (self.times == END)
        errors = y - 2 * np.outer(np.cos(4 * self.times), self.x) - self.times[:, None]
        errors = np.sqrt(weights)[:, None] * errors @ np.linalg.cholesky(self.mass)
        read = [
            np.interp(t, self.times, [np.interp(x, self.x, row) for row in y]) - value
            for x, t, value in self.readings
        ]
        return np.append(errors * self.has_target, read)

    def charge(self, u, *, points=False):
        weights = np.ones(len(self.x)) if points else self.mass.sum(axis=0)
        if self.timing == "scheduled":
            sizes = np.sqrt(self.tau * np.sum(u**2, axis=0))
        else:
            sizes = np.abs(u)
            weights = weights * {"free": self.tau, "constant": END, "initial": 1}[self.timing]
        powers = np.where(sizes > 0, sizes ** (1 / self.p), 0.0)
        return np.sum(weights * (self.alpha / 2 * sizes**2 + self.beta * powers))

    def cost(self, u, *, points=False):
        misfit = self.misfit(self.states(u, points=points))
        return misfit @ misfit / 2 + self.charge(u, points=points)

    def optimum(self, *, count=None, candidates=None, ceiling=None, total=None):
        """The least cost over all supports, each from about its solution for β = 0."""
        shape, points = (self.slots, len(self.x)), count is not None
        units = np.eye(np.prod(shape)).reshape(-1, *shape)
        base = self.states(0 * units[0], points=points)
        states = np.array([self.states(unit, points=points) - base for unit in units])
        at_zero = self.misfit(base)
        effects = np.array([self.misfit(base + z) - at_zero for z in states])
        groups = np.arange(len(units)).reshape(shape).T
        groups = groups.reshape(-1, 1) if self.timing == "free" else groups
        groups = groups if candidates is None else groups[candidates]
        amounts = units.sum(axis=(1, 2)) * END / self.slots
        is_allowed = total is None and (ceiling is None or base[1:].max() <= ceiling)
        best = at_zero @ at_zero / 2 if is_allowed else np.inf
        for size in range(1, (count or len(groups)) + 1):
            for chosen in itertools.combinations(groups, size):
                on, rules = np.concatenate(chosen), []
                if ceiling is not None:
                    rows = states[on, 1:].reshape(len(on), -1)
                    rules.append(_at_most(rows, ceiling - base[1:].ravel()))
                if total is not None:
                    rules += [_at_most(s * amounts[on, None], s * total) for s in (1, -1)]
                best = min(best, self._on(effects[on], at_zero, units[on], rules, points))
        return best

    def _on(self, effects, at_zero, units, rules, points):
        def cost(v, charged):
            misfit = at_zero + v @ effects
            charge = self.charge(np.tensordot(v, units, 1), points=points)
            return misfit @ misfit / 2 + (charge if charged else self.alpha * 1e-2 * v @ v)

        options = {"bounds": [self.bounds] * len(units), "constraints": rules, "tol": 1e-13}
        start = minimize(cost, np.zeros(len(units)), (False,), "SLSQP", **options).x
        found = minimize(cost, start, (True,), "SLSQP", **options)
        is_kept = all(rule["fun"](found.x).min() > -1e-8 for rule in rules)
        return found.fun if is_kept else np.inf

    def control_of(self, result):
        times = [0.0] if self.timing == "initial" else self.times[1 : self.slots + 1]
        return np.array([self.sorted(result.at(t).control) for t in times])

    def sorted(self, function):
        return function.x.array[
            np.argsort(function.function_space.tabulate_dof_coordinates()[:, 0])
        ]


def _at_most(rows, limits):
    return {"type": "ineq", "fun": lambda v: limits - v @ rows, "jac": lambda v: -rows.T}
