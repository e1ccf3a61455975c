"""The estimate against true errors, and refinement to an accuracy."""

import json
import math
import os
import shutil
import signal

import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import DATA, box, improvement, integral, manufactured, named

import femdca
from femdca import Actuators, Equation, Limits

SPOTS, SPOTS_GAIN = launch.ROOT / "demos/spots.toml", 0.00091665  # extrapolated from up to 512²


def _effectivity(problem, exact):
    result = femdca.solve(problem, estimate=True)
    assert "the discretisation error is estimated at" in result.message
    return result.discretization_error / (abs(result.cost - exact) / improvement(result))


@pytest.mark.parametrize("cells", [32, 64, 128])
def test_the_estimate_on_an_exact_example(cells):
    problem = femdca.Problem(
        box(cells),
        equation=Equation(source="(20*pi^2*sin(4*pi*x) - 1000*sin(pi*x)) * sin(2*pi*y)"),
        target="(sin(4*pi*x) + 5*pi^2*sin(pi*x)) * sin(2*pi*y)",
        alpha=1e-3,
        beta=0,
    )
    assert 0.5 < _effectivity(problem, (25 * math.pi**4 + 1000) / 8) < 2


def test_the_estimate_on_a_manufactured_solution_for_p_2():
    fine, y, u = manufactured(2, 400, 2)
    target = y + ufl.div(ufl.grad(2 * y * ufl.cos(ufl.pi * ufl.SpatialCoordinate(fine.mesh)[0])))
    exact = integral(((y - target) ** 2 / 2 + u**2 / 4 + 0.15 * abs(u) ** 0.5) * ufl.dx(degree=8))
    for cells in (32, 64):
        assert 0.5 < _effectivity(manufactured(2, cells, 2)[0], exact) < 2


def _on_an_l(refine, **more):
    """The state has the corner's singularity, and the adjoint is −αu for a smooth u."""
    domain = femdca.read_mesh(launch.ROOT / "meshes/lshape.msh", refine=refine)
    x = ufl.SpatialCoordinate(domain.mesh)
    angle = ufl.atan2(x[0] - x[1], 1 - x[0] - x[1]) + 0.75 * ufl.pi
    y = ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) ** (1 / 3) * ufl.sin(2 * angle / 3)
    u = 30 * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1])
    wall = "((x-.5)^2 + (y-.5)^2)^(1/3) * sin(2/3 * (atan2(x - y, 1 - x - y) + 0.75*pi))"
    equation = Equation(source=-u, boundary={"Wall": {"dirichlet": wall}})
    given = {"target": y + 8e-4 * math.pi**2 * u, "alpha": 1e-4, "beta": 0}
    exact = (64e-8 * math.pi**4 + 1e-4) * 900 * 0.75 / 8
    return femdca.Problem(domain, equation=equation, **given, **more), exact


@pytest.mark.parametrize("refine", [0, 1])
def test_the_estimate_on_an_l_shape(refine):
    assert 0.5 < _effectivity(*_on_an_l(refine)) < 2


def test_an_accuracy_is_truly_met_on_the_l_shape():
    problem, exact = _on_an_l(0, accuracy=5e-4)
    result = femdca.solve(problem)
    assert len(result.levels) > 1 and result.message.startswith("The accuracy of 5.0e-04 is met")
    assert abs(result.cost - exact) < 5e-4 * improvement(result)


@pytest.fixture(scope="module")
def spots(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spots")
    done = launch.cli("solve", SPOTS, "--out", folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert (folder / "mesh.png").exists() and not (folder / "checkpoint.bin").exists()
    return femdca.load(folder)


def test_spots_is_right_on_few_cells(spots):
    assert improvement(spots) == pytest.approx(SPOTS_GAIN, rel=2e-3)
    assert (spots.status, spots.cells <= 12_000, spots.mixed_region) == ("optimal", True, True)
    assert max(spots.gap, spots.discretization_error) <= 1e-3
    assert [row.cells for row in spots.levels][:: len(spots.levels) - 1] == [512, spots.cells]
    shares = spots.error_indicator
    x = shares.function_space.tabulate_dof_coordinates()[:, :2]
    is_near = np.linalg.norm(x[:, None] - [[0.31, 0.62], [0.73, 0.27]], axis=2).min(axis=1) < 0.15
    assert shares.x.array[is_near].sum() == pytest.approx(spots.discretization_error, rel=0.02)


@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1)])
def test_a_killed_run_resumes_on_other_ranks(tmp_path, spots, before, after):
    solve = "solve", SPOTS, "--no-plot", "--out", tmp_path
    process = launch.start("-m", "femdca", *solve, ranks=before)
    while not process.stdout.readline().startswith("mesh 1:"):
        assert process.poll() is None
    os.killpg(process.pid, signal.SIGKILL)
    launch.finish(process)
    assert launch.cli(*solve, "--resume", "--set", "cost.alpha=1").returncode == 2
    done = launch.cli(*solve, "--resume", ranks=after)
    assert (done.returncode, done.stderr, "mesh 0:" in done.stdout) == (0, "", False)
    result = femdca.load(tmp_path)
    assert improvement(result) == pytest.approx(improvement(spots), rel=1e-3)
    assert [row.level for row in result.levels] == list(range(len(result.levels)))


def test_a_stored_checkpoint_resumes(tmp_path):
    domain = box(6)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 0.999)
    grouped = femdca.GroupedMesh(domain, (femdca.Group("Top", 1, 1, top),))
    walls = {"x < 0.01": {"dirichlet": 0}, "Top": {"robin": 3}}
    problem = named("waves", grouped, equation=Equation(boundary=walls), accuracy=3e-3)
    stored = DATA / "format-3/checkpoint.bin"
    resumed = femdca.solve(problem, checkpoint=shutil.copy(stored, tmp_path), resume=True)
    kept = json.loads(stored.read_bytes().splitlines()[1])["levels"]
    assert [row.seconds for row in resumed.levels[: len(kept)]] == [row["seconds"] for row in kept]
    assert improvement(resumed) == pytest.approx(improvement(femdca.solve(problem)), rel=3e-3)


def test_max_cells_is_kept_and_named():
    result = femdca.solve(named("waves", 8, accuracy=1e-6, max_cells=1000))
    assert 500 < result.cells <= 1000
    assert "is not met" in result.message and "max_cells = 1,000 was reached" in result.message


def test_other_cells_are_refined_uniformly():
    domain = box(4, cell_type=mesh.CellType.quadrilateral)
    result = femdca.solve(named("waves", domain, accuracy=0.03))
    assert [row.cells for row in result.levels] == [16 * 4**k for k in range(len(result.levels))]
    assert result.cells > 16 and any("halves every cell" in note for note in result.notes)


def test_a_stop_gives_the_best_design_so_far():
    rows = []
    problem = named("waves", 8, accuracy=1e-5)
    result = femdca.solve(
        problem, progress=rows.append, stop=lambda: sum(r.iteration == 1 for r in rows) > 2
    )
    assert result.status == "not_converged" and result.cost < result.levels[0].cost
    assert "interrupted before the accuracy" in result.message


def test_an_actuator_moves_to_a_source_between_the_nodes():
    source, line = np.array([0.3137, 0.6081]), np.linspace(0.1, 0.9, 4)
    points = np.array([(x, y) for x in line for y in line])
    m, n = np.meshgrid(*[np.arange(1, 600)] * 2)

    def modes(x):
        return 2 * np.sin(m * np.pi * x[0]) * np.sin(n * np.pi * x[1])

    readings = [np.sum(modes(x) * modes(source) / (np.pi**2 * (m**2 + n**2))) for x in points]
    given = {"sensors": np.column_stack([points, readings]), "actuators": Actuators(count=1)}
    misses = []
    for accuracy in (None, 1e-5):
        (found,) = femdca.solve(femdca.Problem(box(8), accuracy=accuracy, **given)).actuators
        misses.append(np.hypot(found.x - source[0], found.y - source[1]))
    assert misses[1] < 2e-3 < 0.05 < misses[0]


def test_a_sensor_just_off_the_wall_stays_valid():
    given = {"sensors": [[1.005, 0.4, 1.0]], "equation": Equation(reaction=9, boundary={})}
    result = femdca.solve(femdca.Problem(box(4), alpha=0.01, beta=0, accuracy=1e-3, **given))
    assert "is met" in result.message and len(result.levels) > 2


def test_functions_in_an_expression_follow_the_mesh():
    domain = box(8)
    steps = fem.Function(fem.functionspace(domain, ("DG", 0)))
    steps.interpolate(lambda x: 1.0 + (x[0] > 0.5))
    errors = [
        femdca.solve(named("waves", domain, equation=Equation(diffusion=d)), estimate=True)
        for d in (
            fem.Constant(domain, 0.5) * steps,
            steps,
            "0.5 + 0.5 * (x > 0.5)",
            "1 + (x > 0.5)",
        )
    ]
    found = [result.discretization_error for result in errors]
    assert found[:2] == pytest.approx(found[2:], rel=1e-6)


def test_limits_that_only_the_coarse_nodes_keep_are_found_out():
    limits = Limits(lower="0.3 * (abs(x - 0.375) < 0.01) - 0.1")
    problem = femdca.Problem(
        box(4, 1), target=1, alpha=0, beta=0.01, lower=0, upper=1, limits=limits
    )
    result = femdca.solve(problem, estimate=True)
    assert result.discretization_error == math.inf and "finer mesh" in result.message


@pytest.mark.parametrize("key", ["control_region", "observation_region"])
def test_the_edge_of_a_condition_is_seen_where_halving_would_not_move_it(key):
    given = {"target": 1, "alpha": 1e-3, "beta": 0.01, key: "x < 0.3"}
    exact = femdca.solve(femdca.Problem(box(160), **given)).cost
    assert 0.5 < _effectivity(femdca.Problem(box(32), **given), exact) < 2


def test_doing_nothing_is_doubted_while_the_mesh_is_too_coarse():
    given = {"target": "exp(-400 * (x - 0.4)^2)", "alpha": 1e-4, "p": 1, "beta": 0}
    given["equation"] = Equation(diffusion=1e-4, reaction=1)
    first, second = (femdca.beta_max(femdca.Problem(box(n, 1), **given)) for n in (4, 8))
    result = femdca.solve(femdca.Problem(box(4, 1), accuracy=0.1, **given | {"beta": 1.1 * second}))
    assert first < second and result.levels[0].discretization_error == math.inf
    assert result.actuator_count == 1
    alone = femdca.Problem(box(1, 1), target=1, actuators=Actuators(count=1))
    assert femdca.solve(alone, estimate=True).discretization_error > 0.5


def test_limits_that_only_a_finer_mesh_can_meet():
    """With all of u = 1, the state at x = ½ is 1/8 − O(h²)."""
    given = {"alpha": 1e-3, "beta": 0, "lower": 0, "upper": "1 * (x > 0.01) * (x < 0.99)"}
    given["limits"] = Limits(lower="where(abs(x - 0.5) < 0.01, 0.12, -9)")
    results = [femdca.solve(femdca.Problem(box(4, 1), accuracy=a, **given)) for a in (None, 0.1)]
    assert [result.status for result in results] == ["infeasible", "optimal"]


def test_actuators_that_cost_nothing_are_judged_by_their_strength():
    given = {"limits": Limits(lower=1, region="0.25 < x < 0.5 and 0.25 < y < 0.5")}
    given["actuators"] = Actuators(count=1, candidates=[[0.75, 0.75]], lower=0)
    coarse, fine = (femdca.solve(femdca.Problem(box(n), **given), estimate=n == 8) for n in (8, 64))
    true = abs(coarse.control_total / fine.control_total - 1)
    assert coarse.discretization_error == pytest.approx(true, rel=0.5)


def test_a_run_goes_on_from_max_cells(tmp_path):
    solve = "solve", SPOTS, "--no-plot", "--out", tmp_path, "--set", "mesh.accuracy=0.1%"
    assert "--resume goes on" in launch.cli(*solve, "mesh.max_cells=900").stdout
    done = launch.cli(*solve, "--resume")
    assert "mesh 0" not in done.stdout and "0.1% is met" in done.stdout


ON_RANKS = """
import json
from mpi4py import MPI
import femdca

bracket = femdca.read_mesh("meshes/bracket.msh")
skin = {"Skin": {"robin": 10, "ambient": 25}}
equation = femdca.Equation(diffusion=50, source={"Chip": 6e6, "default": 0}, boundary=skin)
cooling = dict(target=45, observation_region="Chip", control_region="Base", lower=-2e4, upper=0)
plate = femdca.read_mesh("meshes/lshape.msh")
pair = femdca.Actuators(count=2, candidates=[[0.2, 0.2], [0.7, 0.3], [0.3, 0.7]], radius=0.05)
ceiling = femdca.Limits(upper=0.8)
problems = [
    femdca.Problem(bracket, equation=equation, alpha=0, beta=0.01, accuracy=2e-4, **cooling),
    femdca.Problem(plate, target="x", actuators=pair, limits=ceiling, accuracy=1e-3),
]
results = [femdca.solve(problem) for problem in problems]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([[r.cost_at_zero - r.cost, len(r.levels), r.message] for r in results]))
"""


def test_two_ranks_agree_with_one_on_meshes_with_groups():
    one, two = (launch.script(ON_RANKS, ranks=ranks, cwd=launch.ROOT) for ranks in (1, 2))
    for alone, together, accuracy in zip(one, two, (2e-4, 1e-3), strict=True):
        assert alone[1] > 1 and "is met" in together[2]
        assert together[0] == pytest.approx(alone[0], rel=accuracy)


def test_a_sweep_has_an_estimate_in_each_row(tmp_path):
    swept = femdca.sweep(named("waves", 6, accuracy=0.05), beta=[0.01, 0.003])
    swept.save(tmp_path)
    assert all(0 < row.discretization_error < 0.05 for row in swept.rows)
    assert "discretization_error" in (tmp_path / "sweep.csv").read_text()


def _weak():
    space = fem.functionspace(domain := box(2), ("Lagrange", 1))
    form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    return {"cells": domain, "equation": femdca.WeakForm(form), "accuracy": 0.1}


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        (lambda: {"accuracy": 5}, "accuracy", "share"),
        (lambda: {"accuracy": 0}, "accuracy", "1e-09"),
        (lambda: {"max_cells": 100}, "max_cells", "accuracy"),
        (lambda: {"accuracy": 0.1, "max_cells": 0.5}, "max_cells", "whole"),
        (_weak, "accuracy", "function that takes"),
    ],
)
def test_it_is_refused(changes, key, words):
    with pytest.raises(femdca.InputError, match=words) as caught:
        named("waves", **{"cells": 2} | changes())
    assert caught.value.key == key
