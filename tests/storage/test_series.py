"""Results and checkpoints in time."""

import json
import logging
import shutil

import launch
import numpy as np
import pytest
import pyvista
from PIL import Image
from problems import DATA, by_position, heated, named
from rod import Rod

import femdca
from femdca._model import steps

CASES = {
    "field": {},
    "cells": {"control_space": "DG0", "timing": "free", "degree": 2},
    "initial": {"timing": "initial"},
    "limited": {"limits": femdca.Limits(upper="0.2 + t"), "p": 1},
}


@pytest.mark.parametrize("name", CASES)
def test_a_saved_result_loads_whole_and_plays(tmp_path, name):
    result = femdca.solve(heated(**CASES[name]), gap=1e-2)
    result.save(tmp_path)
    loaded, reader = femdca.load(tmp_path), pyvista.get_reader(tmp_path / "solution.pvd")
    assert (loaded.cost, loaded.actuators) == (result.cost, result.actuators)
    assert loaded.sensors == result.sensors
    assert loaded.schedule.tolist() == result.schedule.tolist()
    assert reader.time_values == loaded.times.tolist() == result.times.tolist()
    for t in (0, 0.3, 1):
        for field, function in vars(result.at(t)).items():
            if field != "t" and function is not None:
                found = by_position(getattr(loaded.at(t), field))
                assert found == pytest.approx(by_position(function), abs=1e-12, nan_ok=True)
    reader.set_active_time_value(0.5)
    assert reader.read()[0]["state"].max() == pytest.approx(result.at(0.5).state.x.array.max())
    table = np.loadtxt(tmp_path / "schedule.csv", delimiter=",", skiprows=1, ndmin=2)
    lengths = np.ones(1) if name == "initial" else table[:, 1] - table[:, 0]
    assert lengths @ table[:, 2:] == pytest.approx([row.strength for row in result.actuators])


def test_a_new_result_leaves_no_old_frames_and_spares_the_users_files(tmp_path):
    femdca.solve(Rod(steps=5).problem()).save(tmp_path)
    femdca.solve(Rod(steps=2).problem()).save(tmp_path)
    assert len(list(tmp_path.glob("series/*"))) == 3
    steady = femdca.solve(named("waves", 3))
    steady.save(tmp_path)
    assert not {"series", "solution.pvd", "schedule.csv"} & {p.name for p in tmp_path.iterdir()}
    assert json.loads((tmp_path / "summary.json").read_text())["format"] == 1
    (tmp_path / "schedule.csv").write_text("mine")
    steady.save(tmp_path)
    with pytest.raises(femdca.OutputError, match="never overwritten"):
        femdca.solve(Rod().problem()).save(tmp_path)
    assert ((tmp_path / "schedule.csv").read_text(), femdca.load(tmp_path).times) == ("mine", None)


@pytest.mark.parametrize("name", ["series/00001.vtu", "schedule.csv", "solution.pvd"])
def test_a_damaged_series_is_said_to_be_so(tmp_path, name):
    femdca.solve(Rod().problem()).save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:60])
    with pytest.raises(femdca.InputError, match="damaged"):
        femdca.load(tmp_path)


def test_the_sample_of_format_2_opens():
    stored, now = femdca.load(DATA / "format-2"), femdca.solve(heated(cells=3))
    assert stored.cost == pytest.approx(now.cost, rel=1e-4)
    assert stored.schedule.sum(axis=1) == pytest.approx(now.schedule.sum(axis=1), rel=0.05)
    assert by_position(stored.at(0.6).state) == pytest.approx(
        by_position(now.at(0.6).state), abs=0.01
    )
    assert [row.t for row in stored.sensors] == [0.3, 0.9]


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    file, seen = shutil.copy(DATA / "format-2/checkpoint.bin", tmp_path), []
    problem = heated(cells=3, **CASES["limited"])
    resumed = femdca.solve(problem, checkpoint=file, resume=True, progress=seen.append)
    assert seen[0].iteration == 6
    assert resumed.cost == pytest.approx(femdca.solve(problem).cost, rel=1e-4)
    with pytest.raises(femdca.InputError, match="steps was 4 and is now 5"):
        femdca.solve(heated(cells=3, steps=5), checkpoint=file, resume=True)


def test_a_long_walk_reports_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(steps, "_QUIET_SECONDS", -1)
    with caplog.at_level(logging.INFO, "femdca"):
        femdca.solve(Rod().problem())
    assert "adjoint: step 2 of 3" in caplog.text


def test_the_schedule_and_the_animation_are_drawn(tmp_path):
    femdca.solve(heated(cells=3, steps=1)).save(tmp_path)
    done = launch.cli("plot", tmp_path, "--kind", "schedule", "animation")
    assert (done.returncode, done.stderr) == (0, "")
    assert Image.open(tmp_path / "animation.gif").n_frames == 2
    assert np.asarray(Image.open(tmp_path / "schedule.png")).std() > 10
    on_a_line = femdca.solve(Rod().problem())
    on_a_line.plot(tmp_path / "line.gif", kind="animation")
    on_a_line.plot(tmp_path / "line.png", kind="schedule")
    assert Image.open(tmp_path / "line.gif").n_frames == 4
    with pytest.raises(femdca.InputError, match=r"\.gif"):
        on_a_line.plot(tmp_path / "line.png", kind="animation")
    on_a_line.save(tmp_path)
    assert not (tmp_path / "animation.gif").exists()
