"""Interrupted and killed runs go on to the answer that they would have reached."""

import json
import os
import signal

from mpi4py import MPI

import launch
import numpy as np
import pytest
from problems import WAVES_TOML, named

import femdca

RUNS = {
    "auto": ("stadler", {}, {}),
    "dca": ("waves", {}, {"method": "dca", "tolerance": 1e-3}),
    "pda": ("waves", {}, {"method": "pda", "tolerance": 3e-2}),
    "gradient": ("waves", {"gradient": 1e-5}, {"tolerance": 1e-3}),
    "support": ("waves", {"beta": None, "support": 0.25}, {}),
}


class KilledError(Exception):
    pass


@pytest.mark.parametrize("run", RUNS)
def test_a_run_that_dies_after_any_iteration_resumes(tmp_path, run):
    name, changes, options = RUNS[run]
    problem, rows = named(name, 20, **changes), []
    whole = femdca.solve(problem, progress=rows.append, **options)
    for last in np.unique(np.linspace(1, len(rows), 12).astype(int)):
        file, seen = tmp_path / f"{last}.bin", []

        def die(row, seen=seen, last=last):
            seen.append(row)
            if len(seen) == last:
                raise KilledError

        with pytest.raises(femdca.FemdcaError, match="Killed"):
            femdca.solve(problem, progress=die, checkpoint=file, checkpoint_interval=0, **options)
        resumed = femdca.solve(problem, checkpoint=file, resume=True, **options)
        assert resumed.status == whole.status
        assert resumed.cost == pytest.approx(whole.cost, rel=1e-9)
        assert np.array_equal(resumed.control.x.array == 0, whole.control.x.array == 0)
        if run != "support":
            assert resumed.history[:last] == tuple(seen)
            assert len(resumed.history) <= len(whole.history) + 1


@pytest.mark.parametrize(
    ("changes", "options", "told"),
    [
        ({"beta": 0.02}, {}, "beta was 0.01 and is now 0.02"),
        ({}, {"gamma": 10}, "gamma"),
        ({}, {"method": "auto"}, "method"),
        ({"target": "10.001*x*sin(5*x)*cos(7*y)"}, {}, "target"),
        ({"upper": "4 + x/100"}, {}, "bounds"),
        ({"equation": femdca.Equation(reaction=1)}, {}, "equation"),
        ({"cells": 9}, {}, "mesh"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(tmp_path, changes, options, told):
    file = tmp_path / "run.bin"
    femdca.solve(named("waves", 8), method="dca", max_iterations=1, checkpoint=file)
    before, other = file.read_bytes(), named("waves", **{"cells": 8} | changes)
    with pytest.raises(femdca.InputError, match=f"another problem.*{told}"):
        femdca.solve(other, checkpoint=file, resume=True, **{"method": "dca"} | options)
    assert file.read_bytes() == before


def test_a_cut_checkpoint_is_refused(tmp_path):
    file, problem = tmp_path / "run.bin", named("waves", 8)
    femdca.solve(problem, max_iterations=1, checkpoint=file)
    file.write_bytes(file.read_bytes()[:-50])
    with pytest.raises(femdca.InputError, match="damaged"):
        femdca.solve(problem, checkpoint=file, resume=True)


@pytest.mark.parametrize("method", ["auto", "dca"])
def test_a_run_stopped_at_once_returns_an_admissible_certified_iterate(method):
    problem = named("stadler-alpha0", 24)
    result = femdca.solve(problem, method=method, stop=lambda: True)
    assert result.status == "not_converged"
    assert "interrupted" in result.message
    assert result.lower_bound <= femdca.solve(problem).cost <= result.cost <= result.cost_at_zero
    assert femdca.certify(problem, result).cost == pytest.approx(result.cost)


def _summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("sign", "before", "after"),
    [(signal.SIGKILL, 1, 3), (signal.SIGTERM, 2, 1), (signal.SIGINT, 1, 2)],
    ids=str,
)
def test_signals(tmp_path, sign, before, after):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    solve = ["solve", "p.toml", "--no-plot", "--set", "solver.method=pda", "mesh.cells=70"]
    solve += ["solver.tolerance=1e-6", "solver.max_iterations=5000"]
    assert launch.cli(*solve, "--out", "whole", cwd=tmp_path).returncode == 0

    process = launch.start(
        "-m", "femdca", *solve, "--checkpoint-interval", 0, ranks=before, cwd=tmp_path
    )
    for _ in range(3):
        assert "pda" in process.stdout.readline()
    os.kill(process.pid, sign)
    ended, folder = launch.finish(process), tmp_path / "p-result"
    # Open MPI kills its ranks soon after, so only the checkpoint is sure to be left.
    if sign != signal.SIGKILL and (before == 1 or MPI.get_vendor()[0] != "Open MPI"):
        assert ended.returncode == 3, ended.stderr
        assert _summary(folder)["status"] == "not_converged"
        assert "interrupted" in ended.stdout
    assert launch.cli(*solve, "cost.alpha=1", "--resume", cwd=tmp_path).returncode == 2

    resumed = launch.cli(*solve, "--resume", ranks=after, cwd=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert int(resumed.stdout.split()[0]) > 3
    assert _summary(folder)["cost"] == pytest.approx(_summary(tmp_path / "whole")["cost"], rel=1e-9)
    assert not (folder / "checkpoint.bin").exists()


def test_a_search_that_is_stopped_at_once_leaves_the_checkpoint_as_it_was(tmp_path):
    problem, path = named("stadler", 24, beta=None, support=0.2), tmp_path / "checkpoint.bin"
    rows = []
    femdca.solve(problem, checkpoint=path, progress=rows.append, stop=lambda: len(rows) >= 1)
    before = path.read_bytes()
    femdca.solve(problem, checkpoint=path, resume=True, stop=lambda: True)
    assert path.read_bytes() == before
