"""Other builds of PETSc, other launchers, and what DOLFINx's own meshes and forms bring."""

import signal
import time

import basix.ufl
import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from problems import WAVES_TOML, box, named

import femdca

WITHOUT = """
import json, sys
from mpi4py import MPI
import femdca
from femdca._linalg import options
from problems import named

has = options.has_package
options.has_package = lambda name: name not in sys.argv[1:] and has(name)
problems = [
    named("waves", 24),
    named("waves", 24, petsc_options={"pc_type": "lu"}),
    named("stadler-stiff", 180, petsc_options={"pc_type": "gamg"}),
    named("waves", 12, p=1, limits=femdca.Limits(upper=0.005)),
]
found = [(result.status, result.cost) for result in map(femdca.solve, problems)]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_a_petsc_without_mumps_or_any_parallel_factorisation():
    usual = launch.script(WITHOUT)
    for missing in (["mumps"], ["mumps", "superlu_dist"]):
        for ours, theirs in zip(launch.script(WITHOUT, *missing, ranks=2), usual, strict=True):
            assert ours == [theirs[0], pytest.approx(theirs[1], rel=1e-5)]


def test_multigrid_with_no_grids_and_petscs_own_errors():
    plain = femdca.solve(named("waves", 20)).cost
    assert femdca.solve(named("waves", 20, petsc_options={"pc_type": "mg"})).cost == pytest.approx(
        plain
    )
    strict = {"pc_type": "gamg", "ksp_error_if_not_converged": True, "ksp_max_it": 1}
    with pytest.raises(femdca.SolverError, match="without the PETSc options"):
        femdca.solve(named("waves", 20, petsc_options=strict))


FORMS = """
import json, os, sys
from pathlib import Path
from mpi4py import MPI
import femdca, ufl
from dolfinx import fem
from problems import box

domain = box(4)
space = fem.functionspace(domain, ("Lagrange", 1))
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
flux = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx

def outcome(**given):
    try:
        femdca.Problem(domain, **{"target": 1, "alpha": 1, "beta": 1} | given)
    except femdca.FemdcaError as error:
        return domain.comm.allgather(f"{type(error).__name__}: {error}")

found = [outcome(equation=femdca.WeakForm(flux + y**4 * v * ufl.ds)), outcome(target=v)]
os.environ["CC"] = "false"
found.append(outcome())
del os.environ["CC"]
assert outcome() is None
if domain.comm.rank == 0:
    # What a run leaves that is killed while it compiles.
    ready = next(Path(os.environ["XDG_CACHE_HOME"]).rglob("*.c.cached"))
    ready.unlink()
    os.utime(ready.with_suffix(""), (0, 0))
assert outcome() is None
if domain.comm.rank == 0:
    print(json.dumps(found))
"""


def test_a_form_that_fails_to_compile_stops_all_ranks_and_spoils_no_cache(tmp_path):
    (tmp_path / "dolfinx_jit_options.json").write_text('{"timeout": 1}')
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    found = launch.script(FORMS, ranks=2, env=cache, cwd=tmp_path, limit=120)
    causes = "InputError: a: must be linear", "target: holds a trial", "could not be compiled"
    for (first, second), cause in zip(found, causes, strict=True):
        assert cause in first
        assert first == second


def test_a_submesh_solves_and_resumes(tmp_path):
    big = box(12)
    half = mesh.create_submesh(big, 2, mesh.locate_entities(big, 2, lambda x: x[0] < 0.51))[0]
    problem, file = named("waves", half), tmp_path / "run.bin"
    femdca.solve(problem, checkpoint=file, max_iterations=1)
    resumed = femdca.solve(problem, checkpoint=file, resume=True)
    assert resumed.cost == pytest.approx(femdca.solve(problem).cost, rel=1e-9)


REFINED = """
import json, sys
import femdca
from dolfinx import mesh
from problems import box, named

coarse = box(8)
coarse.topology.create_entities(1)
try:
    problem = named("waves", mesh.refine(coarse)[0])
    told = femdca.solve(problem, checkpoint=sys.argv[1], checkpoint_interval=0, resume=True).status
except femdca.InputError as error:
    told = str(error)
if coarse.comm.rank == 0:
    print(json.dumps(told))
"""


def test_a_mesh_that_dolfinx_refined_resumes_on_as_many_ranks(tmp_path):
    first, again, other = (launch.script(REFINED, tmp_path / "c.bin", ranks=n) for n in (2, 2, 1))
    assert first == again == "optimal"
    assert "saved on 2 rank(s)" in other


def test_point_tags_of_a_gmsh_model_are_groups():
    domain = box(4)
    corner = mesh.meshtags(
        domain, 0, mesh.locate_entities(domain, 0, lambda x: x[0] + x[1] < 1e-9), 5
    )
    model = MeshData(domain, None, None, corner, None, {"Pin": PhysicalGroup(0, 5)})
    equation = femdca.Equation(source=1, boundary={"Pin": {"dirichlet": 0}})
    problem = femdca.Problem(model, equation=equation, target=9, alpha=1, beta=0)
    assert np.count_nonzero(femdca.solve(problem).state.x.array == 0) == 1


@pytest.mark.parametrize("degree", [2, 3])
def test_a_state_without_nodal_values_is_refused(degree):
    element = basix.ufl.element("Lagrange", "triangle", degree, basix.LagrangeVariant.bernstein)
    space = fem.functionspace(box(2), element)
    form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    with pytest.raises(femdca.InputError, match="values at nodes"):
        femdca.Problem(space.mesh, equation=femdca.WeakForm(form), target=1, alpha=1, beta=1)


def test_lone_copies_from_srun_are_refused(tmp_path):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    done = launch.cli("solve", "p.toml", cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "3"})
    assert done.returncode == 2
    assert "srun started 3 processes" in done.stderr
    assert not (tmp_path / "p-result").exists()


def test_info_with_a_noisy_mpirun_and_a_missing_package(tmp_path):
    (tmp_path / "mpirun").write_text(
        f'#!/bin/sh\necho "[12.2] WARN size 2"\nexec {launch.MPIRUN} "$@"\n'
    )
    (tmp_path / "mpirun").chmod(0o755)
    (tmp_path / "pyvista.py").write_text("raise ImportError('absent')")
    done = launch.cli("info", cwd=tmp_path, env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert done.returncode == 0, done.stdout + done.stderr
    assert "is missing or broken, and needed for pictures" in done.stdout
    assert "matches the MPI library" in done.stdout


DEAF = """
import hashlib, sys
from femdca._cli import main, problem_file

def for_ever(self):
    print("begun", flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)

problem_file.ProblemFile.problem = for_ever
sys.exit(main.main(["solve", "p.toml"]))
"""


def test_a_signal_ends_a_set_up_that_is_busy_in_compiled_code(tmp_path):
    (tmp_path / "p.toml").write_text(WAVES_TOML)
    process = launch.start("-c", DEAF, cwd=tmp_path)
    assert process.stdout.readline() == "begun\n"
    time.sleep(0.2)
    process.send_signal(signal.SIGTERM)
    ended = launch.finish(process, limit=60)
    assert ended.returncode == 3
    assert "interrupted before the solve began" in ended.stderr


IN_PIECES = """
import json, sys
from mpi4py import MPI
from mpi4py.util import pkl5
import numpy as np
import femdca
from femdca._mesh import vtk_grid
from femdca._storage import blocks
from problems import named

# As if no message could be longer than this.
blocks._CHUNK = pkl5._bigmpi.blocksize = 104
result = femdca.solve(named("waves", 16))
result.save(sys.argv[1])
whole = vtk_grid.gathered(MPI.COMM_WORLD, vtk_grid.share_of({"state": result.state}))
loaded = femdca.certify(named("waves", 16), femdca.load(sys.argv[1])).cost
if whole is not None:
    print(json.dumps([len(whole.points), loaded / result.cost]))
"""


def test_long_messages_go_in_pieces(tmp_path):
    assert launch.script(IN_PIECES, tmp_path, ranks=3) == [17**2, pytest.approx(1, abs=1e-12)]
