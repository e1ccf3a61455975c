"""Stabilised convection, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import box, integral, l2_error, rates

import femdca

IDLE = {"target": 0, "alpha": 1, "beta": 1e9}


def _layer(cells, dim, diffusion, **more):
    """−Dy″ + y′ = 1 along x, with a layer at x = 1. Give the state and the exact one."""
    walls = {"left": {"dirichlet": 0}, "right": {"dirichlet": 0}}
    domain = box(cells, dim, **{"cell_type": more.pop("cell_type")} if "cell_type" in more else {})
    equation = femdca.Equation(
        diffusion=diffusion, convection=[1, 0, 0][:dim], source=1, boundary=walls, **more
    )
    result, x = (
        femdca.solve(femdca.Problem(domain, equation=equation, **IDLE)),
        ufl.SpatialCoordinate(domain)[0],
    )
    tail = np.exp(-1 / diffusion)
    return result, x - (ufl.exp((x - 1) / diffusion) - tail) / (1 - tail), x


@pytest.mark.parametrize(
    ("dim", "more"),
    [
        (1, {}),
        (1, {"degree": 2}),
        (2, {}),
        (2, {"cell_type": mesh.CellType.quadrilateral}),
        (3, {}),
    ],
)
def test_outside_a_layer_that_is_not_resolved_the_state_is_right(dim, more):
    cells = 8 if dim == 3 else 16
    errors, notes = [], []
    for kind in ("auto", "none"):
        result, exact, x = _layer(cells, dim, 9e-4, stabilization=kind, **more)
        errors.append(l2_error(ufl.conditional(x < 0.5, result.state - exact, 0), 0))
        notes += result.notes
    assert errors[0] < min(2e-3, errors[1] / 20)
    assert all(
        f"reaches {0.5 / 9e-4 / cells / more.get('degree', 1):.3g}." in note for note in notes
    )
    assert ["SUPG" in notes[0], "may oscillate" in notes[1]] == [True, True]


def test_it_converges_to_the_layer_and_ends_where_that_is_resolved():
    found = [_layer(cells, 1, 1e-2) for cells in (8, 16, 32, 64, 128, 256)]
    errors = [l2_error(result.state, exact) for result, exact, _ in found]
    assert (rates(errors) > 0.5).all()
    assert rates(errors)[-1] == pytest.approx(2, abs=0.1)
    assert [len(result.notes) for result, _, _ in found] == [1, 1, 1, 0, 0, 0]
    assert found[3][0].cost == _layer(64, 1, 1e-2, stabilization="none")[0].cost


def test_a_smooth_solution_in_time_keeps_second_order():
    exact = "sin(3 * (x - t)) * (1 + y)"
    source = f"2 * {exact} + 0.5 * sin(3 * (x - t))"
    walls = {"all": {"dirichlet": exact}}
    equation = femdca.Equation(
        diffusion=1e-7, convection=[1, 0.5], reaction=2, source=source, boundary=walls
    )
    errors = []
    for cells in (8, 16):
        time = femdca.Time(end=0.5, steps=cells, initial=exact, scheme="crank-nicolson")
        state = femdca.solve(femdca.Problem(box(cells), equation=equation, time=time, **IDLE)).state
        x = ufl.SpatialCoordinate(state.function_space.mesh)
        errors.append(l2_error(state, ufl.sin(3 * (x[0] - 0.5)) * (1 + x[1])))
    assert rates(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("counted", [False, True])
def test_the_control_acts_as_the_same_source_would(counted):
    domain, flow = box(12), {"diffusion": 1e-4, "convection": [1, 0.3]}
    more = {"actuators": femdca.Actuators(count=1, candidates=["x < 0.5"])} if counted else {}
    equation = femdca.Equation(**flow)
    result = femdca.solve(
        femdca.Problem(domain, equation=equation, target="y", alpha=0.1, beta=0, **more)
    )
    source = result.control
    if counted:
        source = {"x < 0.5": 2 * result.control_total, "default": 0}
    again = femdca.solve(
        femdca.Problem(domain, equation=femdca.Equation(source=source, **flow), **IDLE)
    )
    size = integral(result.state**2 * ufl.dx) ** 0.5
    assert l2_error(again.state, result.state) < (0.03 if counted else 1e-9) * size


def test_a_plume_is_met_by_one_actuator_and_hardly_swings_negative():
    source = "exp(-((x-0.2)^2 + (y-0.5)^2)/0.005)"
    equation = femdca.Equation(diffusion=1e-4, convection=[1, 0], source=source)
    given = {"target": 0, "alpha": 1e-2, "beta": 1e-3, "p": 1, "lower": -1, "upper": 0}
    result = femdca.solve(problem := femdca.Problem(box(32), equation=equation, **given))
    assert (result.status, result.actuator_count) == ("optimal", 1)
    idle = femdca.solve(problem.replace(beta=9))
    assert idle.state_min > -1e-3 * idle.state_max
    assert "reaches 156" in result.notes[0]
