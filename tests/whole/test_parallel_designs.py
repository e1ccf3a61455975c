"""Designs and their tables are the same on any number of ranks, also where one owns nothing."""

import launch
import pytest

DESIGNS = """
import json
from dataclasses import astuple
from mpi4py import MPI
import femdca
from femdca import Actuators, Equation, Limits
from problems import box, named

found, corner = {}, "x < 0.3 and y < 0.3"
cooled = Equation(source=9, boundary={"right": {"dirichlet": 0}})
for name, problem in {
    "patches": named("waves", 30),
    "cells": named("waves", 24, control_space="DG0"),
    "limits": named("waves", 12, p=1, limits=Limits(upper=0.005, region=corner), total=[-9, -0.4]),
    "insulated": named("waves", 12, p=1, equation=Equation(boundary={}), control_region="boundary"),
    "infeasible": named("waves", 8, equation=cooled, limits=Limits(upper=1), control_region=corner),
    "discs": femdca.Problem(
        box(10), target=3, equation=cooled, control_region=corner, limits=Limits(upper=3.5),
        actuators=Actuators(count=2, radius=0.1, upper=0, spacing=0.15),
    ),
    "projected": femdca.Problem(
        box(44), target="exp(-30*((x-0.3)^2 + (y-0.6)^2))", actuators=Actuators(count=1, lower=0)
    ),
    "two candidates": femdca.Problem(
        box(3, 3), sensors=[[0.1, 0.1, 0.2, 1], [0.5, 0.5, 0.5, 2]],
        actuators=Actuators(count=1, candidates=[[0.4, 0.5, 0.6], [0.9, 0.8, 0.9]]),
    ),
}.items():
    result = femdca.solve(problem)
    numbers = [number for row in result.actuators for number in astuple(row)[:4]]
    numbers += [result.cost, result.max_error, result.limit_violation or 0]
    found[name] = result.status, numbers
try:
    femdca.Problem(box(4), sensors=[[2, 0, 1]], alpha=1, beta=1)
except femdca.InputError as error:
    found["outside"] = str(error), MPI.COMM_WORLD.allreduce(1) == MPI.COMM_WORLD.size
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_ranks_agree():
    serial, parallel = (launch.script(DESIGNS, ranks=ranks) for ranks in (1, 3))
    assert parallel.pop("outside") == serial.pop("outside")
    for name, (status, numbers) in serial.items():
        assert parallel[name] == [status, pytest.approx(numbers, rel=2e-4, abs=1e-6)], name
    assert [serial[name][0] for name in ("discs", "projected", "infeasible")] == [
        "optimal",
        "optimal",
        "infeasible",
    ]


SEARCH = """
import json
from mpi4py import MPI
import femdca
from solvers.test_branching import case
from solvers.test_effort import plate

problems = plate(0, support=0.1), plate(0, rms_error=1), case(0)[0], case(1)[0]
results = [femdca.solve(problem) for problem in problems]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([[r.status, r.zero_count, r.beta, r.cost] for r in results]))
"""


def test_a_search_repeats_and_branching_needs_no_nodes_on_a_rank():
    first, second, serial = (launch.script(SEARCH, ranks=ranks) for ranks in (3, 3, 1))
    for ours, theirs in zip(first + first[2:], second + serial[2:], strict=True):
        assert ours[0] == theirs[0] != "not_converged"
        assert ours[1:] == pytest.approx(theirs[1:], rel=1e-7)
