"""What a given design does, and the matrix that tells it for all of them."""

import csv
import json

import launch
import numpy as np
import pytest
from problems import box, heaters, named, room, rows_of

import femdca

BRIEF = """
[parameters]
air = -1
[units]
state = "°C"
strength = "W"
[mesh]
shape = "unit-square"
cells = 8
[boundary.left]
dirichlet = 0
[boundary.right]
robin = 3
ambient = "air"
[cases.Mild]
[cases.Frost]
parameters.air = -2
[quantities.Warm]
over = "x > 0.5"
at_least = 0.5
[cost]
minimize = "strength"
[actuators]
count = 2
lower = 0
upper = 9
"""
FIT = {"minimize": None, "quantities": None, "target": "x * y", "alpha": 1e-3}
TIME = {"time": femdca.Time(end=3, steps=3)}


def test_a_problem_that_is_only_evaluated_needs_no_cost():
    """On the rod, y = x(1 − x)/2."""
    rod = femdca.Problem(
        box(8, 1), equation=femdca.Equation(source=1), quantities={"Top": {"take": "max"}}
    )
    result = femdca.evaluate(rod)
    (row,) = result.quantities
    assert (result.status, result.limits_kept, result.objective) == ("evaluated", None, None)
    assert (row.value, row.x) == pytest.approx((0.125, 0.5))
    with pytest.raises(femdca.InputError):
        femdca.solve(rod)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        FIT,
        TIME,
        FIT | TIME | {"timing": "constant"},
        FIT | {"actuators": heaters(radius=0.1, candidates=None)},
        FIT | {"equation": femdca.Equation(nonlinear="9 * state^3")},
    ],
    ids=["objective", "fit", "schedule", "constant", "discs", "nonlinear"],
)
def test_a_results_own_table_has_its_cost(changes, tmp_path):
    result = femdca.solve(problem := room(**changes))
    result.save(tmp_path)
    for design in (tmp_path / "actuators.csv", result):
        assert femdca.evaluate(problem, design).cost == pytest.approx(result.cost, rel=1e-8)
    places = [[row.x, row.y] for row in result.actuators]
    assert femdca.evaluate(problem, places).cost == pytest.approx(result.cost, rel=1e-4)


def test_a_field_is_evaluated_from_data_or_a_result(tmp_path):
    result = femdca.solve(problem := named("waves", 8))
    result.save(tmp_path)
    for design in (result, tmp_path, str(tmp_path / "solution.vtu")):
        assert femdca.evaluate(problem, design).cost == pytest.approx(result.cost, rel=1e-9)
    assert femdca.evaluate(problem).cost == pytest.approx(result.cost_at_zero, rel=1e-12)
    rod = femdca.Problem(box(8, 1), quantities={"Top": {"take": "max"}})
    assert femdca.evaluate(rod, "2").quantities[0].value == pytest.approx(0.25)


def test_a_design_may_lie_anywhere_and_break_the_limits():
    """At the nodes a rod has the exact response to a point."""
    top = {"Top": {"over": [[0.5]], "at_most": 0.1}}
    rod = femdca.Problem(box(8, 1), quantities=top, actuators=femdca.Actuators(count=1))
    result = femdca.evaluate(rod, [[0.3, 2.0]])
    assert (result.status, result.limits_kept) == ("evaluated", False)
    assert result.quantities[0].margin == pytest.approx(0.1 - 2 * 0.3 * 0.5)


@pytest.mark.parametrize("changes", [{}, TIME], ids=["steady", "in time"])
@pytest.mark.parametrize(
    "over", [[[0.3, 0.3], [0.7, 0.2]], "x > 0.5"], ids=["by rows", "by columns"]
)
def test_the_response_gives_what_a_design_does(changes, over, tmp_path):
    quantities = {"Mean": {"over": over, "take": "mean"}, "Top": {"over": over, "take": "max"}}
    cases = {"Mild": {}, "Gale": {"parameters": {"film": 9}}}
    problem = room(quantities=quantities, cases=cases, **changes)
    found, strengths = femdca.response(problem), np.linspace(0, 1, 9)
    places = list(dict.fromkeys((it.x, it.y) for it in found.columns))
    values = found.baseline + found.matrix @ np.repeat(strengths, len(found.columns) // 9)
    result = femdca.evaluate(problem, np.column_stack([places, strengths * (3 if changes else 1)]))
    for row in rows_of(result, "Top"):
        own = values[[(it.name, it.case) == (row.name, row.case) for it in found.rows]]
        assert own.max() == pytest.approx(row.value, abs=1e-8)
    found.save(tmp_path / "response.csv")
    with (tmp_path / "response.csv").open() as file:
        table = np.array([row[6:] for row in csv.reader(file)][1:], dtype=float)
    assert (table == np.column_stack([found.baseline, found.matrix])).all()


def test_the_present_design_is_judged_and_then_bettered(tmp_path):
    (tmp_path / "room.toml").write_text(BRIEF)
    (tmp_path / "now.csv").write_text("name,x,y\nDoor,0.55,0.3\nDesk,0.8,0.7\n")

    def run(*words):
        done = launch.cli(*words, "--out", words[0], cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def summary(folder):
        return json.loads((tmp_path / folder / "summary.json").read_text())

    assert "Warm (Frost)" in run("evaluate", "room.toml", "--no-plot")
    assert summary("evaluate")["limits_kept"] is False
    assert "Door" in run("evaluate", "room.toml", "now.csv")
    assert (tmp_path / "evaluate/overview.png").exists()
    told = run("solve", "room.toml", "--set", 'solver.start="now.csv"', "--no-plot")
    before, after = (summary(name)["objective"] for name in ("evaluate", "solve"))
    assert f"better by {before - after:.4g}" in " ".join(told.split())
    run("sweep", "room.toml", "--vary", "quantities.Warm.at_least", "0.25", "0.5")
    with (tmp_path / "sweep/sweep.csv").open() as file:
        cooler, same = (float(row["objective"]) for row in csv.DictReader(file))
    assert cooler < same == pytest.approx(after, rel=1e-6)


def test_a_design_may_leave_a_zone_empty():
    zone = {"Zone": {"of": "control", "over": "x < 0.5", "take": "integral", "at_most": 1}}
    for design in ([[0.7, 0.3, 2.0]], [[0.7, 0.3]]):
        result = femdca.evaluate(room(quantities=zone), design)
        assert (result.quantities[0].value, result.limits_kept) == (0, True)
