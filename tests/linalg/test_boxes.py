"""Coarser levels on meshes that are no lattice: they change the work, and never the answer."""

import launch
import numpy as np
import pytest
from petsc4py import PETSc
from problems import box, improvement, named

import femdca
from femdca._problem.problem import parts_of

LEVELS = """
import json, sys
from mpi4py import MPI
import numpy as np
import femdca
from femdca._linalg.boxes import boxes_over
from femdca._linalg.matrix import Matrix

comm = MPI.COMM_WORLD
mesh = femdca.read_mesh(sys.argv[1]).mesh
x = mesh.geometry.x[: mesh.geometry.index_map().size_local]
dim, free = mesh.geometry.dim, np.ones(len(x), dtype=bool)
volume = np.prod(np.ptp(np.concatenate(comm.allgather(x)), axis=0)[:dim]) / comm.allreduce(len(x))
sizes, errors = [], []
for mat in boxes_over(comm, x, free * volume, dim).prolongations(x, free):
    ones = Matrix(mat) @ np.ones(mat.getLocalSize()[1])
    sizes.append(mat.getSize()[1])
    errors.append(comm.allreduce(np.abs(ones - 1).max(initial=0), MPI.MAX))
if comm.rank == 0:
    print(json.dumps([sizes, max(errors)]))
"""


@pytest.mark.parametrize("name", ["aquifer", "bracket"])
def test_levels_hold_the_constants_and_do_not_depend_on_the_ranks(name):
    path = launch.ROOT / f"meshes/{name}.msh"
    (sizes, error), (parallel, other) = (launch.script(LEVELS, path, ranks=n) for n in (1, 3))
    assert sizes == parallel
    assert max(error, other) < 1e-8
    assert sizes[-1] <= 300


@pytest.mark.parametrize(
    ("name", "refine", "changes"),
    [
        ("lshape", 3, {}),
        ("aquifer", 3, {"target": "sin(x/200)", "alpha": 1e10, "lower": None, "upper": None}),
        ("bracket", 1, {"target": "sin(90*x)", "alpha": 1e-8, "lower": None, "upper": None}),
    ],
)
def test_multigrid_on_boxes_gives_the_direct_solvers_optimum(name, refine, changes):
    mesh = femdca.read_mesh(launch.ROOT / f"meshes/{name}.msh", refine=refine)
    equation = femdca.Equation(boundary={"x < 1e-9": {"dirichlet": 0}})
    problems = [
        named("stadler-l1", mesh, equation=equation, petsc_options=options, **changes)
        for options in (None, {"pc_type": "cholesky"})
    ]
    beta = femdca.beta_max(problems[1]) / 20
    assert parts_of(problems[0]).discretization.solver.description == "cg + mg"
    iterative, direct = (femdca.solve(problem.replace(beta=beta)) for problem in problems)
    assert iterative.status == direct.status == "optimal"
    assert improvement(iterative) == pytest.approx(improvement(direct), rel=1e-5)
    assert iterative.lower_bound <= direct.cost


def test_another_solver_takes_over_where_boxes_do_not_suit_the_cells():
    mesh = box(210)
    x, y = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, 1] = 3e-3 * y + 0.5 * x**2
    equation = femdca.Equation(boundary={"left": {"dirichlet": 0}})
    problems = [
        named("waves", mesh, equation=equation, petsc_options=options)
        for options in (None, {"pc_type": "cholesky"})
    ]
    assert femdca.solve(problems[0].replace(beta=0), method="pda", max_iterations=9).gap < 1
    assert parts_of(problems[0]).discretization.solver.is_direct
    assert np.isclose(*map(femdca.beta_max, problems), rtol=1e-6)


def test_hypre_is_the_algebraic_multigrid_where_petsc_has_it():
    equation = femdca.Equation(diffusion=[[1, 0, 0], [0, 0.1, 0], [0, 0, 1]])
    problems = [
        named("waves", box(29, 3), equation=equation, petsc_options=options)
        for options in (None, {"pc_gamg_threshold": 0.02})
    ]
    expected = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
    solvers = [parts_of(problem).discretization.solver for problem in problems]
    assert [solver.description for solver in solvers] == [f"cg + {expected}", "cg + gamg"]
    assert np.isclose(*map(femdca.beta_max, problems), rtol=1e-6)
