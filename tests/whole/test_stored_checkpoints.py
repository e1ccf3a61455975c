"""Checkpoints that a release wrote resume, on any number of ranks."""

import shutil

import launch
import pytest
from problems import DATA

# The files were written on two ranks, by runs that ended at that stage.
RESUME = """
import json, sys
from mpi4py import MPI
import femdca
from problems import named

equation = femdca.Equation(source=1, boundary={"left": {"dirichlet": 0.1}}, degree=2)
more = {"upper": 40, "lower": -40, "control_region": "x > 0.2", "observation_region": "y < 0.8"}
problem = named("waves", 7, equation=equation, control_space="DG0", beta=0.1, **more)
seen = []
resumed = femdca.solve(problem, checkpoint=sys.argv[1], resume=True, progress=seen.append)
if MPI.COMM_WORLD.rank == 0:
    kept = [row.stage for row in resumed.history[: -len(seen)]]
whole = femdca.solve(problem)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([kept, resumed.status, whole.status, resumed.cost, whole.cost]))
"""


@pytest.mark.parametrize(
    ("stage", "ranks"), [("relaxation", 1), ("relaxation", 3), ("rounding", 2)]
)
def test_a_checkpoint_of_format_1_resumes(tmp_path, stage, ranks):
    file = shutil.copy(DATA / f"format-1/checkpoint-{stage}.bin", tmp_path)
    kept, status, whole_status, cost, whole_cost = launch.script(RESUME, file, ranks=ranks)
    assert (kept[-1], len(kept) > 2) == (stage, True)
    assert status == whole_status != "not_converged"
    assert cost == pytest.approx(whole_cost, rel=1e-7)
