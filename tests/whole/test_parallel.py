"""One, two and three ranks agree, and an error on one rank reaches all."""

from functools import cache

import launch
import pytest

SOLVES = """
import hashlib, json, sys
from mpi4py import MPI
import numpy as np
import femdca
from femdca._mesh.unit_box import unit_box
from launch import ROOT
from femdca._problem.problem import parts_of
from problems import box, by_position, named

comm, found = MPI.COMM_WORLD, {}

def note(name, problem, **options):
    result = femdca.solve(problem, **options)
    support = hashlib.sha256(by_position(result.control) != 0).hexdigest()
    found[name] = [result.status, result.cost, result.cost_at_zero, result.gap, support]
    return result

note("dca", named("ridges", 30), method="dca", start=1)
note("dca with alpha 0", named("bang-bang", 20), method="dca")
note("pda", named("waves", 16), method="pda", tolerance=1e-4)
coarse = note("auto", named("waves", 40, upper="where(y < 0.5, 2, 4)"))
note("auto, exchanged", named("stadler-alpha0", 24))
note("auto, from a result", named("waves", 50), start=coarse)
note("gradient", named("waves", 16, gradient=1e-4))
note("support", named("waves", 30, beta=None, support=0.2))
note("1D", named("waves", box(50, 1), target="sin(9*x)", beta=1e-3))
note("fewer cells than ranks", named("waves", box(2, 1), target=9, beta=1e-3))

corner = "x < 0.15 and y < 0.15"
walls = femdca.Equation(
    convection=[2, 1],
    diffusion={corner: 2, "default": lambda x: 1 + x[0]},
    boundary={"right": {"dirichlet": "y"}, "x < 0.15": {"robin": 1, "ambient": "y"}},
    degree=2,
)
for name, control, observed, space in [
    ("corner control", corner, None, "P1"),
    ("corner control, DG0", corner, "y > 0.8", "DG0"),
    ("corner boundary control", {"boundary": corner}, {"boundary": corner}, "P1"),
]:
    problem = named(
        "waves", 20, target=2, alpha=1e-3, beta=1e-4, equation=walls,
        control_region=control, observation_region=observed, control_space=space,
    )
    note(name, problem.replace(beta=femdca.beta_max(problem) / 2))
    nodes = parts_of(problem).discretization.model.nodes
    found[name + ", least nodes"] = comm.allreduce(len(nodes.weights), min)

plate = femdca.read_mesh(ROOT / "meshes/plate.msh")
walls = femdca.Equation(
    diffusion={"Aluminium": 200, "Steel": 45}, boundary={"Holes": {"robin": 600, "ambient": 20}}
)
cost = {"target": 60, "alpha": 1e-9, "beta": 1}
note("file", femdca.Problem(plate, **cost, equation=walls, control_region="Steel"))

note("large, 2D", named("stadler", unit_box(comm, 2, 230)))
note("large, 3D", named("waves", unit_box(comm, 3, 22), target="9*x*sin(5*x)*cos(7*y)*sin(pi*z)"))
note("large, mixed", named("stadler-stiff", 64), gap=1e-4)
if comm.rank == 0:
    print(json.dumps(found))
"""


@cache
def _solved(ranks):
    return launch.script(SOLVES, ranks=ranks)


def test_ranks_agree():
    for ranks in (2, 3):
        for name, serial in _solved(1).items():
            parallel = _solved(ranks)[name]
            if name.endswith("least nodes"):
                assert serial > parallel == 0, name
                continue
            status, cost, at_zero, gap, support = serial
            assert status == parallel[0] != "not_converged", name
            assert cost < at_zero, name
            if name.startswith("large"):
                assert abs(parallel[1] - cost) <= max(gap, parallel[3]) * 1.001 * (
                    at_zero - cost
                ), name
            else:
                assert parallel[1] == pytest.approx(cost, rel=1e-9), name
                assert parallel[4] == support, name


ERRORS = """
import json
from mpi4py import MPI
import numpy as np
import femdca
from femdca._parallel import RootLed
from problems import named

comm, told = MPI.COMM_WORLD, []

def on_the_last_rank(x):
    if comm.rank == comm.size - 1:
        raise ZeroDivisionError("only here")
    return x[0]

def attempt(work):
    try:
        work()
    except femdca.FemdcaError as error:
        told.append([type(error).__name__, str(error)])

attempt(lambda: named("waves", 9, target=on_the_last_rank))
attempt(lambda: named("waves", 9, control_region=on_the_last_rank))
attempt(lambda: named("waves", 9, target="log(x + y - 0.1)"))
attempt(lambda: named("waves", 9, upper="x + y - 0.1"))
attempt(lambda: named("waves", 9, equation=femdca.Equation(diffusion="x + y - 0.1")))
attempt(lambda: named("waves", 9, equation=femdca.Equation(boundary={}, source=9)))
attempt(lambda: femdca.solve(named("waves", 9), progress=lambda row: 1 / 0))
attempt(lambda: femdca.solve(named("waves", 9)).save(femdca.__file__))
attempt(lambda: femdca.load("nowhere"))

def refused(question=None):
    raise femdca.InputError("refused")

alone, together = RootLed(comm, comm.allreduce), RootLed(comm, refused)
attempt(lambda: alone.run(lambda: refused(alone.ask(1))))
attempt(lambda: together.run(lambda: together.ask(1)))
stopped = femdca.solve(named("stadler", 20), stop=lambda: comm.rank == 1)
told.append([stopped.status, stopped.message])
everyone = comm.gather(told)
if comm.rank == 0:
    print(json.dumps(everyone))
"""


def test_an_error_on_one_rank_is_raised_on_all():
    first, *others = launch.script(ERRORS, ranks=3)
    assert others == [first, first]
    kinds = ["InputError"] * 6 + ["FemdcaError", "OutputError"]
    kinds += ["InputError"] * 3 + ["not_converged"]
    assert [kind for kind, _ in first] == kinds
    assert "only here" in first[0][1]


def test_the_meshs_own_communicator_is_used():
    source = """
    import json
    from mpi4py import MPI
    from dolfinx.mesh import create_unit_square
    import femdca
    from problems import named

    world = MPI.COMM_WORLD
    half = world.Split(world.rank // 2)
    for _ in range(1 + world.rank // 2):
        result = femdca.solve(named("waves", create_unit_square(half, 12, 12)))
    found = world.gather([result.ranks, result.cost])
    if world.rank == 0:
        print(json.dumps(found))
    """
    ranks, costs = zip(*launch.script(source, ranks=3, limit=90), strict=True)
    assert ranks == (2, 2, 1)
    assert costs[0] == pytest.approx(costs[2], rel=1e-9)


@pytest.mark.parametrize("ranks", [1, 4])
def test_built_in_meshes_are_dolfinxs_default_ones(ranks):
    source = """
    import json
    from mpi4py import MPI
    import numpy as np
    from dolfinx.mesh import exterior_facet_indices
    from femdca._mesh.unit_box import unit_box
    from problems import box

    from femdca._mesh.internals import cell_points

    comm = MPI.COMM_WORLD

    def described(mesh):
        topology, geometry = mesh.topology, mesh.geometry
        topology.create_connectivity(topology.dim - 1, topology.dim)
        owned = topology.index_map(topology.dim).size_local
        nodes = cell_points(mesh)[:owned]
        columns = topology.original_cell_index[:owned], geometry.input_global_indices[nodes]
        corners = geometry.x[nodes].reshape(owned, 3 * nodes.shape[1]).round(12)
        table = np.column_stack([*columns, corners])
        rows = sorted(np.concatenate(comm.allgather(table)).tolist())
        return rows, comm.allreduce(len(exterior_facet_indices(topology)))

    sizes = [(d, n) for d in (1, 2, 3) for n in (1, 5)]
    same = [described(unit_box(comm, d, n)) == described(box(n, d)) for d, n in sizes]
    if comm.rank == 0:
        print(json.dumps(same))
    """
    assert launch.script(source, ranks=ranks) == [True] * 6


@pytest.mark.parametrize("ranks", [1, 2])
def test_many_solves_leak_neither_memory_nor_communicators(ranks):
    source = """
    import gc, json, resource
    from mpi4py import MPI
    import femdca
    from problems import named

    def spare_communicators():
        '''MPICH has about 2000; other libraries have more than we would wait for.'''
        made = []
        try:
            while len(made) < 3000:
                made.append(MPI.COMM_SELF.Dup())
        except MPI.Exception:
            pass
        for comm in made:
            comm.Free()
        return len(made)

    counted = {"beta": 0, "lower": None, "upper": None, "actuators": femdca.Actuators(count=1)}
    marks = []
    for count in (5, 20):
        for _ in range(count):
            femdca.solve(named("waves", 60))
        for _ in range(3):
            femdca.solve(named("waves", 6, **counted))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        marks.append([peak, spare_communicators()])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(marks))
    """
    (memory, spare), (memory_after, spare_after) = launch.script(source, ranks=ranks)
    assert spare_after >= spare - 5
    assert memory_after < memory + 20  # megabytes; one problem holds about 4
