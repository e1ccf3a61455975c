"""Sensors, limits, totals and actuators that cannot be used get an error that names the cause."""

import pytest
from problems import box

import femdca
from femdca import Actuators, Equation, Limits

FIELD = {"target": 1, "alpha": 0, "beta": 0.1, "lower": -1, "upper": 1}
INSULATED = Equation(boundary={})


def _counted(**changes):
    return {"lower": None, "upper": None, "actuators": Actuators(**{"count": 2} | changes)}


@pytest.mark.parametrize(
    ("changes", "key", "told"),
    [
        (
            {"sensors": [[0.5, 0.5, 1], [1.2, 0.5, 1]]},
            "sensors",
            r"point 2, at \(1.2, 0.5\), lies 0.2 out",
        ),
        ({"sensors": [[0.5, 0.5]]}, "sensors", "2 coordinates and a reading"),
        ({"sensors": [[0.5, 0.5, float("nan")]]}, "sensors", "finite"),
        ({"sensors": {"points": [[0, 0]], "values": [1, 2]}}, "sensors", "each of its 1"),
        ({"sensors": {"points": [[0, 0]], "values": 1, "weights": -1}}, "sensors", "≥ 0"),
        ({"sensors": "absent.csv"}, "sensors", "cannot read"),
        ({"weight": "x - 0.5"}, "weight", "negative"),
        ({"weight": 0}, "weight", "0 everywhere"),
        (
            {"target": None, "limits": Limits(upper=1), "weight": 2},
            "weight",
            "belongs to a `target`",
        ),
        ({"limits": Limits()}, "limits", "`lower`, `upper` or both"),
        ({"limits": {"upper": 1}}, "limits", "femdca.Limits"),
        ({"limits": Limits(lower="x", upper=0.5)}, "limits", "no room"),
        ({"limits": Limits(lower="0.1*x")}, "limits", r"cannot be met: at \(1, .*0.1 beyond"),
        ({"limits": Limits(upper=1, region="Chip")}, "limits.region", "no group"),
        ({"limits": Limits(upper=1), "gradient": 1}, "gradient", "does not go with `limits`"),
        ({"limits": Limits(upper=1), "equation": INSULATED}, "limits", "insulated"),
        ({"total": 2}, "total", "allow from -1 to 1"),
        ({"total": [1, 0]}, "total", "from 1 to 0"),
        ({"rms_error": 0.1}, "beta", "exactly one"),
        ({"alpha": None}, "alpha", "missing"),
        ({"actuators": Actuators(count=1)}, "lower", "actuators.lower"),
        (_counted(count=None), "actuators.count", "missing"),
        (_counted(count=1.5), "actuators.count", "whole number"),
        (_counted(lower=1), "actuators.lower", "switch off"),
        (_counted(lower=0, upper=0), "actuators.upper", "no actuator can act"),
        (_counted(radius=-1), "actuators.radius", "≥ 0"),
        (_counted(radius=1, candidates=["x < 0.5"]), "actuators.radius", "groups"),
        (_counted(candidates=[[2, 2]]), "actuators.candidates", "outside the mesh"),
        (
            _counted(candidates=[[0.1, 0.1]]) | {"control_region": "x > 0.5"},
            "actuators.candidates",
            "control region",
        ),
        (_counted(candidates=[]), "actuators.candidates", "list of points"),
        (_counted(radius=5), "actuators.radius", "Check the units"),
        (_counted(upper=0) | {"total": 3}, "total", "cannot be met"),
        (_counted() | {"support": 0.1}, "support", "count"),
    ],
)
def test_problem(changes, key, told):
    with pytest.raises(femdca.InputError, match=told) as raised:
        femdca.Problem(box(4), **FIELD | changes)
    assert raised.value.key == key


def test_a_sensor_outside_is_named_by_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,c\n0.5,0.5,1\n\n500,500,2\n0,-3,2\n")
    with pytest.raises(femdca.InputError, match=r"line 4 of .*a\.csv.*and so does 1 more"):
        femdca.Problem(box(4), **FIELD, sensors={"file": tmp_path / "a.csv", "field": "c"})


def test_what_a_count_does_not_offer():
    problem = femdca.Problem(box(4), **FIELD | _counted())
    for attempt, told in (
        (lambda: femdca.solve(problem, method="dca"), "for a field"),
        (lambda: femdca.solve(problem, start=1), "earlier result"),
        (lambda: femdca.solve(problem, time_limit=0), "time_limit"),
        (lambda: femdca.certify(problem, 0), "evaluate"),
        (lambda: femdca.sweep(problem), "--actuators"),
    ):
        with pytest.raises(femdca.InputError, match=told):
            attempt()
