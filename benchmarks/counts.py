"""Counts the work and the messages of one solve, as JSON: `counts.py PROBLEM.toml`."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

import femdca
from femdca._cli.problem_file import ProblemFile
from femdca._problem.problem import parts_of

world, own_collectives = MPI.COMM_WORLD, 0


def tally(_frame, event, callee):
    """PETSc's log does not see the reductions that femdca makes itself."""
    global own_collectives
    if event == "call" and _frame.f_code.co_name in ("_reduce", "collective", "seconds"):
        own_collectives += "femdca" in _frame.f_code.co_filename


PETSc.Log.begin()
problem = ProblemFile.read(Path(sys.argv[1]), [], world).problem()
solver, event = parts_of(problem).discretization.solver, PETSc.Log.Event("solve")
sys.setprofile(tally)
with event:
    result = femdca.solve(problem)
sys.setprofile(None)
log = event.getPerfInfo()
counts = {
    "newton": result.newton_iterations,
    "solves": result.pde_solves,
    "cycles": solver.iterations,
    "reductions": int(log["numReductions"]) + own_collectives,
    "messages": int(world.allreduce(log["numMessages"], MPI.MAX)),
    "bytes": int(world.allreduce(log["messageLength"], MPI.MAX)),
    "gap": result.gap,
}
if world.rank == 0:
    print(json.dumps(counts))
