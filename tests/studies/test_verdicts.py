"""Verdicts and searches claim what was proved or seen, and no more."""

from dataclasses import replace

import numpy as np
import pytest
from problems import DATA, box, named

import femdca
from femdca._studies.search import Search

HILL = "exp(-20*((x-0.3)^2 + (y-0.35)^2)) + 0.5*x*(1 - y)"


def _pit(**changes):
    """Doing nothing costs a million times more than a fair design."""
    inside = "abs(x - 0.5) < 0.1 and abs(y - 0.5) < 0.1"
    arguments = {"target": -4, "alpha": 0, "lower": -2000, "upper": 0} | changes
    return femdca.Problem(
        box(32), observation_region=inside, control_region=f"not ({inside})", **arguments
    )


def test_auto_goes_on_until_the_cost_itself_is_known():
    result = femdca.solve(_pit(beta=1e-7, p=1))
    assert result.cost < 1e-5 * result.cost_at_zero
    assert result.cost_gap == pytest.approx(1 - result.lower_bound / result.cost, abs=1e-6)
    assert (result.cost_gap < 0.01, result.message[:16]) == (True, "Globally optimal")


def test_a_wide_gap_in_the_cost_is_said():
    result = femdca.solve(_pit(beta=5e-6))
    assert result.gap < 1e-5 < 0.01 < result.cost_gap
    assert f"up to {100 * result.cost_gap:.3g}% of the cost" in result.message
    assert "Globally optimal" not in result.message


def test_a_bound_is_never_negative():
    result = femdca.solve(_pit(beta=1e-9), max_iterations=3)
    assert (result.status, result.lower_bound >= 0, result.cost_gap <= 1) == (
        "not_converged",
        True,
        True,
    )


def test_a_search_stops_where_the_target_is_met():
    result = femdca.solve(_pit(support=0.3))
    assert result.rms_error < 4e-3
    assert "all but met" in result.notes[-1]
    assert "no beta" not in result.notes[-1]
    assert sum("[actuators]" in note for note in result.notes) <= 1


def test_an_interrupted_search_quotes_the_gap_of_what_it_returns():
    problem = named("stadler-alpha0", 24, target="sin(pi*x)*sin(2*pi*y)", beta=None, support=0.2)
    starts = []
    result = femdca.solve(
        problem,
        progress=lambda row: row.iteration == 1 and starts.append(1),
        stop=lambda: len(starts) > 1,
    )
    told = f"{100 * result.gap:.3g}%" if result.gap >= 1e-3 else f"{result.gap:.1e}"
    assert result.status == "not_converged"
    assert f"at most {told} of" in result.message


def test_a_search_survives_a_stall():
    problem, calls = named("waves", 32), []

    def solve(beta, *_):
        calls.append(femdca.solve(problem.replace(beta=beta)))
        return replace(calls[-1], status="not_converged") if len(calls) == 3 else calls[-1]

    result = Search(solve, lambda: None).for_support(0.3, femdca.beta_max(problem))
    assert result.status != "not_converged"
    assert result.support_measure == pytest.approx(0.3, rel=0.005)


@pytest.mark.parametrize("sparsity", [{"support": 0.1}, {"beta": 1e-3}])
def test_bounds_of_the_wrong_sign_are_named(sparsity):
    equation = femdca.Equation(source=100)
    problem = femdca.Problem(
        box(8),
        target=2,
        observation_region="hypot(x - 0.5, y - 0.5) < 0.2",
        alpha=0,
        lower=0,
        upper=500,
        equation=equation,
        **sparsity,
    )
    (note,) = femdca.solve(problem).notes
    assert note.startswith("Only a negative control would help, and lower = 0 forbids it")


def test_an_rms_error_picks_the_sparsest_field_that_is_close_enough():
    problem = named("stadler-l1", 24, beta=None, rms_error=0.2)
    result = femdca.solve(problem)
    assert 0.199 <= result.rms_error <= 0.2
    assert femdca.solve(problem.replace(beta=1.1 * result.beta)).rms_error > 0.2
    assert femdca.solve(problem.replace(rms_error=9)).actuator_count == 0
    assert "was not reached" in femdca.solve(problem.replace(rms_error=0.01)).notes[-1]


def test_an_rms_error_picks_the_fewest_actuators():
    actuators = femdca.Actuators(candidates=DATA / "problems/grid.csv", lower=0)
    problem = femdca.Problem(box(16), target=HILL, rms_error=1, actuators=actuators)
    rows = femdca.sweep(problem, actuators=[0, 1, 2, 3, 4]).rows
    errors = [row.rms_error for row in rows]
    assert np.all(np.diff(errors) < 0)
    assert [(row.actuators, row.actuator_count, row.status) for row in rows] == [
        (n, n, "optimal") for n in range(5)
    ]
    result = femdca.solve(problem.replace(rms_error=(errors[2] + errors[3]) / 2))
    assert (result.actuator_count, result.cost) == (3, pytest.approx(rows[3].cost))
    assert "fewest that can" in result.notes[-1]


def test_a_count_that_is_not_proved_says_so_and_repeats():
    problem = femdca.Problem(box(12), target=HILL, actuators=femdca.Actuators(count=12))
    stopped = femdca.solve(problem, time_limit=1e-3)
    assert (stopped.status, stopped.gap > 1e-5) == ("not_converged", True)
    assert "time_limit" in stopped.message
    smaller = problem.replace(count=2)
    first, second = (
        [(a.x, a.y, a.strength) for a in femdca.solve(smaller).actuators] for _ in "12"
    )
    assert np.array(first) == pytest.approx(np.array(second), rel=1e-12)


def test_a_count_resumes_from_its_best_design(tmp_path):
    problem = femdca.Problem(box(12), target=HILL, actuators=femdca.Actuators(count=3, lower=0))
    rows, file = [], tmp_path / "run.bin"
    first = femdca.solve(problem, progress=rows.append, stop=lambda: bool(rows), checkpoint=file)
    resumed = femdca.solve(problem, checkpoint=file, resume=True)
    assert (first.status, resumed.status, resumed.history[0]) == (
        "not_converged",
        "optimal",
        rows[0],
    )
    with pytest.raises(femdca.InputError, match="count was 3 and is now 2"):
        femdca.solve(problem.replace(count=2), checkpoint=file, resume=True)


def test_a_time_limit_on_a_field_returns_the_best_iterate():
    result = femdca.solve(named("stadler-alpha0", 24), time_limit=1e-6)
    assert (result.status, result.cost <= result.cost_at_zero) == ("not_converged", True)
    assert "time_limit = 1e-06 s was reached" in result.message


def _rod(**arguments):
    return femdca.solve(femdca.Problem(box(40, 1), **arguments))


@pytest.mark.parametrize("counted", [False, True])
def test_a_large_state_elsewhere_does_not_excuse_a_broken_limit(counted):
    equation = femdca.Equation(reaction=100, boundary={"left": {"dirichlet": 1000}})
    limits = femdca.Limits(upper=0.01, region="x > 0.95")
    control = (
        {"actuators": femdca.Actuators(count=1, upper=0)} if counted else {"lower": -99, "upper": 0}
    )
    result = _rod(equation=equation, limits=limits, beta=1, **control)
    assert (result.actuator_count > 0, result.limit_violation < 1e-5) == (True, True)


def test_limits_that_need_a_huge_control_are_not_called_impossible():
    limits = femdca.Limits(lower=1, region="0.79 < x < 0.91")
    result = _rod(
        equation=femdca.Equation(reaction=200),
        limits=limits,
        target=0,
        alpha=1,
        beta=0,
        control_region="x < 0.21",
    )
    assert result.status != "infeasible"


def test_a_count_keeps_a_limit_where_doing_nothing_fits_the_target():
    equation = femdca.Equation(boundary={"all": {"dirichlet": 37}})
    limits = femdca.Limits(lower=43, region="abs(x - 0.5) < 0.03")
    result = _rod(
        equation=equation, target=37, limits=limits, actuators=femdca.Actuators(count=2, lower=0)
    )
    assert (result.status, result.state_max) == ("optimal", pytest.approx(43, abs=0.4))


def test_a_total_that_needs_more_actuators():
    actuators = femdca.Actuators(count=5, lower=0, upper=2, candidates=np.arange(1, 8) / 8)
    problem = femdca.Problem(box(16, 1), target="x", total=5, rms_error=9, actuators=actuators)
    assert femdca.solve(problem).actuator_count == 3
    short = femdca.solve(problem.replace(count=2))
    assert short.status == "infeasible"
    assert short.message.startswith(
        "The total cannot be met: the design that comes nearest has a total of 4."
    )


@pytest.mark.parametrize(
    "control", [{"actuators": femdca.Actuators(count=1)}, {"alpha": 1, "beta": 0, "lower": 0}]
)
def test_a_total_of_zero_needs_both_signs(control):
    result = _rod(target="x", equation=femdca.Equation(boundary={}), **control)
    assert (result.status, result.actuator_count) == ("optimal", 0)
    assert "both signs" in result.notes[-1]


def test_a_support_is_found_where_doing_nothing_is_not_allowed():
    result = _rod(target=0, alpha=1e-3, total=1, support=0.3)
    assert result.support_measure == pytest.approx(0.3, abs=0.03)


def test_a_start_is_never_lost_however_short_the_time():
    problem = femdca.Problem(box(44), target=HILL, actuators=femdca.Actuators(count=3, lower=0))
    first = femdca.solve(problem, gap=0.5)
    assert femdca.solve(problem, start=first, time_limit=1e-6).cost <= first.cost * (1 + 1e-9)


def test_a_very_concave_cost_of_a_count():
    result = _rod(target=0.3, beta=0.2, p=1000, actuators=femdca.Actuators(count=2))
    assert (result.status, result.actuator_count) == ("optimal", 0)
