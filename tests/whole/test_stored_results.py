"""What 0.2.0 stored for each kind of problem opens whole, and resumes."""

import csv
import json
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from problems import DATA

import femdca
from femdca._cli.main import main
from femdca._results.result import functions

RELEASES = DATA / "releases"
STORED = sorted((RELEASES / "0.2.0").iterdir())
TABLES = {
    "history": "history.csv",
    "actuators": "actuators.csv",
    "sensors": "sensor-errors.csv",
    "levels": "mesh-levels.csv",
}


def _rows(file):
    return list(csv.DictReader(file.read_text().splitlines())) if file.exists() else []


def _assert_holds(file, fields):
    grid = pyvista.read(file)
    arrays = {**grid.point_data, **grid.cell_data}
    for name in fields.keys() & arrays.keys():
        assert np.unique(fields[name].x.array) == pytest.approx(
            np.unique(arrays[name]), nan_ok=True
        )
    return arrays.keys() - fields.keys() - {"support"}  # which follows from the control


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_a_stored_result_opens_whole(folder):
    result = femdca.load(folder, comm=MPI.COMM_SELF)
    summary = json.loads((folder / "summary.json").read_text())
    for name in summary.keys() - {"format", "writer", "solution", "series", "tables"}:
        value = getattr(result, name)
        assert summary[name] == (list(value) if isinstance(value, tuple) else value), name
    for name, file in TABLES.items():
        for row, stored in zip(getattr(result, name), _rows(folder / file), strict=True):
            cells = {key: "" if (v := getattr(row, key)) is None else str(v) for key in stored}
            assert cells == stored
    assert not _assert_holds(folder / "solution.vtu", functions(result))
    for step, file in enumerate(sorted(folder.glob("series/*.vtu"))):
        assert not _assert_holds(file, vars(result.at(result.times[step])))
    if rows := _rows(folder / "schedule.csv"):
        strengths = [[float(cell) for cell in row.values()][2:] for row in rows]
        assert result.schedule.tolist() == strengths


@pytest.mark.parametrize(
    "folder", [f for f in STORED if (f / "checkpoint.bin").exists()], ids=lambda folder: folder.name
)
def test_a_stored_checkpoint_resumes(folder, tmp_path):
    shutil.copy(folder / "checkpoint.bin", tmp_path)
    problem = RELEASES / f"{folder.name}.toml"
    assert main(["solve", str(problem), "--no-plot", "--resume", "--out", str(tmp_path)]) == 0
    resumed, whole = femdca.load(tmp_path), femdca.load(folder)
    header = json.loads((folder / "checkpoint.bin").read_bytes().splitlines()[1])
    # Only rows that were taken over can have the very same seconds.
    table = "levels" if "levels" in header else "history"
    kept = [row["seconds"] for row in header[table]]
    assert [row.seconds for row in getattr(resumed, table)[: len(kept)]] == kept
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-5)
