"""Problems in time give the same on any number of ranks, and resume on another."""

import launch
import pytest

RUN = """
import json, sys
from mpi4py import MPI
import femdca
from femdca import Actuators, Limits
from problems import box, heated

corner, ceiling = "x < 0.3 and y < 0.3", Limits(upper="0.2 + 0.2 * t")
pair = Actuators(count=2, candidates=[[0.2, 0.4], [0.7, 0.45]], lower=0)
cases = {
    "corner": dict(control_region=corner, p=1, upper="5 * t"),
    "initial": dict(timing="initial", control_space="DG0", p=1),
    "limited": dict(limits=ceiling, total=[-1, 0.1], p=1, timing="free"),
    "pair": dict(actuators=pair, limits=ceiling, beta=0),
    "anywhere": dict(actuators=Actuators(count=1, upper=1), target=None, beta=0),
    "constant": dict(actuators=pair, timing="constant", beta=0),
}
for _ in range(20):  # a rank has one end of it
    femdca.Problem(box(30, 1), target=1, alpha=1, beta=1)
folder, stage, found = sys.argv[1], sys.argv[2], {}
for name, changes in cases.items():
    problem, seen = heated(**changes), []
    options = dict(checkpoint=f"{folder}/{name}.bin", checkpoint_interval=0, progress=seen.append)
    if stage == "first":
        whole = femdca.solve(problem)
        whole.save(f"{folder}/{name}")
        femdca.solve(problem, stop=lambda: len(seen) >= (1 if name == "constant" else 2), **options)
    else:
        whole = femdca.solve(problem, resume=True, **options)
    stored = femdca.load(f"{folder}/{name}")
    state = MPI.COMM_WORLD.allreduce(stored.at(0.6).state.x.array.max(), MPI.MAX)
    totals = whole.schedule.sum(axis=1).tolist()
    found[name] = whole.status, len(whole.history) - len(seen), whole.cost, state, totals
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.parametrize("ranks", [(1, 3), (2, 1)])
def test_a_run_goes_on_with_other_ranks_to_the_same_answer(tmp_path, ranks):
    first, second = (
        launch.script(RUN, tmp_path, stage, ranks=number)
        for stage, number in zip(("first", "second"), ranks, strict=True)
    )
    for name, (status, kept, cost, state, totals) in second.items():
        assert status == first[name][0] == "optimal", name
        assert kept > 0, name
        assert cost == pytest.approx(first[name][2], rel=1e-4), name
        assert state == pytest.approx(first[name][3], rel=1e-12), name
        assert totals == pytest.approx(first[name][4], abs=5e-3), name
