"""Briefs have the same answers on any number of ranks, also where one owns no control."""

import launch
import pytest

BRIEFS = """
import json, sys
from mpi4py import MPI
import femdca, plate
from problems import heaters, on_plate, room

cases = {"Mild": {}, "Frost": {"parameters": {"air": -2}}, "Gale": {"parameters": {"film": 9}}}
corner = {"actuators": None, "lower": 0, "control_region": "x > 0.7 and y < 0.3"}
near = {"Near": {"over": [[0.9, 0.1]], "at_least": 0.5}, "Hot": {"take": "max"}}
flows = {"Out": {"of": "flux", "over": "left", "take": "integral"}, "Tenth": {"take": "10%"}}
problems = {
    "cases": room(cases=cases, actuators=heaters(upper=30)),
    "corner": room(quantities=near, minimize="Hot", upper=900, **corner),
    "conflict": room(upper=1, **corner),
    "in time": room(4, cases=cases, actuators=heaters(upper=30), time=femdca.Time(end=3, steps=2)),
    **{str(seed): on_plate(plate.drawn(seed, plate.KINDS[seed])) for seed in (3, 11, 24, 29, 33)},
}
found = {}
for name, problem in problems.items():
    result = femdca.solve(problem)
    found[name] = result.status, [result.cost] * (result.status == "optimal")
    if name == "in time":
        result.save(sys.argv[1])
        found["stored"] = "", [femdca.evaluate(problem, sys.argv[1]).cost]
given = femdca.evaluate(room(quantities=near | flows), [[0.1, 0.05, 2.0]])
found["given"] = given.status, [row.value for row in given.quantities]
matrix = femdca.response(room(quantities=near, cases=cases)).matrix
found["response"] = "", matrix[::9].ravel().tolist()
try:
    room(quantities={"Far": {"over": [[2, 0]]}})
except femdca.InputError as error:
    found["outside"] = str(error), [MPI.COMM_WORLD.allreduce(1) / MPI.COMM_WORLD.size]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_ranks_agree(tmp_path):
    serial, parallel = (launch.script(BRIEFS, tmp_path, ranks=ranks) for ranks in (1, 3))
    assert (serial["corner"][0], serial["conflict"][0]) == ("optimal", "infeasible")
    for name, (status, numbers) in serial.items():
        assert parallel[name] == [status, pytest.approx(numbers, rel=2e-4, abs=1e-7)], name
