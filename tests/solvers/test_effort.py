"""Users' problems, counted in PDE solves."""

import importlib.util

import launch
import numpy as np
import pytest
from problems import improvement, named

import femdca
from femdca._solvers import subspace

COOLED = {"robin": 300, "ambient": 20}


def plate(refine, **cost):
    equation = femdca.Equation(
        diffusion={"Aluminium": 200, "Steel": 45},
        boundary={"Holes": COOLED | {"robin": 600}, "Left": COOLED, "Right": COOLED},
    )
    mesh = femdca.read_mesh(launch.ROOT / "meshes/plate.msh", refine=refine)
    return femdca.Problem(mesh, equation=equation, target=60, alpha=0, lower=0, upper=2e6, **cost)


def test_heaters_on_a_graded_mesh_are_solid_patches_after_few_solves():
    result = femdca.solve(plate(2, beta=0.02))
    assert result.status == "optimal"
    assert result.pde_solves <= 120
    assert not result.notes
    assert result.actuator_count <= 12


@pytest.mark.parametrize("wish", [{"support": 0.15}, {"rms_error": 1}], ids=str)
def test_a_search_costs_a_few_solves(wish):
    searched = femdca.solve(plate(1, **wish))
    assert searched.status == "optimal"
    assert searched.pde_solves <= 4 * femdca.solve(plate(1, beta=searched.beta)).pde_solves


def test_a_subspace_that_overflows_still_finds_the_optimum(monkeypatch):
    roomy = femdca.solve(named("stadler-alpha0", 48))
    monkeypatch.setattr(subspace, "_SIZES", (12, 12))
    cramped = femdca.solve(named("stadler-alpha0", 48))
    assert cramped.pde_solves > 3 * 12
    assert cramped.status == "optimal"
    assert improvement(cramped) == pytest.approx(improvement(roomy), rel=1e-5)


def test_a_few_sensors_need_about_two_solves_each():
    places = np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))
    sensors = np.column_stack([places, np.sin(4 * places.sum(axis=1)) / 20])
    result = femdca.solve(named("stadler-l1", 48, target=None, sensors=sensors, alpha=1e-9))
    assert result.status == "optimal"
    assert result.pde_solves <= 60


@pytest.fixture
def stress(monkeypatch):
    spec = importlib.util.spec_from_file_location("stress", launch.ROOT / "benchmarks/stress.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(module, "FILES", module.OWN)
    return module


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])
def test_problems_of_the_stress_run(seed, stress):
    found = stress.outcome(seed)
    assert found["status"] != "not_converged"
    assert found["gap"] <= 1e-4
    assert found["pde_solves"] <= 1000


def test_a_mesh_that_is_blamed_for_a_gap_is_at_fault(stress):
    found = stress.outcome(12)
    assert found["blames_mesh"]
    assert stress.outcome(12, further=1)["gap"] < found["gap"] / 4


@pytest.mark.parametrize("beta", [5e-9, 1e-10])
def test_currents_on_an_insulated_head_converge(beta):
    problem = femdca.Problem(
        femdca.read_mesh(launch.ROOT / "meshes/head.msh"),
        equation=femdca.Equation(diffusion=0.33, boundary={"Skin": {"neumann": 0}}),
        target="y - 0.04",
        observation_region="Spot",
        control_region="Skin",
        alpha=0,
        beta=beta,
        lower=-10,
        upper=10,
    )
    result = femdca.solve(problem)
    assert result.status == "stationary"
    assert min(row.gap for row in result.history if row.gap is not None) < 1e-6
    assert result.gap < 5e-3


@pytest.mark.parametrize("wish", [{"support": 0.9}, {"rms_error": 1e-3}], ids=str)
def test_a_search_ends_at_once_where_beta_zero_falls_short(wish):
    problem = plate(0, limits=femdca.Limits(lower=50), **wish)
    searched = femdca.solve(problem)
    assert searched.pde_solves <= 1.1 * femdca.solve(problem.replace(beta=0)).pde_solves
    assert "beta cannot be lower" in searched.notes[-1]


def test_a_search_above_a_floor_costs_a_few_solves():
    searched = femdca.solve(plate(0, limits=femdca.Limits(lower=50), rms_error=2))
    assert 1.9 <= searched.rms_error <= 2
    one = femdca.solve(plate(0, limits=femdca.Limits(lower=50), beta=searched.beta))
    assert searched.pde_solves <= 5 * one.pde_solves


@pytest.mark.parametrize(("error", "words"), [(1e200, "keeps the"), (1e-200, "was not reached")])
def test_an_error_of_any_size_may_be_asked_for(error, words):
    assert words in femdca.solve(plate(0, rms_error=error)).notes[-1]
