"""The commands, as a user types them."""

import contextlib
import json
import re
import shutil
from pathlib import Path

from mpi4py import MPI

import launch
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from problems import WAVES_TOML, named

import femdca
from femdca._cli.main import main
from femdca._readers import toml_text
from femdca._storage.checkpoint_place import write_blank


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(WAVES_TOML)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


def summary(folder="p-result"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_init_then_solve_on_two_ranks(tmp_path):
    assert launch.cli("init", cwd=tmp_path).returncode == 0
    again = launch.cli("init", cwd=tmp_path)
    assert (again.returncode, "exists" in again.stderr) == (2, True)
    done = launch.cli("solve", "problem.toml", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Globally optimal") == 1
    assert done.stdout.splitlines()[-1].startswith("Globally optimal")
    assert "\x1b" not in done.stdout
    found = summary(tmp_path / "problem-result")
    assert (found["status"], found["ranks"], found["problem"]["beta"]) == ("optimal", 2, 0.01)
    assert found["cost"] == pytest.approx(femdca.solve(named("waves", 64)).cost, rel=1e-9)
    assert found["versions"]["dolfinx"].startswith("0.")
    assert (tmp_path / "problem-result/support.png").stat().st_size > 10_000


def test_every_line_of_the_template_works_when_switched_on(run):
    run("init")
    text = Path("problem.toml").read_text()
    Path("problem.toml").write_text(re.sub(r"^# (?=\[|(?!file)\w+ = )", "", text, flags=re.M))
    assert run("solve", "problem.toml", "--no-plot")[0] == 0
    assert summary("problem-result")["problem"]["equation"]["boundary"]["right"]["robin"] == 5


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("cost.alpah=1", "cost.alpah: unknown key. Did you mean 'alpha'"),
        ("cots.alpha=1", "cots: unknown key"),
        ("beta=1", "cost.beta=1"),
        ("cost.target=sin(x", "cost.target"),
        ("cost.target=9**9**9", "cost.target"),
        ("cost.target=nan", "cost.target"),
        ("cost.target={file='none.csv'}", "cost.target: .*none.csv"),
        ("cost.alpha=-1", "cost.alpha"),
        ("cost.alpha=x", "cost.alpha"),
        ("cost.p=0.5", "cost.p"),
        ("cost.region=Nowhere", "cost.region"),
        ("control.lower=1", "control.lower"),
        ("control.upper=1,000", "control.upper: .*ambiguous"),
        ("control.space=P3", "control.space"),
        ("equation.diffusion=[[1,3],[3,1]]", "equation.diffusion"),
        ("boundary.left.neumann=9", "control.total: .*balance the sources"),
        ("boundary.left=1", "boundary.left"),
        ("discretization.degree=0", "discretization.degree"),
        ("mesh.cells=1000000", "mesh.cells: .*memory"),
        ("mesh.refine=1e9", "mesh.refine: .*memory"),
        ("mesh.shape=circle", "mesh.shape"),
        ("mesh.file=none.msh", "mesh.file: .*none.msh"),
        ("solver.method=fast", "solver.method"),
        ("solver.start={result='none'}", "solver.start"),
        ("solver.petsc.pc_type=magic", "solver.petsc"),
    ],
)
def test_bad_input_names_its_key(run, setting, key):
    status, _, told = run("solve", "p.toml", "--set", setting)
    assert status == 2
    assert re.search(key, told)
    assert len(told.splitlines()) == 1
    assert not list(Path().glob("p-result/*"))


@pytest.mark.parametrize(
    "words",
    [("--set", "cost.target=log(x+y-0.05)"), ("--out", "p.toml/below"), ("--frobnicate",)],
)
def test_bad_input_ends_every_rank_with_one_message(tmp_path, words):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    done = launch.cli("solve", "p.toml", *words, ranks=3, cwd=tmp_path, limit=60)
    assert (done.returncode, done.stdout, done.stderr.count("error")) == (2, "", 1)


def test_a_run_that_does_not_converge_is_still_written_and_goes_on(run):
    solve = "solve", "p.toml", "--no-plot", "--set", "solver.method=dca"
    status, out, _ = run(*solve, "solver.max_iterations=2")
    assert (status, summary()["status"], summary()["dca_iterations"]) == (3, "not_converged", 2)
    assert "Not converged" in out.splitlines()[-1]
    assert run(*solve, "--resume")[0] == 0
    status, out, _ = run(*solve, "solver.max_iterations=1", "--resume")
    assert (status, "finished already" in out, summary()["status"]) == (0, True, "stationary")
    status, _, told = run(*solve, "cost.beta=0.02", "--resume")
    assert (status, "another problem" in told, summary()["beta"]) == (2, True, 0.01)


_SIX = "[actuators]\ncount = 6\nlower = 0\n"
_KINDS = {"count": _SIX, "schedules": _SIX + "[time]\nend = 1\nsteps = 3"}
_KINDS |= {"field": "alpha = 1e-4\nbeta = 1e-3\n[limits]\nupper = 0.3"}


@pytest.mark.parametrize("more", _KINDS.values(), ids=_KINDS)
def test_a_resume_that_was_killed_at_once_loses_no_design(run, more):
    mesh = '[mesh]\nshape = "unit-square"\ncells = 12\n[cost]\ntarget = "x*y"'
    Path("p.toml").write_text(f"{mesh}\n{more}")
    solve = "solve", "p.toml", "--no-plot"
    run(*solve, "--set", "solver.gap=0.5")
    saved = summary()
    assert saved["cost"] < 0.7 * saved["cost_at_zero"]
    write_blank(MPI.COMM_WORLD, Path("p-result/checkpoint.bin"))
    run(*solve, "--resume", "--set", "solver.time_limit=1e-9")
    assert summary()["cost"] <= saved["cost"] * (1 + 1e-9)


def test_a_failed_run_leaves_the_earlier_result(run):
    run("solve", "p.toml", "--no-plot")
    before = summary()
    failing = "solver.petsc={pc_type='none', ksp_max_it=1}"
    assert run("solve", "p.toml", "--set", failing)[0] == 3
    assert summary() == before


def test_a_foreign_file_in_the_way_is_found_before_the_solve(run):
    Path("history.csv").write_text("mine")
    status, out, told = run("solve", "p.toml", "--out", ".")
    assert (status, out, Path("history.csv").read_text()) == (2, "", "mine")
    assert "never overwritten" in told


def test_support_and_an_earlier_result_as_the_start(run):
    assert run("solve", "p.toml", "--no-plot", "--set", "cost.support=0.1", "mesh.refine=1")[0] == 0
    assert summary()["support_measure"] == pytest.approx(0.1, rel=0.005)
    finer = "mesh.cells=70", "solver.start=p-result", f"cost.beta={summary()['beta']}"
    assert (
        run("solve", "p.toml", "--no-plot", "--out", "fine", "--set", "solver.method=dca", *finer)[
            0
        ]
        == 0
    )
    assert summary("fine")["gap"] < 0.02


def test_sweep(run):
    status, out, _ = run("sweep", "p.toml", "--p", 1, 2, "inf", "--keep")
    assert (status, out.count("optimal")) == (0, 3)
    assert len(Path("p-sweep/sweep.csv").read_text().splitlines()) == 4
    assert Path("p-sweep/sweep.png").exists()
    assert summary("p-sweep/003")["problem"]["p"] == "inf"
    assert (
        run("sweep", "p.toml", "--count", 3, "--no-plot", "--set", "solver.max_iterations=1")[0]
        == 3
    )
    assert run("sweep", "p.toml", "--gamma", 10, 100, "--no-plot")[0] == 0


def test_set_reaches_quoted_keys_and_file_tables(run):
    Path("d.csv").write_text("x,y,T,U\n0,0,2,0\n1,0,2,0\n0,1,2,0\n1,1,2,0\n")
    words = 'boundary."x >= 0.99".dirichlet=0', "cost.target.file=d.csv", "cost.target.field=T"
    assert run("solve", "p.toml", "--no-plot", "--set", *words)[0] == 0
    assert summary()["cost_at_zero"] == pytest.approx(2)


def test_a_closed_pipe_does_not_cost_the_result(tmp_path):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    process = launch.start("-m", "femdca", "solve", "p.toml", "--no-plot", cwd=tmp_path)
    process.stdout.close()
    assert process.wait(60) == 0
    assert summary(tmp_path / "p-result")["status"] == "optimal"


def test_mesh(run):
    status, out, _ = run("mesh", launch.ROOT / "meshes/plate.msh")
    assert (status, "Aluminium" in out, "triangle" in out) == (0, True, True)


def test_info_checks_mpirun(tmp_path):
    good = launch.cli("info", env={"PATH": f"{Path(launch.MPIRUN).parent}:/usr/bin:/bin"})
    assert (good.returncode, "matches" in good.stdout, "dolfinx" in good.stdout) == (0, True, True)
    # What a launcher of another MPI amounts to: copies that do not know of each other.
    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    bad = launch.cli("info", env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert (bad.returncode, "does not match" in bad.stdout) == (2, True)


def test_lone_copies_started_by_a_foreign_launcher_refuse_to_run(run, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    status, _, told = run("solve", "p.toml")
    assert (status, "does not match" in told) == (2, True)


def test_without_dolfinx_the_import_says_what_to_install():
    done = launch.python("-c", "import sys; sys.modules['dolfinx'] = None; import femdca")
    assert "ImportError" in done.stderr
    assert "bundled" in done.stderr


COMMENTED = "# Température\n" + WAVES_TOML
AS_SAVED = {
    "mark": COMMENTED.encode("utf-8-sig"),
    "utf-16": COMMENTED.encode("utf-16"),
    "code page": COMMENTED.encode("cp1252"),
    "crlf": COMMENTED.replace("\n", "\r\n\r\n").encode(),
    "title": ("My waves\n" + WAVES_TOML).encode(),
    "case": WAVES_TOML.upper().encode(),
    "commas": WAVES_TOML.replace("0.01", "0,01;").encode(),
    "typography": WAVES_TOML.replace("-4", "−4").replace('= "', "= “").replace('"', "”").encode(),
    "formulas": WAVES_TOML.replace("0.01", '"10^−2"')
    .replace("sin(5*x)", "np.sin(5*x + 2*π)")
    .encode(),
}


@pytest.mark.parametrize("way", AS_SAVED)
def test_problem_files_as_people_save_them(run, way):
    Path("mes données").mkdir()
    Path("mes données/été 1.toml").write_bytes(AS_SAVED[way])
    assert run("solve", "mes données/été 1.toml", "--no-plot")[0] == 0
    assert summary("été 1-result")["cost"] == pytest.approx(
        femdca.solve(named("waves", 24)).cost, rel=1e-12
    )


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (WAVES_TOML.replace("upper = 4", "upper = 4,000"), "line 13.*ambiguous"),
        (WAVES_TOML.replace('"unit-square"', "unit-square"), "line 3.*quotes"),
        ('[mesh]\nfile = "C:\\meshes\\a.msh"', "forward slashes"),
        ("alpha = 1\n" + WAVES_TOML, r"under the heading \[cost\]"),
        (WAVES_TOML + "Upper = 5", "twice"),
        (WAVES_TOML.replace("beta = 0.01", ""), "cost.beta"),
        ("", "cost.target: is missing"),
        ("a = " + "[" * 5000, "too deep"),
    ],
    ids=range(8),
)
def test_problem_files_that_cannot_be_read(run, text, told):
    Path("p.toml").write_text(text)
    status, _, message = run("solve", "p.toml")
    assert status == 2
    assert re.search(told, message)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, len(WAVES_TOML)),
    st.integers(0, 9),
    st.binary(max_size=3) | st.text(",;=[\"'.e1 \n").map(str.encode),
)
def test_any_damage_to_a_problem_file_is_read_or_refused(tmp_path, place, cut, insert):
    data = WAVES_TOML.encode()
    (tmp_path / "p.toml").write_bytes(data[:place] + insert + data[place + cut :])
    with contextlib.suppress(femdca.InputError):
        assert isinstance(toml_text.read(tmp_path / "p.toml"), dict)


def test_a_saved_field_is_a_target_on_another_mesh(run):
    run("solve", "p.toml", "--no-plot")
    target = "cost.target={file='p-result/solution.vtu', field='state'}"
    assert (
        run("solve", "p.toml", "--no-plot", "--out", "b", "--set", target, "mesh.cells=48")[0] == 0
    )
    state = femdca.load("p-result").state
    expected = femdca.solve(named("waves", 48, target=state)).cost_at_zero
    assert summary("b")["cost_at_zero"] == pytest.approx(expected, rel=1e-9)


def test_measurements_must_cover_the_observed_region_only(run):
    Path("T.csv").write_text("x;y;T\n0;0;1,5\n0,5;0;1,5\n0,5;1;1,5\n0;1;1,5\n")
    solve = "solve", "p.toml", "--no-plot", "--set", "cost.target={file='T.csv'}"
    status, _, told = run(*solve)
    assert (status, "cost.target" in told, "outside" in told) == (2, True, True)
    assert run(*solve, "cost.region=x < 0.5")[0] == 0
    assert summary()["cost_at_zero"] == pytest.approx(1.5**2 / 4)


_MANIFEST = launch.SHARED / "meshes/manifest.json"
PUBLIC = json.loads(_MANIFEST.read_text()) if _MANIFEST.exists() else []


@pytest.mark.parametrize("entry", PUBLIC, ids=lambda entry: entry["file"])
def test_public_meshes_solve(run, entry):
    words = [f"mesh.file={_MANIFEST.with_name(entry['file'])}", "cost.target=1+x", "cost.beta=1e-5"]
    words += ["equation.reaction=1", "boundary.all.neumann=0"]
    status, _, told = run("solve", "p.toml", "--no-plot", "--set", *words)
    assert status == 0, told
    is_split = any("were split" in note for note in summary()["notes"])
    assert is_split == ("+" in entry["cell_type"])
    assert is_split or summary()["cells"] == entry["num_cells"]
    assert summary()["domain_measure"] == pytest.approx(entry["measure"], rel=1e-7)
    assert summary()["cost"] < summary()["cost_at_zero"]
    assert femdca.load("p-result").zero_count == summary()["zero_count"]
    shutil.rmtree("p-result")
    assert run("solve", "p.toml", "--no-plot", "--set", *words[:-1])[0] == 0


COUNTED = """
[mesh]
shape = "unit-square"
cells = 12
[equation]
source = 10
[limits]
upper = 0.5
[actuators]
candidates = [[0.5, 0.5], [0.3, 0.5], [0.7, 0.5], [0.5, 0.3], [0.5, 0.7]]
lower = -0.8
upper = 0
"""


def test_a_sweep_over_the_count_and_limits_that_cannot_be_met(run):
    Path("p.toml").write_text(COUNTED)
    status, out, _ = run("sweep", "p.toml", "--actuators", 1, 4)
    assert (status, out.count("infeasible"), out.count("optimal")) == (0, 1, 1)
    assert Path("p-sweep/sweep.png").exists()
    status, out, _ = run("solve", "p.toml", "--no-plot", "--set", "actuators.count=1")
    assert (status, summary()["status"]) == (3, "infeasible")
    assert out.splitlines()[-1].startswith("The limits cannot be met")
    status, out, _ = run("solve", "p.toml", "--no-plot", "--set", "actuators.count=4")
    rows = Path("p-result/actuators.csv").read_text().splitlines()
    assert (status, rows[0]) == (0, "x,y,z,strength,measure,peak,region")
    assert f"{float(rows[1].split(',')[3]):.6g}" in out
    assert "total strength" in out
    status, _, told = run("solve", "p.toml", "--set", "actuators.count=1", "actuators.spacing=-1")
    assert (status, "error: actuators.spacing: " in told) == (2, True)
