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


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])
def test_problems_of_the_stress_run(seed, monkeypatch):
    path = launch.ROOT / "benchmarks/stress.py"
    spec = importlib.util.spec_from_file_location("stress", path)
    spec.loader.exec_module(stress := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(stress, "FILES", stress.OWN)
    found = stress.outcome(seed)
    assert found["status"] != "not_converged"
    assert found["gap"] <= 1e-3 or found["blames_mesh"]
    assert found["pde_solves"] <= 3000
