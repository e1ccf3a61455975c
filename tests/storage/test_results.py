"""Result folders: what ParaView reads, what `load` gives back, and that nothing is lost."""

import csv
import json
import shutil

import launch
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx.mesh import CellType
from problems import DATA, box, by_position, integral, named
from vtkmodules.vtkCommonCore import reference

import femdca
from femdca._results.result import FACTS, FIELDS

SAVE_ALL = """
import json, sys
from mpi4py import MPI
from dolfinx.fem import functionspace
from dolfinx.mesh import CellType
import femdca, ufl
from problems import box, integral, named

found, boundary = {}, {"left": {"dirichlet": 0}}
for name, mesh, degree, more in [
    ("p1", box(9), 1, {}),
    ("p2", box(7), 2, {}),
    ("dg0", box(7), 2, {"control_space": "DG0", "control_region": "x > 0.3"}),
    ("boundary", box(4, 3), 1, {"control_region": "top"}),
    ("p2 tetrahedra", box(3, 3), 2, {}),
    ("q2 hexahedra", box(3, 3, cell_type=CellType.hexahedron), 2, {}),
    ("p3", box(5), None, {}),
    ("p3 hexahedra", box(2, 3, cell_type=CellType.hexahedron), None, {}),
    ("q1", box(6, cell_type=CellType.quadrilateral), 1, {}),
    ("interval", box(20, 1), 2, {"target": "sin(9*x)"}),
]:
    equation = femdca.Equation(boundary=boundary, degree=degree)
    if degree is None:
        space = functionspace(mesh, ("Lagrange", 3))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        equation = femdca.WeakForm((ufl.dot(ufl.grad(y), ufl.grad(v)) + 9 * y * v) * ufl.dx)
        more = {"target": "x^3 - y"}
    problem = named("waves", mesh, equation=equation, **more)
    result = femdca.solve(problem.replace(beta=femdca.beta_max(problem) / 3))
    result.save(f"{sys.argv[1]}/{name}")
    x = ufl.SpatialCoordinate(mesh)
    fields = result.control, result.state
    found[name] = [integral(f * ufl.exp(x[0]) * ufl.dx(degree=4)) for f in fields]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def _check_node_order(grid):
    """On straight cells, VTK's own interpolation of the points must be affine."""
    cell, places = grid.GetCell(grid.n_cells - 1), np.random.default_rng(0).random((9, 3)) / 3
    found, weights = np.zeros((9, 3)), [0.0] * cell.GetNumberOfPoints()
    for place, x in zip(places, found, strict=True):
        cell.EvaluateLocation(reference(0), place, x, weights)
    basis = np.column_stack([places, np.ones(9)])
    assert basis @ np.linalg.lstsq(basis, found)[0] == pytest.approx(found, abs=1e-12)


@pytest.mark.parametrize("ranks", [1, 3])
def test_solution_files_read_back(tmp_path, ranks):
    for name, moments in launch.script(SAVE_ALL, tmp_path, ranks=ranks).items():
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        grid = pyvista.read(tmp_path / name / summary["solution"])
        assert (summary["format"], summary["ranks"], summary["cells"]) == (1, ranks, grid.n_cells)
        assert len(np.unique(grid.points, axis=0)) == grid.n_points
        sizes = grid.compute_cell_sizes()
        assert sum(sizes[size].sum() for size in ("Length", "Area", "Volume")) == pytest.approx(
            1
        ), name
        _check_node_order(grid)
        for field in ("control", "state", "adjoint", "target", "support"):
            assert grid[field].dtype == np.float64
        assert np.array_equal(grid["support"], grid["control"] != 0)
        assert 0 < grid["support"].mean() < 1
        sizes = np.abs(grid["control"])
        assert sizes[sizes > 0].min() > 1e-9 * sizes.max() or "p3" in name
        x, y, _ = grid.points.T
        target = np.sin(9 * x) if name == "interval" else 10 * x * np.sin(5 * x) * np.cos(7 * y)
        assert grid["target"] == pytest.approx(x**3 - y if "p3" in name else target, abs=1e-11)

        loaded = femdca.load(tmp_path / name)
        weight = ufl.exp(ufl.SpatialCoordinate(loaded.state.function_space.mesh)[0])
        again = [integral(f * weight * ufl.dx(degree=4)) for f in (loaded.control, loaded.state)]
        assert again == pytest.approx(moments, rel=1e-7), name


@pytest.mark.parametrize("options", [{}, {"method": "dca", "gamma": np.inf}, {"method": "pda"}])
def test_load_gives_back_the_whole_result(tmp_path, options):
    problem = named(
        "waves", box(8, cell_type=CellType.quadrilateral), beta=0.3 if options else 0.01
    )
    result = femdca.solve(problem, max_iterations=9, **options)
    result.save(tmp_path)
    loaded = femdca.load(tmp_path)
    json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    for name in (*FACTS, "history", "actuators", "sensors"):
        assert getattr(loaded, name) == getattr(result, name), name
    for name in FIELDS:
        if getattr(result, name) is None:
            assert getattr(loaded, name) is None
        else:
            assert np.array_equal(
                by_position(getattr(loaded, name)), by_position(getattr(result, name))
            )
    with (tmp_path / "history.csv").open() as file:
        assert [float(row["cost"]) for row in csv.DictReader(file)] == [
            r.cost for r in result.history
        ]


def test_a_result_of_format_1_opens(tmp_path):
    stored = femdca.load(DATA / "format-1")
    assert (stored.status, stored.cells, stored.method) == ("not_converged", 72, "dca")
    assert len(stored.history) == 2
    again = femdca.solve(named("waves", 6), method="dca", max_iterations=2)
    for name in ("control_total", "state_max", "rms_error", "max_error", "cost_gap"):
        assert getattr(stored, name) == pytest.approx(getattr(again, name), rel=1e-4), name
    assert stored.actuator_count == len(stored.actuators) == again.actuator_count > 1
    assert vars(stored.actuators[0]) == pytest.approx(vars(again.actuators[0]))
    certificate = femdca.certify(named("waves", 6), stored)
    assert certificate.cost == pytest.approx(stored.cost, rel=1e-12)

    shutil.copy(DATA / "format-1/checkpoint.bin", tmp_path)
    problem = named("waves", 6)
    resumed = femdca.solve(
        problem, method="dca", checkpoint=tmp_path / "checkpoint.bin", resume=True
    )
    assert resumed.history[:2] == stored.history
    assert resumed.cost == pytest.approx(femdca.solve(problem, method="dca").cost, rel=1e-12)


@pytest.fixture
def saved(tmp_path):
    femdca.solve(named("waves", 6)).save(tmp_path)
    return tmp_path


def _contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("name", "damage", "told"),
    [
        ("summary.json", lambda data: data.replace(b'"format": 1', b'"format": 9'), "Upgrade"),
        ("summary.json", lambda data: data[:100], "damaged"),
        ("summary.json", lambda data: b"[]", "damaged"),
        ("solution.vtu", lambda data: data[:-900], "ends early"),
        ("solution.vtu", lambda data: b"", "damaged"),
        ("history.csv", lambda data: data.replace(b"zeros", b"ones"), "damaged"),
    ],
)
def test_a_damaged_result_is_refused(saved, name, damage, told):
    (saved / name).write_bytes(damage((saved / name).read_bytes()))
    with pytest.raises(femdca.InputError, match=told):
        femdca.load(saved)


@pytest.mark.parametrize("name", ["summary.json", "history.csv", "actuators.csv", "solution.vtu"])
def test_other_peoples_files_are_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("my notes on femdca")
    with pytest.raises(femdca.OutputError, match="never overwritten"):
        femdca.solve(named("waves", 6)).save(tmp_path)
    assert _contents(tmp_path) == {name: b"my notes on femdca"}


def test_a_new_result_takes_our_old_pictures_away_and_no_others(saved):
    result = femdca.load(saved)
    result.plot(saved / "convergence.png", kind="convergence")
    (saved / "control.png").write_text("mine")
    result.save(saved)
    assert sorted(_contents(saved)) == [
        "actuators.csv",
        "control.png",
        "history.csv",
        "solution.vtu",
        "summary.json",
    ]


def test_a_full_disk_leaves_the_earlier_result_whole(saved):
    before = _contents(saved)
    source = """
    import json, resource, sys
    import femdca
    from problems import named

    result = femdca.solve(named("waves", 30))
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    try:
        result.save(sys.argv[1])
    except femdca.OutputError as error:
        print(json.dumps(str(error)))
    """
    assert "Free some space" in launch.script(source, saved)
    assert _contents(saved) == before


@pytest.mark.parametrize("survived", range(5))
def test_death_between_any_two_renames_leaves_one_whole_result(saved, survived):
    source = """
    import os, sys
    import femdca
    from problems import named

    result, left = femdca.solve(named("waves", 9)), [int(sys.argv[2])]

    def watch(event, _):
        if event == "os.rename":
            left[0] -= 1
            if left[0] < 0:
                os._exit(9)

    sys.addaudithook(watch)
    result.save(sys.argv[1])
    """
    assert launch.python("-c", source.replace("\n    ", "\n"), saved, survived).returncode == 9
    found = femdca.load(saved)
    assert found.cells == (162 if survived else 72) == len(found.state.function_space.dofmap.list)
    assert found.history[-1].zeros in range(found.zero_count - 3, found.zero_count + 4)
    found.save(saved)
    assert sorted(_contents(saved)) == [
        "actuators.csv",
        "history.csv",
        "solution.vtu",
        "summary.json",
    ]
