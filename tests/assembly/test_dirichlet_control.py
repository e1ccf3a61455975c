"""A control of the boundary's value, against forward solves and an exact solution."""

import numpy as np
import pytest
import ufl
from problems import box, l2_error, rates

import femdca

WALLS = {"top": {"dirichlet": "0.3 * x"}, "left": {"dirichlet": 0}, "right": {"robin": 2}}
GIVEN = {"target": "sin(6*x) * y", "alpha": 0.01, "beta": 0.002, "kind": "dirichlet"}


def _problem(domain, equation=None, **changes):
    equation = femdca.Equation(source=1, boundary=WALLS, **equation or {})
    return femdca.Problem(domain, equation=equation, control_region="top", **GIVEN | changes)


@pytest.mark.parametrize(
    ("equation", "changes"),
    [
        ({}, {"p": 1, "lower": -0.5}),
        ({"degree": 2, "convection": [1, 1]}, {"limits": femdca.Limits(upper=0.4), "p": 1}),
        ({}, {"actuators": femdca.Actuators(count=2, radius=0.15, lower=-1, upper=1), "beta": 0}),
    ],
)
def test_the_state_is_that_of_the_sum_of_value_and_control(equation, changes):
    domain = box(10)
    result = femdca.solve(_problem(domain, equation, **changes))
    value = 0.3 * ufl.SpatialCoordinate(domain)[0] + result.control
    walls = {"left": WALLS["left"], "right": WALLS["right"], "top": {"dirichlet": value}}
    plain = femdca.Equation(source=1, boundary=walls, **equation)
    again = femdca.solve(
        femdca.Problem(domain, equation=plain, target=GIVEN["target"], alpha=1, beta=1e9)
    )
    assert (result.status, result.actuator_count >= 2) == ("optimal", True)
    assert again.state.x.array == pytest.approx(result.state.x.array, abs=1e-9)
    assert again.tracking_error == pytest.approx(result.tracking_error)


def test_an_exact_solution_is_reached_at_second_order():
    """Of all harmonic states, cos πx cosh πy fits itself best but for α, which scales it."""
    square, alpha = 0.5 + np.sinh(2 * np.pi) / (4 * np.pi), 0.1
    factor = square / (square + alpha * np.cosh(np.pi) ** 2)
    equation, errors = femdca.Equation(boundary={"top": {"dirichlet": 0}}), []
    for cells in (16, 32):
        given = GIVEN | {"target": "cos(pi*x) * cosh(pi*y)", "alpha": alpha, "beta": 0}
        problem = femdca.Problem(box(cells), equation=equation, control_region="top", **given)
        x = ufl.SpatialCoordinate(problem.mesh)
        exact = factor * ufl.cos(np.pi * x[0]) * ufl.cosh(np.pi * x[1])
        errors.append(l2_error(femdca.solve(problem, gap=1e-9).state, exact))
    assert rates(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_in_time_the_wall_follows_its_value_and_the_schedule(scheme):
    def solved(value, **given):
        equation = femdca.Equation(boundary={"left": {"dirichlet": value}})
        time = femdca.Time(end=1, steps=5, scheme=scheme)
        given = {"target": "sin(5*t)", "alpha": 0.01, "equation": equation, "time": time} | given
        return femdca.solve(femdca.Problem(box(6, 1), **given))

    result = solved("t^2", beta=0.001, kind="dirichlet", control_region="left")
    added = np.append(0, result.schedule)
    again = solved(lambda x, t: t**2 + added[round(5 * t)], beta=1e9)
    assert (result.status, np.ptp(added) > 1) == ("optimal", True)
    for t in result.times:
        assert result.at(t).state.x.array == pytest.approx(again.at(t).state.x.array, abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"control_region": "right"}, "kind", "no Dirichlet value"),
        ({"control_region": "x < 0.5"}, "kind", "on the boundary"),
        ({"control_space": "DG0"}, "control_space", "P1"),
        ({"kind": None}, "control_region", 'kind = "dirichlet"'),
    ],
)
def test_it_is_refused(changes, key, words):
    given = GIVEN | {"equation": femdca.Equation(boundary=WALLS), "control_region": "top"}
    with pytest.raises(femdca.InputError, match=words) as caught:
        femdca.Problem(box(3), **given | changes)
    assert caught.value.key == key
