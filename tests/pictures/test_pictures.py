"""Pictures are drawn for every kind of mesh and control, and show what they should."""

import launch
import numpy as np
import pytest
from matplotlib.image import imread
from problems import WAVES_TOML, box, named

import femdca
from femdca._cli.main import main
from femdca._mesh.vtk_grid import share_of
from femdca._pictures.scenes import Scene
from femdca._results.result import functions, subject_of

OPEN = femdca.Equation(boundary={"left": {"dirichlet": 0}})
QUADRATIC = femdca.Equation(degree=2)
CASES = {
    "interval": lambda: named("waves", box(40, 1), target="sin(9*x)", beta=1e-3),
    "zero": lambda: named("waves", 8, beta=9),
    "dg0": lambda: named("waves", 12, control_space="DG0", equation=QUADRATIC, p=np.inf),
    "edge": lambda: named(
        "waves", 12, equation=OPEN, control_region="top", observation_region="right"
    ),
    "solid": lambda: named("waves", box(7, 3), beta=1e-3, observation_region="z > 0.4"),
    "face": lambda: named(
        "waves", box(5, 3), equation=OPEN, control_region="top", control_space="DG0"
    ),
}


def _panels(result, kind="overview"):
    return Scene(share_of(functions(result)), subject_of(result)).panels(kind)


def _coloured(path):
    """The share of the pixels that are neither white nor grey."""
    return np.mean(np.ptp(imread(path)[..., :3], axis=-1) > 0.1)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.usefixtures("small_pictures")
@pytest.mark.parametrize("case", CASES)
def test_every_kind_is_drawn(tmp_path, case):
    femdca.solve(CASES[case]()).save(tmp_path)
    assert main(["plot", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.png"))) == (8 if case == "interval" else 9)
    for kind in ("overview", "state", "penalty", *(() if case == "zero" else ("support",))):
        assert _coloured(tmp_path / f"{kind}.png") > 0.002, kind


@pytest.mark.parametrize(("space", "equation"), [("P1", None), ("DG0", None), ("P1", QUADRATIC)])
def test_the_painted_area_is_the_support(space, equation):
    result = femdca.solve(named("waves", 48, control_space=space, upper=9, equation=equation))
    (panel,) = _panels(result, "control")
    assert panel.coloured.area == pytest.approx(result.support_measure, rel=0.01)
    assert panel.scale.limits[0] == -panel.scale.limits[1]
    assert np.abs(panel.coloured["value"]).min() > 0.9  # κ = 1: the rim does not fade


def test_a_parallel_run_shows_the_whole_domain(tmp_path):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    assert launch.cli("solve", "p.toml", ranks=3, cwd=tmp_path).returncode == 0
    femdca.solve(named("waves", 24)).plot(tmp_path / "serial.png", kind="support")
    serial, parallel = imread(tmp_path / "serial.png"), imread(tmp_path / "p-result/support.png")
    assert np.mean(np.abs(serial - parallel) > 0.1) < 1e-3


def test_where_nothing_renders_the_solve_still_saves(tmp_path):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    (tmp_path / "vtkmodules.py").write_text("import os; os.abort()")  # as VTK does without OpenGL
    done = launch.cli("solve", "p.toml", cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0
    assert "apt install" in done.stderr
    assert femdca.load(tmp_path / "p-result").status == "optimal"


def _wells(dim=2):
    near = " and ".join(f"abs({axis} - 0.5) < 0.13" for axis in "xyz"[:dim])
    return femdca.Problem(
        box((40, 24, 8)[dim - 1], dim),
        sensors=[[0.2] * dim + [-0.1], [0.7] * dim + [-0.3]],
        limits=femdca.Limits(upper=-0.5, region=near),
        control_region=near,
        actuators=femdca.Actuators(count=2, upper=0, radius=0.03 * (dim - 1)),
    )


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.usefixtures("small_pictures")
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_count_with_sensors_and_limits_is_drawn(tmp_path, dim):
    result = femdca.solve(_wells(dim), gap=0.1)
    result.plot(tmp_path / "overview.png")
    assert _coloured(tmp_path / "overview.png") > 0.002
    with pytest.raises(femdca.InputError, match="a field"):
        result.plot(kind="support")


def test_the_overview_shows_the_decision():
    result = femdca.solve(_wells(), gap=0.1)
    whole, enlarged, state, errors = _panels(result)
    assert np.array_equal(whole.frame, enlarged.window)
    assert np.ptp(enlarged.window, axis=0).max() < 0.4
    assert enlarged.numbered.tolist() == [[row.x, row.y, 0] for row in result.actuators]
    assert enlarged.scale.limits == (result.actuators[0].strength, 0)
    assert [marks.name for marks in state.marks] == ["sensor", "limit met"]
    # The largest errors are drawn last, on top.
    assert errors.marks[0].values.tolist() == sorted((r.error for r in result.sensors), key=abs)


def test_no_panel_repeats_another_or_is_of_one_colour():
    plate = femdca.read_mesh(launch.ROOT / "meshes/plate.msh")
    problem = femdca.Problem(plate, target=1, alpha=0, beta=0.01, lower=0, upper=3e3)
    control, error = _panels(femdca.solve(problem))
    assert ([part.name for part in control.parts], control.scale) == (["u = 3000"], None)
    assert error.title == "State − target of 1"
    assert np.isclose(control.borders.points[:, 0], 0.1).sum() > 20


def test_on_screen(monkeypatch):
    shown = []
    monkeypatch.setattr("pyvista.OFF_SCREEN", True)
    monkeypatch.setattr(
        "pyvista.Plotter.show", lambda plotter: shown.append(len(plotter.renderers))
    )
    result = femdca.solve(_wells())
    result.plot()
    assert shown == [len(_panels(result))]


@pytest.mark.usefixtures("small_pictures")
def test_vector_formats_and_refusals(tmp_path):
    result = femdca.solve(named("waves", 8))
    result.save(tmp_path)
    for suffix in ("pdf", "svg", "pdf", "svg"):
        assert main(["plot", str(tmp_path), "--kind", "control", "--format", suffix]) == 0
    assert (tmp_path / "control.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(femdca.InputError, match="3D"):
        result.plot(tmp_path / "a.png", kind="slices")
    with pytest.raises(femdca.InputError, match="must end in"):
        result.plot(tmp_path / "summary.json")
