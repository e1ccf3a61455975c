"""Sensors and weights, against a dense P1 code."""

import numpy as np
import pytest
from dense import SIDES, Square
from problems import box, by_position

import femdca

SQUARE = Square(8)
POINTS = np.array([[0.3, 0.41], [0.5, 0.5], [0.77, 1.0], [0.31, 0.4], [1.0, 0.2]])
READINGS, WEIGHTS = np.array([0.2, -0.1, 0.3, 0.25, 0.05]), np.array([1, 2, 0.5, 0, 1])


def _solved(mesh=None, **arguments):
    equation = femdca.Equation(boundary=SIDES, degree=arguments.pop("degree", 1))
    problem = femdca.Problem(mesh or box(8), alpha=1e-3, beta=0, equation=equation, **arguments)
    return femdca.solve(problem, gap=1e-10)


def test_sensors_and_a_weighted_target_add_up():
    sensors = {"points": POINTS, "values": READINGS, "weights": WEIGHTS}
    result = _solved(target="x - y", weight={"x < 0.5": 3, "default": 0}, sensors=sensors)
    mass, (x, y) = np.zeros_like(SQUARE.mass), SQUARE.x.T
    for corners in SQUARE.triangles[x[SQUARE.triangles].mean(axis=1) < 0.5]:
        mass[np.ix_(corners, corners)] += 3 * (1 + np.eye(3)) / (24 * 64)
    probes, effects = SQUARE.basis(POINTS), SQUARE.states(SQUARE.mass)
    matrix, load = (
        mass + probes * WEIGHTS @ probes.T,
        mass @ (x - y) + probes @ (WEIGHTS * READINGS),
    )
    u = np.linalg.solve(
        effects.T @ matrix @ effects + 1e-3 * np.diag(SQUARE.weights), effects.T @ load
    )
    error, misread = effects @ u - (x - y), effects @ u @ probes - READINGS
    misfit = error @ mass @ error + WEIGHTS @ misread**2
    assert result.cost == pytest.approx(misfit / 2 + 5e-4 * SQUARE.weights @ u**2, rel=1e-9)
    assert by_position(result.control) == pytest.approx(u.reshape(9, 9).T.ravel(), abs=1e-4)
    assert result.rms_error == pytest.approx((misfit / (1.5 + WEIGHTS.sum())) ** 0.5, rel=1e-5)
    assert result.max_error == pytest.approx(np.abs(error[x < 0.49]).max(), rel=1e-5)
    assert [row.error for row in result.sensors] == pytest.approx(misread, abs=1e-6)
    assert (result.state_min, result.control_total) == pytest.approx(
        ((effects @ u).min(), SQUARE.weights @ u), rel=1e-5
    )


@pytest.mark.parametrize(
    "text",
    [
        "x,y,c\n0.3,0.41,0.2\n0.5,0.5,-0.1\n",
        "name;Y [m];X [m];c;Weight\r\nA;0,41;0,3;0,2;1\r\nB;0,5;0,5;-0,1;1\r\n",
        "x y z c\n0.3 0.41 0 0.2\n0.5 0.5 0 -0.1\n",
    ],
)
def test_a_file_of_readings_is_the_same_as_a_list(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    listed = _solved(sensors=[[0.3, 0.41, 0.2], [0.5, 0.5, -0.1]])
    assert _solved(sensors=tmp_path / "a.csv").sensors == listed.sensors


def test_a_sensor_reads_a_quadratic_state_exactly():
    equation = femdca.Equation(source=2, boundary=SIDES, degree=2)
    sensors = [[0.37, 0.61, 0.13, 0]]
    problem = femdca.Problem(box(2, 3), sensors=sensors, alpha=1, beta=9, equation=equation)
    assert femdca.solve(problem).sensors[0].state == pytest.approx(0.37 * 0.63)
