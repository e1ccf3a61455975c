"""Counts under limits, whose optima are known from other codes."""

import pytest
from problems import box

import femdca


def test_one_actuator_under_a_ceiling_keeps_it():
    """Each of the nodes in turn, on matrices from scikit-fem, gives this cost."""
    problem = femdca.Problem(
        box(42),
        equation=femdca.Equation(reaction=2, boundary={"all": {"robin": 8}}),
        target="0.52 + 0.09*x - 0.52*x*y + 0.21*y*y",
        alpha=1e-3,
        actuators=femdca.Actuators(count=1, lower=-30, upper=1),
        limits=femdca.Limits(lower=-0.3, upper=0.3),
    )
    result = femdca.solve(problem, gap=0.5)
    assert result.cost == pytest.approx(0.11270185, rel=1e-7)
    assert result.state_max < 0.3 + 1e-6


@pytest.mark.parametrize(
    ("source", "steps", "ceiling", "wanted", "on"),
    [
        (0, 4, 0.2, {"count": 2, "candidates": [[0.22], [0.63]], "lower": 0, "upper": 5}, 2),
        (2, 2, 2, {"count": 3, "candidates": [[0.74], [0.22], [0.68]], "lower": -0.5}, 1),
    ],
)
def test_schedules_keep_a_total_beside_limits(source, steps, ceiling, wanted, on):
    """Clarabel finds such schedules, so the cost is the price of the actuators."""
    problem = femdca.Problem(
        box(8, 1),
        equation=femdca.Equation(source=source),
        time=femdca.Time(end=1, steps=steps, scheme="crank-nicolson"),
        beta=0.01,
        p=float("inf"),
        total=1,
        limits=femdca.Limits(lower=0.1, upper=ceiling, region="x > 0.3 and x < 0.7"),
        actuators=femdca.Actuators(**wanted),
    )
    result = femdca.solve(problem)
    assert (result.status, result.actuator_count) == ("optimal", on)
    assert result.cost == pytest.approx(0.01 * on)
    assert result.limit_violation < 1e-5


def test_the_fewest_are_called_optimal_only_with_a_proof():
    """A mixed-integer programme on the five-point Laplacian proves that six are the least."""
    limits = femdca.Limits(lower=1, upper=2, region="abs(x-0.5) < 0.35 and abs(y-0.5) < 0.35")
    anywhere = femdca.Actuators(count=40, lower=0)
    problem = femdca.Problem(box(12), p=float("inf"), limits=limits, actuators=anywhere)
    result = femdca.solve(problem, gap=0.45)
    assert result.limit_violation < 1e-4
    assert result.actuator_count * (1 - result.gap) <= 6 + 1e-9 <= result.actuator_count + 1e-9

    six = [[3, 1], [9, 1], [1, 5], [11, 6], [3, 11], [9, 11]]
    listed = femdca.Actuators(count=6, lower=0, candidates=[[i / 12, j / 12] for i, j in six])
    result = femdca.solve(femdca.Problem(box(12), p=float("inf"), limits=limits, actuators=listed))
    assert (result.status, result.actuator_count, result.gap) == ("optimal", 6, 0)
