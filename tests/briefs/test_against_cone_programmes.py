"""Seeded briefs against enumeration and a cone solver that share no code with femdca."""

import itertools
from dataclasses import replace

import numpy as np
import plate
import pytest
from problems import on_plate, room, rows_of
from scipy.optimize import linprog

import femdca


def _assert_optimal(brief):
    result, least = femdca.solve(on_plate(brief)), brief.optimum()
    scale = max(abs(least), abs(least - result.cost_at_zero), 1e-3)
    assert result.status == "optimal", result.message
    assert result.limits_kept is not False
    assert result.cost == pytest.approx(least, abs=1e-4 * scale)
    assert result.lower_bound <= least + 1e-7 * scale


@pytest.mark.parametrize("seed", range(len(plate.KINDS)), ids=[str(it) for it in plate.KINDS])
def test_the_optimum_is_found_and_the_bound_never_passes_it(seed):
    _assert_optimal(plate.drawn(seed, plate.KINDS[seed]))


@pytest.mark.parametrize("seed", range(4))
def test_interior_points_take_over_where_many_rows_bind(seed, monkeypatch):
    monkeypatch.setattr("femdca._solvers.constrained_convex._MOST_BYTES", 0)
    _assert_optimal(plate.drawn(seed, plate.KINDS[seed], count=None, alpha=0, fit=0, theta=None))


@pytest.mark.parametrize(
    "route",
    [{}, {"count": 5}, {"alpha": 0.05}, {"count": 5, "alpha": 0.05}, {"theta": 1.0, "count": 5}],
    ids=str,
)
@pytest.mark.parametrize(
    ("kind", "sign", "end"),
    [(("state", "region", None), -1, 0.6), (("state", "edge", "mean"), -1, 0.55)],
    ids=["everywhere", "mean"],
)
def test_a_shadow_price_is_the_slope_of_the_optimum(route, kind, sign, end):
    def at(limit):
        aim = {"Hot": (("state", "region", "rms"), {})}
        quantities = aim | {"Warm": (kind, {sign: limit})}
        return replace(plate.Brief(quantities, ("Hot", 1), **route), upper=3.9)

    slope = (at(end + 1e-3).optimum() - at(end - 1e-3).optimum()) / 2e-3
    assert slope > 0.1
    (row,) = rows_of(femdca.solve(on_plate(at(end))), "Warm")
    assert row.shadow_price == pytest.approx(slope, rel=2e-2)


@pytest.mark.parametrize("theta", [None, 0.5])
def test_every_quantity_of_a_given_design_has_its_value(theta):
    kinds = [kind for kind in plate.KINDS if kind[2] is not None]
    quantities = {str(number): (kind, {}) for number, kind in enumerate(kinds)}
    brief = plate.Brief(quantities, ("strength", 1), count=5, theta=theta, constant=True)
    strengths = np.array([0.3, 1.0, 0.0, 2.0, 0.7])
    design = np.column_stack([plate.SITES, strengths * brief.duration])
    for row in femdca.evaluate(on_plate(brief), design).quantities:
        kind = kinds[int(row.name)]
        step = round(row.t / plate.END * plate.STEPS) - 1 if theta else 0
        value = brief.worst(kind, 0, plate.sides_of(kind)[0], strengths, slice(step, step + 1))
        assert row.value == pytest.approx(value, abs=1e-8), kind


@pytest.mark.parametrize("count", [1, 2])
def test_a_count_is_proved_without_bounds_on_the_strengths(count):
    """All five together could lower the first point without end, but fewer cannot."""
    points = [[0.6, 0.3], [0.9, 0.8], [0.3, 0.9], [0.4, 0.1], [0.8, 0.5]]
    held = {"over": points[1:], "at_least": -1, "at_most": 1}
    problem = room(
        quantities={"Low": {"over": points[:1]}, "Held": held},
        actuators=femdca.Actuators(count=count, candidates=plate.SITES),
        minimize="Low",
    )
    found = femdca.response(problem)
    a, b, optima = found.matrix, found.baseline, []
    for on in map(list, itertools.combinations(range(5), count)):
        rows, limits = np.vstack([a[1:, on], -a[1:, on]]), np.append(1 - b[1:], 1 + b[1:])
        optima.append(linprog(a[0, on], rows, limits, bounds=(None, None)).fun + b[0])
    result = femdca.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(optima)))
