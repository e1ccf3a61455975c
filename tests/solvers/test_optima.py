"""The default method against independent optima, exact solutions and edge cases."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import (
    OPTIMA,
    box,
    by_position,
    improvement,
    integral,
    l2_error,
    manufactured,
    named,
    rates,
)

import femdca
from femdca._problem.problem import parts_of


@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optimum(name):
    known, result = OPTIMA[name], femdca.solve(named(name, 128))
    assert result.status == "optimal"
    assert 0 <= result.gap <= 1e-5
    assert improvement(result) == pytest.approx(
        known["cost_at_zero"] - known["feasible_cost"], rel=1e-4
    )
    assert result.support_measure == pytest.approx(known["support"], abs=0.005)
    assert result.mixed_measure == pytest.approx(known["mixed"], abs=0.01)
    assert any("mixed" in note for note in result.notes) == (known["mixed"] > 0.01)
    possible = result.cost_at_zero - result.lower_bound
    assert result.gap == pytest.approx((result.cost - result.lower_bound) / possible, abs=1e-10)


@pytest.mark.parametrize(
    ("name", "cells", "dim"), [("waves", 211, 2), ("stadler-alpha0", 211, 2), ("stadler", 23, 3)]
)
def test_multigrid_gives_the_direct_solvers_optimum(name, cells, dim):
    domain = box(cells, dim)
    problems = [named(name, domain, petsc_options=o) for o in (None, {"pc_type": "cholesky"})]
    assert parts_of(problems[0]).discretization.solver.description == "cg + mg"
    iterative, direct = map(femdca.solve, problems)
    assert iterative.status == direct.status == "optimal"
    assert improvement(iterative) == pytest.approx(improvement(direct), rel=1e-5)
    assert iterative.lower_bound <= direct.cost


@pytest.mark.parametrize("p", [2, np.inf])
@pytest.mark.parametrize(("dim", "sizes"), [(2, (16, 32, 64)), (3, (8, 16, 32))])
def test_a_manufactured_global_solution_is_approached(dim, sizes, p):
    states, controls = [], []
    for cells in sizes:
        problem, y, u = manufactured(dim, cells, p)
        result = femdca.solve(problem)
        states.append(l2_error(result.state, y))
        controls.append(integral(abs(result.control - u) * ufl.dx(degree=4)))
    # The control jumps, so first order in L¹ is the best there is.
    assert rates(controls).min() > 0.85
    assert rates(states).min() > 1.7


def test_a_manufactured_l1_solution_is_approached_at_second_order():
    states, controls = [], []
    for cells in (16, 32, 64):
        domain = box(cells)
        x = ufl.SpatialCoordinate(domain)
        y = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        phi = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        u = -ufl.sign(phi) * ufl.min_value(ufl.max_value(abs(phi) - 0.3, 0) / 0.1, 5)
        problem = femdca.Problem(
            domain,
            target=y + ufl.div(ufl.grad(phi)),
            alpha=0.1,
            beta=0.3,
            p=1,
            lower=-5,
            upper=5,
            equation=femdca.Equation(source=-ufl.div(ufl.grad(y)) - u),
        )
        result = femdca.solve(problem, method="dca")
        states.append(l2_error(result.state, y))
        controls.append(l2_error(result.control, u))
    assert rates(states).min() > 1.9
    assert rates(controls).min() > 1.4  # its kinks allow h^(3/2)


@pytest.mark.parametrize("method", ["auto", "dca"])
def test_wachsmuths_bang_bang_example(method):
    pieces = "where(x<1/12, 0, where(x<5/12, 5/48 - 5*x/2 + 15*x^2, where(x<7/12, 10*x - 5/2, "
    target = pieces + "where(x<11/12, -365/48 + 55*x/2 - 15*x^2, 5)))) - 5*x - 4*pi^2*sin(2*pi*x)"
    errors = []
    for cells in (48, 96, 192):
        problem = femdca.Problem(
            box(cells, 1), target=target, alpha=0, beta=0.5, p=1, lower=-30, upper=30
        )
        result = femdca.solve(problem, method=method, gap=1e-9)
        errors.append(abs(result.cost - (10 + 4 * np.pi**4)))
    assert rates(errors).min() > 1.8
    u, x = by_position(result.control), np.linspace(0, 1, 193)
    exact = 30.0 * (np.abs(x - 3 / 4) < 1 / 6) - 30.0 * (np.abs(x - 1 / 4) < 1 / 6)
    assert np.sum(u != exact) <= 4  # the nodes on the jumps


@pytest.mark.parametrize("alpha", [1, 1e-2, 1e-4, 1e-6, 1e-8])
def test_newton_converges_from_a_cold_start_in_a_number_of_steps_that_stays(alpha):
    steps = []
    for cells in (32, 256):
        result = femdca.solve(named("stadler-l1", cells, alpha=alpha), method="dca", start=0)
        assert result.status == "optimal"
        assert result.residual <= 1e-7
        steps.append(result.newton_iterations)
    assert steps[1] <= steps[0] + 4, steps


@pytest.mark.parametrize(("p", "limit"), [(1.001, 1), (100, np.inf)])
def test_extreme_exponents_are_near_their_limits(p, limit):
    problem = named("waves", 48)
    near, at = (femdca.solve(problem.replace(p=value)) for value in (p, limit))
    assert near.status == at.status == "optimal"
    assert improvement(near) == pytest.approx(improvement(at), rel=0.01)


def test_without_beta_the_control_is_the_scaled_adjoint():
    result = femdca.solve(named("ridges", 24, beta=0, mass="lumped"))
    assert result.status == "optimal"
    assert result.control.x.array == pytest.approx(-result.adjoint.x.array / 0.25, abs=1e-7)


@pytest.mark.parametrize("name", ["ridges", "waves-l0", "bang-bang", "stadler-l1", "ridges-box"])
def test_beta_max_is_where_the_control_switches_off(name):
    problem = named(name, 48)
    critical = femdca.beta_max(problem)
    above = femdca.solve(problem.replace(beta=critical * 1.0001))
    assert (above.status, above.gap, above.pde_solves, above.history) == ("optimal", 0, 0, ())
    assert above.zero_count == above.control_dofs
    assert above.cost == above.lower_bound == above.cost_at_zero
    assert improvement(femdca.solve(problem.replace(beta=critical * 0.98))) > 0


def test_the_papers_beta_zero_is_cruder():
    problem = named("waves", 24, mass="lumped")
    pull = np.abs(femdca.solve(problem.replace(beta=9)).adjoint.x.array).max()
    assert femdca.beta_zero(problem) == pytest.approx(4**0.5 * pull)
    assert femdca.beta_zero(problem, radius=9) == pytest.approx(3 * pull)
    assert femdca.beta_zero(problem) > femdca.beta_max(problem)
    with pytest.raises(femdca.InputError, match="radius"):
        femdca.beta_zero(named("ridges", 4))


@pytest.mark.parametrize("method", ["auto", "dca"])
@pytest.mark.parametrize(("value", "beta"), [(0, 0), (0, 1e-3), (300, 1e-3)])
def test_a_target_that_is_met_already(value, beta, method):
    equation = femdca.Equation(boundary={"all": {"dirichlet": value}})
    problem = femdca.Problem(box(12), target=value, alpha=0.1, beta=beta, equation=equation)
    result = femdca.solve(problem, method=method)
    assert (result.status, result.gap, result.support_measure) == ("optimal", 0, 0)
    assert abs(result.cost) < 1e-20


@pytest.mark.parametrize("name", ["waves", "stadler-alpha0"])
@pytest.mark.parametrize(("size", "length"), [(1e-6, 1), (1e6, 1), (1, 1e3), (1, 1e-3)])
def test_units_change_nothing_but_the_scale(name, size, length):
    given, domain = OPTIMA[name]["problem"], box(48)
    plain = femdca.solve(named(name, domain))
    domain.geometry.x[:] *= length
    unit = size / length**2  # of the control
    formula = (
        given["target"]
        .replace("exp", "EXP")
        .replace("x", f"(x/{length})")
        .replace("y", f"(y/{length})")
    )
    problem = femdca.Problem(
        domain,
        target=f"{size} * {formula}",
        alpha=given["alpha"] * length**4,
        beta=given["beta"] * size**2 / unit**0.5,
        lower=given["lower"] * unit,
        upper=given["upper"] * unit,
    )
    scaled = femdca.solve(problem)
    assert scaled.status == plain.status == "optimal"
    assert improvement(scaled) == pytest.approx(improvement(plain) * (size * length) ** 2, rel=1e-6)
    assert abs(scaled.zero_count - plain.zero_count) <= 2
    assert abs(scaled.newton_iterations - plain.newton_iterations) <= 2


def test_bounds_that_vary_and_touch_zero_are_kept():
    result = femdca.solve(
        named("waves", 40, lower="-3*sin(pi*x)", upper="where(y < 0.5, 0, 1 + x)")
    )
    x, u = result.control.function_space.mesh.geometry.x.T, result.control.x.array
    lower, upper = -3 * np.sin(np.pi * x[0]), np.where(x[1] < 0.5, 0, 1 + x[0])
    assert result.status == "optimal"
    assert np.all((lower <= u) & (u <= upper))
    assert np.any((u == lower) & (u < 0))
    assert np.any((u == upper) & (u > 0))


def test_a_flat_cost_does_not_pass_for_a_mixed_region():
    """Heating a rod that loses heat at one end takes one solid heater."""
    rod = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.25]], [120, 30])
    equation = femdca.Equation(boundary={"left": {"robin": 0.5}})
    problem = femdca.Problem(rod, target=1, alpha=0, beta=1e-3, lower=0, upper=3, equation=equation)
    result = femdca.solve(problem)
    assert result.status == "optimal"
    assert result.mixed_measure < 0.15 * result.support_measure


def test_a_result_starts_a_run_on_a_finer_mesh():
    coarse, fine = femdca.solve(named("stadler", 24)), named("stadler", 60)
    cold, warm = femdca.solve(fine), femdca.solve(fine, start=coarse)
    assert warm.status == "optimal"
    assert improvement(warm) == pytest.approx(improvement(cold), rel=1e-5)
    assert warm.newton_iterations < cold.newton_iterations
    assert femdca.solve(fine, method="dca", start=coarse).gap < 0.01


def test_changing_the_cost_compiles_and_factorises_nothing(monkeypatch):
    problem = named("waves", 16)
    femdca.solve(problem)
    monkeypatch.setattr("dolfinx.jit.ffcx_jit", None)
    monkeypatch.setattr("femdca._linalg.solver.LinearSolver._set_up", None)
    other = problem.replace(alpha=0.02, beta=0.005, p=3)
    assert (
        femdca.solve(other, method="dca", gamma=77).cost
        < parts_of(other).discretization.cost_at_zero
    )
    with pytest.raises(TypeError):
        fem.form(ufl.as_ufl(1.0) * ufl.dx(problem.mesh))


@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 1e-8, "beta": 8e-3, "p": 1.1},
        {"alpha": 1e-7, "beta": 2e-2},
        {"alpha": 0, "beta": 2e-2, "lower": -1e4, "upper": 1e4},
    ],
)
def test_where_the_mesh_is_too_coarse_for_kappa_auto_is_no_worse_than_dca(changes):
    problem = named("stadler-stiff", 16, **changes)
    best, local = femdca.solve(problem), femdca.solve(problem, method="dca")
    assert best.status == "stationary"
    assert "too coarse" in best.notes[0]
    assert improvement(best) >= 0.999 * improvement(local) > 0


def test_a_nearly_insulated_body():
    equation = femdca.Equation(reaction=1e-4, boundary={})
    problem = femdca.Problem(box(48), target="sin(5*y)", alpha=1e-3, beta=1e-3, equation=equation)
    assert femdca.solve(problem).status == "optimal"


def test_the_bound_allows_for_rounding_at_high_contrast():
    """From a contrast of 1e6 on the true optimum hardly moves, but rounding errors grow."""
    results = []
    for contrast in (1e6, 1e8, 1e9):
        equation = femdca.Equation(
            diffusion={"max(abs(x-0.5), abs(y-0.5)) < 0.25": contrast, "default": 1}
        )
        problem = femdca.Problem(box(96), target=1, alpha=1e-2, beta=1e-3, p=1, equation=equation)
        results.append(femdca.solve(problem))
    assert max(r.lower_bound for r in results[1:]) <= results[0].cost
    assert [r.status for r in results] == ["optimal", "stationary", "stationary"]
    assert max(len(r.history) for r in results) < 100


def test_an_indefinite_operator_on_a_multigrid_mesh():
    problem = named("waves", 208, equation=femdca.Equation(reaction=-30))
    assert femdca.solve(problem).status == "optimal"
