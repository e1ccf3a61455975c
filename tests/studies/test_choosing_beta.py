"""Sweeps, and the search for a support."""

import csv

import numpy as np
import pytest
from problems import example1, improvement, in_paper_units, named

import femdca


def test_the_default_sweep_runs_down_from_beta_max(tmp_path):
    problem = named("stadler", 40)
    swept = femdca.sweep(problem, keep=True)
    assert len(swept.rows) == 20
    assert (swept.rows[0].beta, swept.rows[0].support) == (femdca.beta_max(problem), 0)
    assert np.all(np.diff([row.support for row in swept.rows]) >= 0)
    assert np.all(np.diff([row.tracking_error for row in swept.rows]) < 0)
    cold = [femdca.solve(problem.replace(beta=row.beta)) for row in swept.rows]
    for warm, alone in zip(swept.results, cold, strict=True):
        assert (
            abs(warm.cost - alone.cost)
            <= max(warm.gap, alone.gap) * 1.01 * improvement(alone) + 1e-15
        )
    assert sum(r.pde_solves for r in swept.results) < sum(r.pde_solves for r in cold)
    swept.save(tmp_path)
    with (tmp_path / "sweep.csv").open() as file:
        assert [float(row["cost"]) for row in csv.DictReader(file)] == [r.cost for r in swept.rows]


def test_sweeps_over_p_and_gamma_give_the_papers_rows():
    over_p = femdca.sweep(example1(), p=[1, 1.5, 4], keep=True)
    costs = [in_paper_units(result)[0] for result in over_p.results]
    assert costs == pytest.approx([229.20276, 229.47122, 229.64703], abs=1e-4)
    problem = example1().replace(beta=4e-4)
    over_gamma = femdca.sweep(problem, gamma=[500, 2000], start=1, max_iterations=18, keep=True)
    assert [in_paper_units(result)[1] for result in over_gamma.results] == [1582, 1525]
    assert [row.gamma for row in over_gamma.rows] == [500, 2000]


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"beta": [1, -1]}, "beta"),
        ({"beta": 0.1}, "list"),
        ({"beta": [1], "p": [2]}, "one parameter"),
        ({"gamma": [10], "method": "auto"}, "dca"),
        ({"metod": "dca"}, "Did you mean 'method'"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_solve(arguments, told):
    with pytest.raises(femdca.InputError, match=told):
        femdca.sweep(named("waves", 4), each=pytest.fail, **arguments)


@pytest.mark.parametrize(
    ("name", "share", "region"),
    [
        ("waves", 0.1, None),
        ("bang-bang", 0.5, None),
        ("stadler-l1", 0.3, "x > 0.5"),
        ("waves", 0, None),
    ],
)
def test_a_support_is_found(name, share, region):
    problem = named(name, 64, beta=None, support=share, control_region=region)
    result = femdca.solve(problem)
    assert result.control_measure == pytest.approx(0.5 if region else 1)
    assert result.support_measure == pytest.approx(share * result.control_measure, rel=0.005)
    again = femdca.solve(problem.replace(beta=result.beta))
    assert improvement(again) == pytest.approx(improvement(result), rel=2e-5)


@pytest.mark.parametrize(
    ("cells", "share", "why"), [(24, 0.9, "hardly changed"), (4, 0.1, "jumps")]
)
def test_a_support_out_of_reach_says_how_near_one_comes(cells, share, why):
    result = femdca.solve(named("waves", cells, beta=None, support=share, lower=0))
    assert why in result.notes[-1]
    assert f"{result.support_measure:.2%}" in result.notes[-1]
