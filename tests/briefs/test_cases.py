"""Several cases for one layout: each is its own problem, in the result and on disk too."""

import numpy as np
import pytest
import pyvista
from problems import DATA, box, heaters, room, rows_of
from routes import Looks

import femdca
from femdca import Case, Equation

WEATHERS = {"Frost": {"film": 3, "air": -2}, "Gale, wet": {"film": 9, "air": -0.5}}
CASES = {
    name: Case(parameters=each, weight=1 + i) for i, (name, each) in enumerate(WEATHERS.items())
}
COUNT = {"actuators": heaters(upper=30)}
FIELD = {"actuators": None, "lower": 0, "upper": 90}
TIME = {"time": femdca.Time(end=3, steps=2)}
controls = pytest.mark.parametrize(
    "control",
    [COUNT, FIELD, COUNT | TIME, FIELD | TIME],
    ids=["count", "field", "schedule", "field in time"],
)


@controls
def test_each_case_is_its_own_problem_and_is_stored_whole(control, tmp_path):
    problem = room(4, cases=CASES, **control)
    result = femdca.solve(problem)
    assert (result.status, tuple(result.cases)) == ("optimal", tuple(CASES))
    for _ in range(2):
        result.save(tmp_path)
    stored = femdca.load(tmp_path)
    assert (stored.quantities, stored.actuators) == (result.quantities, result.actuators)
    for name, parameters in WEATHERS.items():
        alone = femdca.evaluate(room(4, parameters=parameters, **control), stored.case(name))
        assert alone.limits_kept
        own = [row.value for row in result.quantities if row.case == name]
        assert own == pytest.approx([row.value for row in alone.quantities], abs=1e-7)
        for each in (result, stored):
            assert np.sort(each.case(name).state.x.array) == pytest.approx(
                np.sort(alone.state.x.array), abs=1e-7
            )
    assert femdca.evaluate(problem, tmp_path).cost == pytest.approx(result.cost, rel=1e-9)


def test_paraview_finds_the_fields_of_every_case(tmp_path):
    result = femdca.solve(room(4, cases=CASES, **COUNT))
    result.save(tmp_path)
    grid = pyvista.read(tmp_path / "solution.vtu")
    for row in rows_of(result, "Hot"):
        (name,) = (it for it in grid.point_data if it.startswith("state") and row.case in it)
        assert grid[name].max() == pytest.approx(row.value)


def test_a_table_of_draws_is_its_cases(tmp_path):
    (draws := tmp_path / "draws.csv").write_text("film;air\n3;-2\n9;-0,5\n")
    drawn = femdca.solve(room(4, cases={"file": draws}, over_cases="worst", **COUNT))
    listed = femdca.solve(room(4, cases=CASES, over_cases="worst", **COUNT))
    assert tuple(drawn.cases) == ("1", "2")
    assert drawn.objective == pytest.approx(listed.objective, rel=1e-9)


def test_a_case_restates_what_differs():
    sides = {"left": {"dirichlet": 1}, "right": {"robin": 1, "ambient": 0}}
    cases = {
        "Plain": Case(),
        "Warm": Case(boundary={"right": {"ambient": 3}}),
        "Metal": Case(equation={"diffusion": 3}),
    }
    problem = femdca.Problem(
        box(4, 1),
        equation=Equation(boundary=sides),
        cases=cases,
        quantities={"End": {"over": [[1.0]]}, "Only": {"take": "max", "cases": ["Warm"]}},
    )
    found = {(row.name, row.case): row.value for row in femdca.evaluate(problem).quantities}
    ends = {("End", "Plain"): 0.5, ("End", "Warm"): 2, ("End", "Metal"): 0.75}
    assert found == pytest.approx(ends | {("Only", "Warm"): 2})


@pytest.mark.parametrize("shared", ["places", "strengths"])
@pytest.mark.parametrize("nonlinear", [None, "5 * state^3"])
@pytest.mark.parametrize(
    "control", [{"beta": 2e-3}, {"actuators": heaters(count=2)}], ids=["field", "count"]
)
def test_cases_that_are_alike_cost_what_one_does(shared, nonlinear, control):
    given = {"target": "x * (1 - y)", "alpha": 1e-3, "equation": Equation(nonlinear=nonlinear)}
    alone, both = (
        femdca.solve(femdca.Problem(box(5), **given | control | more))
        for more in ({}, {"cases": {"A": Case(), "B": Case(weight=3)}, "shared": shared})
    )
    assert both.cost == pytest.approx(alone.cost, rel=2e-4)
    assert (both.lower_bound is None) == (alone.lower_bound is None)


@controls
def test_a_stopped_run_resumes(control, tmp_path):
    problem, path = room(4, cases=CASES, minimize="Hot", **control), tmp_path / "run"
    whole = femdca.solve(problem, stop=(looks := Looks()))
    femdca.solve(problem, checkpoint=path, stop=Looks(len(looks.log) // 2))
    resumed = femdca.solve(problem, checkpoint=path, resume=True)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)
    other = room(
        4, cases=CASES | {"Gale, wet": Case(parameters={"air": -0.4})}, minimize="Hot", **control
    )
    with pytest.raises(femdca.FemdcaError, match="another problem"):
        femdca.solve(other, checkpoint=path, resume=True)


def test_the_sample_of_format_4_opens():
    stored = femdca.load(DATA / "format-4")
    again = femdca.evaluate(room(2, cases=CASES, **COUNT | TIME), stored)
    assert stored.objective == pytest.approx(again.objective, rel=1e-9)
    for ours, theirs in zip(stored.quantities, again.quantities, strict=True):
        assert (ours.case, ours.value) == (theirs.case, pytest.approx(theirs.value))
    for name in CASES:
        ours, theirs = (np.sort(it.case(name).at(1.5).state.x.array) for it in (stored, again))
        assert ours == pytest.approx(theirs)


def test_a_result_is_not_evaluated_in_cases_that_it_does_not_know():
    result, other = femdca.solve(room(4, cases=CASES, **COUNT)), room(4, cases={"Calm": {}})
    with pytest.raises(femdca.InputError, match="Calm"):
        femdca.evaluate(other, result)
    assert femdca.evaluate(other, result.case("Frost")).limits_kept
