"""Every demo and every snippet of the manual runs."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import launch
import numpy as np
import pytest
import taking_turns
import ufl
from problems import integral

import femdca
from femdca._cli import examples, problem_file
from femdca._cli.main import main
from femdca._results.result import FACTS, FIELDS

PAGES = [launch.ROOT / "README.md", *sorted((launch.ROOT / "docs").glob("*.md"))]
DEMOS = launch.ROOT / "demos"
pytestmark = pytest.mark.usefixtures("small_pictures")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    """Commands that install or build are left to scripts/check_install.sh and docker/check.sh."""
    shutil.copytree(launch.ROOT / "meshes", tmp_path / "meshes")
    text, script = page.read_text(), ""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, flags=re.M | re.S):
        assert language in ("python", "sh", "toml", "text")
        if name := re.match(r"# (\S+\.(?:toml|csv))(, continued)?\n", block):
            with (tmp_path / name[1]).open("a" if name[2] else "w") as file:
                file.write(block)
        if language == "python":
            script += block
        elif language == "toml":
            assert problem_file._normalised(tomllib.loads(block))
        elif language == "sh":
            for line in re.findall(r"^(?:femdca|mpirun) .*", block, flags=re.M):
                if line.startswith("mpirun"):
                    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "timeout": 200}
                    subprocess.run(
                        [*taking_turns.prefix(), "sh", "-c", line], check=True, **options
                    )
                else:
                    done = launch.here(*shlex.split(line, comments=True), cwd=tmp_path)
                    assert done.returncode == 0, done.stderr
    if script:
        done = launch.python("-c", script, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        linked = page.parent / target
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_and_key_is_in_the_manual():
    api, keys = (
        (launch.ROOT / "docs" / name).read_text() for name in ("api.md", "problem-file.md")
    )
    for name in (
        *femdca.__all__,
        *FACTS,
        *FIELDS,
        *femdca.Iteration.__dataclass_fields__,
        *femdca.LevelRow.__dataclass_fields__,
        *femdca.SweepRow.__dataclass_fields__,
        *femdca.QuantityRow.__dataclass_fields__,
        *femdca.Label.__dataclass_fields__,
    ):
        assert name == "__version__" or re.search(rf"`{name}\b|^{name}\(", api, flags=re.M), name
    for key in (*problem_file._FILE_KEYS.values(), *femdca.Quantity.__dataclass_fields__):
        assert f"`{key}`" in keys


def _run(name, folder, *words, ranks=1):
    if name.endswith(".toml"):
        done = launch.cli("solve", DEMOS / name, *words, cwd=folder, ranks=ranks)
    elif ranks == 1:
        done = launch.here(DEMOS / name, cwd=folder)
    else:
        done = launch.python(DEMOS / name, cwd=folder, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_example_1_prints_the_papers_tables(tmp_path):
    rows = re.findall(
        r"([\d.]+) +\(([\d.]+)\) +(\d+) +\( *(\d+)\)", _run("paper_example1.py", tmp_path)
    )
    assert len(rows) == 43
    assert max(abs(float(ours) - float(printed)) for ours, printed, _, _ in rows) < 4.5e-4
    misses = sorted(abs(int(ours) - int(printed)) for _, _, ours, printed in rows)
    assert (misses.count(0), misses[40], misses[42]) == (18, 15, 44)
    assert (tmp_path / "results/example1/overview.png").exists()


def test_the_paper_ends_above_doing_nothing_in_six_rows(tmp_path):
    assert _run("paper_optima.py", tmp_path).count("worse than u = 0") == 6


def test_example_2_shows_exact_against_approximate_zeros(tmp_path):
    out = _run("paper_example2.py", tmp_path)
    zeros = re.findall(r"(PDA|DCA|DCA from PDA) +-[\d.]+ +\d+ +(\d+)", out)
    assert len(zeros) == 6
    assert all((int(count) == 192) == (method == "PDA") for method, count in zeros)


@pytest.mark.parametrize(
    ("name", "told"),
    [("paper_example3.py", "54.5%"), ("bang_bang.py", "66.3%"), ("lshape.py", "covers ")],
)
def test_script(tmp_path, name, told):
    out = _run(name, tmp_path, ranks=1 + (name == "lshape.py"))
    assert told in out
    assert out.count("Globally optimal") == 1


def test_the_pollution_data_is_what_its_script_makes(tmp_path):
    _run("pollution_data.py", tmp_path)
    made, kept = (femdca.read_field(folder / "pollution.csv") for folder in (tmp_path, DEMOS))
    points = femdca.read_mesh(launch.ROOT / "meshes/channel.msh").mesh.geometry.x.T
    stations = [
        np.loadtxt(f / "stations.csv", delimiter=",", skiprows=1) for f in (tmp_path, DEMOS)
    ]
    assert stations[0] == pytest.approx(stations[1], abs=2e-3)
    assert made(points) == pytest.approx(kept(points), abs=2e-3)


@pytest.mark.parametrize("name", ["heaters", "cooling", "pollution"])
def test_problem_file(tmp_path, name):
    _run(f"{name}.toml", tmp_path, "--out", ".", ranks=1 + (name == "heaters"))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "optimal"
    assert [
        note for note in summary["notes"] if name != "pollution" or "speckled" not in note
    ] == []
    assert 0.01 < summary["support_measure"] / summary["control_measure"] < 0.25
    if name == "pollution":
        control = femdca.load(tmp_path).control
        found = control.function_space.tabulate_dof_coordinates()[control.x.array > 0, :2]
        distances = [((found - source) ** 2).sum(axis=1) ** 0.5 for source in SOURCES]
        assert all(min(each) < 0.03 for each in distances)
        assert np.mean(np.min(distances, axis=0) < 0.2) > 0.95  # noise may light a stray node


@pytest.mark.parametrize(
    ("name", "count"), [("wells", 6), ("sources", 3), ("chip", 2), ("electrodes", 4)]
)
def test_design(tmp_path, name, count):
    _run(f"{name}.toml", tmp_path, "--no-plot", "--out", ".")
    result = femdca.load(tmp_path)
    assert (result.status, result.actuator_count) == ("optimal", count)
    assert (result.limit_violation or 0) < 1e-3
    if name == "sources":
        rows = sorted(result.actuators, key=lambda row: row.x)
        assert np.array([(row.x, row.y) for row in rows]) == pytest.approx(
            np.array(SOURCES), abs=0.06
        )
        assert [row.strength for row in rows] == pytest.approx([0.226] * 3, rel=0.03)


def test_the_spill_is_found_in_place_and_time(tmp_path):
    _run("spill_data.py", tmp_path)
    made, kept = (np.loadtxt(f / "spill.csv", delimiter=",", skiprows=1) for f in (tmp_path, DEMOS))
    assert made == pytest.approx(kept, abs=2e-4)
    _run("spill.toml", tmp_path, "--no-plot", "--out", ".")
    result = femdca.load(tmp_path)
    (spill,), is_during = result.actuators, (result.times[1:] > 1.01) & (result.times[1:] < 1.61)
    assert result.status == "optimal"
    assert (spill.x, spill.y, spill.strength) == pytest.approx((0.6, 0.7, 0.3), abs=0.02)
    assert result.schedule[:, 0] == pytest.approx(0.5 * is_during, abs=0.16)


def test_the_mould_follows_its_ramp_under_the_ceiling(tmp_path):
    holes = [[x, y] for x in (0.05, 0.12, 0.17) for y in (0.01, 0.05, 0.09)]
    fewer = "--set", "time.steps=9", f"actuators.candidates={holes}", "--no-plot", "--out", "."
    _run("mould.toml", tmp_path, *fewer)
    result = femdca.load(tmp_path)
    assert (result.status, result.actuator_count) == ("optimal", 4)
    assert result.state_max == pytest.approx(105, abs=1e-3)
    assert result.rms_error < 4
    assert (result.schedule[-1] < result.schedule[3] / 2).all()


def test_a_skimmer_goes_to_each_side_of_the_island(tmp_path):
    _run("plume.toml", tmp_path, "--no-plot", "--out", ".")
    result = femdca.load(tmp_path)
    assert (result.status, "SUPG" in result.notes[0]) == ("optimal", True)
    assert sorted(row.y > 0.5 for row in result.actuators) == [False, True]
    assert result.control_total == pytest.approx(-10 * np.pi * 0.02, rel=0.15)


def test_the_radiating_plate_is_held_near_its_temperature(tmp_path):
    places = [[x, y] for x in (0.05, 0.12, 0.17) for y in (0.01, 0.05, 0.09)]
    fewer = "--set", f"actuators.candidates={places}", "--no-plot", "--out", "."
    _run("radiator.toml", tmp_path, *fewer, ranks=2)
    result = femdca.load(tmp_path)
    radiated = integral(2 * 0.8 * 5.67e-8 * (result.state**4 - 293**4) * ufl.dx)
    assert (result.status, result.actuator_count) == ("stationary", 4)
    assert result.control_total == pytest.approx(radiated, rel=1e-6)
    assert result.rms_error < 35


SOURCES = [(0.5, 0.25), (1.5, 0.75), (2.1, 0.35)]


def test_no_demo_is_left_out():
    tests = (
        Path(__file__).read_text() + (launch.ROOT / "tests/studies/test_accuracy.py").read_text()
    )
    gallery = (launch.ROOT / "docs/gallery.md").read_text()
    for name, file in examples.demos().items():
        assert f'"{name}"' in tests or f'{file}"' in tests
        assert f"(../demos/{file})" in gallery and f"(gallery/{name}.png)" in gallery


@pytest.mark.parametrize("name", examples.demos())
def test_init_writes_a_demo_with_all_that_it_reads(tmp_path, name, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "--example", name]) == 0
    assert main(["init", "--example", name]) == 2
    file = tmp_path / examples.demos()[name]
    if file.suffix == ".toml":
        source = problem_file.ProblemFile.read(file, ["mesh.refine=0"], MPI.COMM_WORLD)
        assert source.problem().mesh.topology.dim > 1
    else:
        read = {"lshape": ["lshape.msh"]}.get(name, [])
        read += ["paper.py", "paper_tables.csv"] * (name in ("paper_example1", "paper_optima"))
        assert {path.name for path in tmp_path.iterdir()} == {file.name, *read}
        assert "../" not in file.read_text()


def test_init_overwrites_no_mesh(tmp_path):
    (tmp_path / "plate.msh").write_text("mine")
    assert main(["init", "--example", "heaters", str(tmp_path)]) == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("plate.msh", "mine")]
