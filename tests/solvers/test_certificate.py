"""The lower bound against brute force on problems of a few nodes, assembled here by hand."""

import itertools

import numpy as np
import pytest
from problems import box, by_position, improvement, named
from scipy.optimize import minimize

import femdca

CELLS = 5
SLOPPY = [
    None,
    {"pc_type": "jacobi", "ksp_rtol": 0.3},
    {"pc_type": "sor", "ksp_type": "preonly"},
]


class Tiny:
    """−κy″ + cy = u + f on (0, 1), with y(0) = 0 and the other end insulated."""

    def __init__(self, seed):
        random, size, h = np.random.default_rng(seed), CELLS + 1, 1 / CELLS
        self.p = random.choice([1, 1.3, 2, 4, np.inf])
        self.alpha = random.choice([0, 1e-3, 0.1])
        self.lower, self.upper = -random.choice([0, 0.5, 6], size), random.choice([0.3, 2, 9], size)
        self.source, self.target = random.normal(size=(2, size))
        self.kappa, self.reaction, self.share = random.uniform(0.05, 0.6, 3)
        stiffness, self.mass = np.zeros((2, size, size))
        for i in range(CELLS):
            stiffness[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]]) / h
            self.mass[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) * h / 6
        operator = self.kappa * stiffness + self.reaction * self.mass
        self.solution = np.vstack(
            [np.zeros(size), np.linalg.solve(operator[1:, 1:], self.mass[1:])]
        )

    def problem(self, petsc_options):
        def linear(values):
            return lambda x: np.interp(x[0], np.linspace(0, 1, CELLS + 1), values)

        equation = femdca.Equation(
            diffusion=self.kappa,
            reaction=self.reaction,
            source=linear(self.source),
            boundary={"left": {"dirichlet": 0}},
        )
        problem = femdca.Problem(
            box(CELLS, 1),
            target=linear(self.target),
            alpha=self.alpha,
            beta=1,
            p=self.p,
            lower=linear(self.lower),
            upper=linear(self.upper),
            equation=equation,
            petsc_options=petsc_options,
        )
        self.beta = self.share**2 * femdca.beta_max(problem)
        return problem.replace(beta=self.beta)

    def cost(self, u):
        error = self.solution @ (u + self.source) - self.target
        sparse = np.where(u == 0, 0, np.abs(u) ** (1 / self.p))
        nodal = self.alpha / 2 * u**2 + self.beta * sparse
        return error @ self.mass @ error / 2 + self.mass.sum(axis=0) @ nodal

    def gradient(self, u):
        error = self.solution @ (u + self.source) - self.target
        sparse = np.sign(u) * np.where(u == 0, 1, np.abs(u)) ** (1 / self.p - 1) / self.p
        nodal = self.alpha * u + self.beta * sparse
        return self.solution.T @ self.mass @ error + self.mass.sum(axis=0) * nodal

    def brute_force(self):
        best = self.cost(np.zeros(CELLS + 1))
        for ends in itertools.product(
            *map(set, zip(self.lower, 0 * self.lower, self.upper, strict=True))
        ):
            if any(ends):
                bounds = [sorted((1e-9 * end, end)) for end in ends]
                found = minimize(self.cost, ends, jac=self.gradient, bounds=bounds, tol=1e-13)
                best = min(best, found.fun)
        return best


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_never_above_the_optimum(seed):
    tiny = Tiny(seed)
    problems = [tiny.problem(options) for options in SLOPPY]
    optimum = tiny.brute_force()
    for problem in problems:
        runs = [{}, {"max_iterations": 1}, {"method": "dca", "gamma": 30, "max_iterations": 20}]
        runs += [{"method": "pda", "max_iterations": 3}] if np.isfinite(tiny.p) else []
        for options in runs:
            result = femdca.solve(problem, **options)
            assert result.lower_bound <= optimum + 1e-8
            assert result.cost == pytest.approx(tiny.cost(by_position(result.control)), abs=1e-7)
            if result.status == "optimal":
                assert result.cost <= optimum + 1e-5 * improvement(result) + 1e-8


def test_certify_measures_any_admissible_control():
    problem = named("waves", 32)
    best = femdca.solve(problem)
    assert femdca.certify(problem, best).gap <= 1e-5
    assert femdca.certify(problem, 0).gap == pytest.approx(1)
    half = femdca.certify(problem, 0.5 * best.control)
    assert half.lower_bound <= best.cost < half.cost
    assert half.gap == pytest.approx((half.cost - best.cost) / improvement(best), abs=1e-4)
    assert femdca.certify(problem, "4*sin(9*x)").gap > 1


@pytest.mark.parametrize(
    ("changes", "control", "told"),
    [({}, 4.1, "bounds"), ({}, "log(x - 2)", "NaN"), ({"gradient": 1}, 0, "no certificate")],
)
def test_certify_refuses(changes, control, told):
    with pytest.raises(femdca.InputError, match=told):
        femdca.certify(named("waves", 6, **changes), control)
