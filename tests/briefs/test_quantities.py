"""Quantities and objectives against exact solutions, published optima and each other."""

import csv
import json

import launch
import numpy as np
import pytest
from dolfinx.mesh import CellType
from problems import box, heaters, room, rows_of

import femdca
from femdca import Equation, Quantity

DEWATER = launch.SHARED / "benchmarks/dewater.toml"
FIELD = {"actuators": None, "lower": 0, "upper": 40}


@pytest.mark.skipif(not DEWATER.exists(), reason="needs the public mesh")
@pytest.mark.parametrize("ranks", [1, 2])
def test_dewater_of_the_usgs(ranks, tmp_path):
    done = launch.cli("solve", DEWATER, "--out", tmp_path, "--no-plot", ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert "2865.655 ft³/d" in done.stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["actuator_count"]) == ("optimal", 4)
    assert summary["objective_bound"] == pytest.approx(2865.655, abs=0.01)
    with (tmp_path / "quantities.csv").open() as file:
        prices = [float(row["shadow_price"]) for row in csv.DictReader(file)]
    published = [-27.273, 0, -32.593, 0, 0, -31.185, 0, 0, 0, -51.544]
    assert prices == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize(
    ("dim", "degree", "cell"),
    [(1, 1, None), (2, 2, None), (2, 1, CellType.quadrilateral), (3, 1, None)],
    ids=str,
)
def test_the_quantities_of_a_linear_state(dim, degree, cell):
    wanted = {
        **{take: (Quantity(take=take), x) for take, x in {"max": 3, "min": 1, "spread": 2}.items()},
        "mean": (Quantity(take="mean", over="x > 0.5"), 2.5),
        "rms": (Quantity(take="rms"), (13 / 3) ** 0.5),
        "slope": (Quantity(of="gradient", take="min", direction=[-5] + [0] * (dim - 1)), -2),
        "length": (Quantity(of="gradient", take="integral"), 2),
        "out": (Quantity(of="flux", over="left", take="integral"), 8),
        "in": (Quantity(of="flux", over="right", take="max"), -8),
        "point": (Quantity(over=[[0.3] * dim], minus=[[0.9] * dim]), -1.2),
    }
    sides = {"left": {"dirichlet": 1}, "right": {"dirichlet": 3}}
    problem = femdca.Problem(
        box(4, dim, **{"cell_type": cell} if cell else {}),
        equation=Equation(diffusion=4, boundary=sides, degree=degree),
        quantities={name: it[0] for name, it in wanted.items()} | {"25": Quantity(take="25%")},
    )
    found = {row.name: row.value for row in femdca.evaluate(problem).quantities}
    assert found.pop("25") == pytest.approx(1.5, abs=0.13)
    assert found == pytest.approx({name: it[1] for name, it in wanted.items()}, abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_flows_through_the_boundary_balance(degree):
    boundary = {
        "left": {"dirichlet": "y"},
        "bottom": {"dirichlet": 0},
        "right": {"robin": "1 + y", "ambient": 2},
        "top": {"neumann": "x"},
    }
    flows = {side: Quantity(of="flux", over=side, take="integral") for side in boundary}
    equation = Equation(diffusion="1 + x*y", source=3, boundary=boundary, degree=degree)
    problem = room(6, equation=equation, quantities=flows)
    result = femdca.evaluate(problem, [[0.1, 0.05, 2.0], [0.6, 0.7, 0.5]])
    assert sum(row.value for row in result.quantities) == pytest.approx(3 + 2.5, rel=1e-9)
    assert rows_of(result, "top")[0].value == pytest.approx(-0.5)


def test_differences_are_limited_on_an_insulated_body():
    """On a rod the drop from end to end is the moment of the source and the sink."""
    given = {
        "equation": Equation(boundary={}),
        "actuators": femdca.Actuators(count=2, candidates=[[0.25], [0.5], [1.0]]),
        "minimize": "strength",
    }
    drop = Quantity(over=[[0.0]], minus=[[1.0]], at_least=3)
    result = femdca.solve(femdca.Problem(box(8, 1), quantities={"Drop": drop}, **given))
    assert (result.status, result.objective) == ("optimal", pytest.approx(8, rel=1e-6))
    with pytest.raises(femdca.InputError, match=r"quantities\.Level.*insulated"):
        femdca.Problem(box(8, 1), quantities={"Level": Quantity(at_most=1)}, **given)


@pytest.mark.parametrize("control", [{}, FIELD], ids=["count", "field"])
def test_of_designs_that_tie_the_weakest_is_returned(control):
    """No heater can lower the held wall, which is the coldest place."""
    warm = {"over": [[0.625, 0.5]], "at_least": 0.5}
    given = {"parameters": {"film": 3, "air": 0.2}} | control
    given["quantities"] = {"Warm": warm, "Cold": {"take": "min"}}
    result = femdca.solve(room(**given, minimize=None, maximize="Cold"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-6))
    least = femdca.solve(room(**given)).objective
    assert sum(row.strength for row in result.actuators) == pytest.approx(least, rel=1e-2)


@pytest.mark.parametrize("control", [{}, FIELD], ids=["count", "field"])
@pytest.mark.parametrize("time", [None, femdca.Time(end=3, steps=2)], ids=["steady", "in time"])
def test_a_faint_nonlinear_term_leaves_the_objective(control, time):
    linear, faint = (
        room(4, **control, time=time, minimize="Hot", nonlinear=term)
        for term in (None, "1e-6 * state^3")
    )
    result = femdca.solve(faint)
    assert result.limits_kept
    assert result.objective == pytest.approx(femdca.solve(linear).objective, rel=1e-3)


def test_the_fewest_are_proved_among_all_nodes():
    problem = room(actuators=heaters(candidates=None, count=None, upper=1.5), minimize="count")
    result = femdca.solve(problem)
    assert (result.status, result.objective_bound) == ("optimal", result.objective)
    fewer = heaters(candidates=None, count=int(result.objective) - 1, upper=1.5)
    assert femdca.solve(room(actuators=fewer)).status == "infeasible"


def test_one_heater_anywhere_is_that_of_an_enumeration():
    """The relaxation, which spreads the heat evenly, says nothing here."""
    problem = femdca.Problem(
        box(16),
        equation=Equation(reaction="3 + 9*x*y", boundary={"left": {"robin": 1}}),
        actuators=femdca.Actuators(count=1, radius=0.1, lower=0),
        quantities={"Spread": {"take": "spread"}, "Mean": {"take": "mean", "at_least": 80}},
        minimize="Spread",
    )
    matrix = femdca.response(problem).matrix
    least = (np.ptp(matrix[:-1], axis=0) * 80 / matrix[-1]).min()
    seen = []
    femdca.solve(
        problem,
        progress=seen.append,
        stop=lambda: seen[-1].cost < least * 1.0001 if seen else False,
    )
    assert (seen[-1].stage, seen[-1].cost) == ("search", pytest.approx(least, rel=1e-4))


def _capped(cap, **changes):
    warm, hot = {"over": "x > 0.5", "at_least": 0.5}, {"take": "max", "at_most": cap}
    idle = {"over": [[0.1, 0.1]], "at_most": 50}
    return room(quantities={"Warm": warm, "Hot": hot, "Idle": idle}, **changes)


@pytest.mark.parametrize("control", [{}, FIELD], ids=["count", "field"])
def test_a_conflict_is_named_with_a_cure_that_works(control):
    result = femdca.solve(_capped(0.6, **control))
    assert (result.status, result.limits_kept) == ("infeasible", False)
    conflict, cures = (note for note in result.notes if "conflict" in note or "would do" in note)
    assert "Warm" in conflict and "Hot" in conflict and "Idle" not in conflict
    cap = float(cures.partition("at_most of Hot")[2].partition(", to ")[2].split(";")[0].strip("."))
    assert femdca.solve(_capped(cap, **control)).status == "optimal"
    assert femdca.solve(_capped(cap - 0.01, **control)).status == "infeasible"


def test_a_count_or_a_bound_that_would_do_is_named():
    notes = " ".join(femdca.solve(room(actuators=heaters(count=2, upper=2))).notes)
    count = int(notes.partition("a count of ")[2].split(";")[0])
    upper = float(notes.partition("upper = ")[2].split()[0].strip("."))
    for changes, status in (
        ({"count": count, "upper": 2}, "optimal"),
        ({"count": count - 1, "upper": 2}, "infeasible"),
        ({"count": 2, "upper": upper}, "optimal"),
        ({"count": 2, "upper": 0.99 * upper}, "infeasible"),
    ):
        assert femdca.solve(room(actuators=heaters(**changes))).status == status


def test_a_sweep_of_a_limit_has_the_shadow_price_as_its_slope():
    warm = {"Warm": {"over": "x > 0.5", "at_least": 0.5}}
    swept = femdca.sweep(
        room(quantities=warm), vary={"quantities.Warm.at_least": [0.5, 0.501]}, keep=True
    )
    slope = np.diff([row.objective for row in swept.rows])[0] / 1e-3
    assert slope == pytest.approx(swept.results[0].quantities[0].shadow_price, rel=1e-3)
