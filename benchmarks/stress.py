"""Seeded problems of every kind on meshes from files: `stress.py FIRST END [STEP]`.

Prints a line of JSON for each seed. Where the gap is wide, the next finer mesh is tried too.
"""

import json
import math
import sys
import time
from functools import cache
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np

import femdca
from femdca._problem.problem import parts_of

ROOT = Path(__file__).parent.parent
LEAST_NODES = 4_300
WIDE = 1e-3
PUBLIC = (
    "annulus_tri10_v22.msh ball_tet10_v41.msh circle_in_square_medit.mesh fibre_tri_v41.msh "
    "fichera_hex27.vtk hex20_v41.msh lshape_dolfin.xml mesh.xdmf overlap_tri_v22.msh "
    "quad_appended.vtu quad_v40.msh square_tri_v22_binary.msh surface_in_3d_v41.msh "
    "tet_abaqus.inp tet_v41_binary_32bit.msh"
)
OWN = sorted(ROOT.glob("meshes/*.msh"))
FILES = OWN + [
    path for name in PUBLIC.split() if (path := ROOT / "../shared/meshes" / name).exists()
]


@cache
def refined(path, further=0):
    for levels in range(8):
        grouped = femdca.read_mesh(path, refine=levels)
        if grouped.mesh.topology.index_map(0).size_global >= LEAST_NODES:
            break
    return femdca.read_mesh(path, refine=levels + further) if further else grouped


def statement(grouped, random):
    """All but the cost of the control, in the mesh's own units."""
    points = np.vstack(grouped.mesh.comm.allgather(grouped.mesh.geometry.x))
    points = np.unique(points.round(12), axis=0)[:, : grouped.mesh.geometry.dim]
    size = np.ptp(points, axis=0).max()

    def near():
        """The squared distance from some node, as a formula."""
        centre = points[random.integers(len(points))]
        return (
            "("
            + "+".join(f"({x}-({c}))^2" for x, c in zip("xyz", centre, strict=False))
            + f")/{size**2}"
        )

    def part():
        """A half space that holds a fifth to two thirds of the nodes."""
        normal = random.standard_normal(points.shape[1])
        level = np.quantile(points @ normal, random.uniform(0.2, 0.67))
        return "+".join(f"({n})*{x}" for x, n in zip("xyz", normal, strict=False)) + f" < {level}"

    is_robin = random.random() < 0.5
    wall = {"robin": 10 ** random.uniform(-0.5, 1.5) / size} if is_robin else {"dirichlet": 0}
    contrast = 10 ** random.uniform(-3, 3)
    hills = (
        f"({random.uniform(0.3, 1) * random.choice([1, 1, -1])})"
        f"*exp(-{10 ** random.uniform(0.3, 1.8)}*{near()})"
        for _ in range(3)
    )
    given = {
        "equation": femdca.Equation(
            diffusion=f"where({near()} < 0.09, {contrast}, 1)", boundary={"all": wall}
        ),
        "target": "+".join(hills),
    }
    kinds = ["all", "all", "part", "part", "boundary"][: 4 + is_robin]
    for key in ("control_region", "observation_region"):
        kind = random.choice(kinds)
        given[key] = {"all": None, "part": part(), "boundary": "boundary"}[kind]
    return given


def squared_norm(problem):
    """‖S‖², by the power method."""
    model = parts_of(problem).discretization.model
    u = np.ones_like(model.nodes.weights)
    for _ in range(8):
        z = model.equation.state(u / model.nodes.norm(u), rtol=1e-3)
        u = model.equation.gradient(model.adjoint_change(z, 1e-3))
    return model.nodes.norm(u)


def problem_for(seed):
    """The mesh's file, the other arguments of the problem, and words for it."""
    random = np.random.default_rng(seed)
    path = FILES[seed % len(FILES)]
    given = statement(refined(path), random)
    plain = femdca.Problem(refined(path), alpha=1, beta=1, **given)
    gain, space = squared_norm(plain), parts_of(plain).discretization
    # No weaker control can make a state as large as the target.
    measure = space.controls.measure(space.model.nodes.weights)
    needed = math.sqrt(2 * space.cost_at_zero / gain / measure)
    alpha = 0 if random.random() < 0.3 else 10 ** random.uniform(-8, -2)
    p, room = random.choice([1, 2, math.inf]), 10 ** random.uniform(0, 2)
    cost = {"alpha": alpha * gain, "p": p, "lower": -room * needed, "upper": room * needed}
    share = 10 ** random.uniform(-3, math.log10(0.3))
    beta = share * femdca.beta_max(plain.replace(**cost))
    words = f"{path.stem[:10]} alpha {alpha:.0e} p {p} bounds {room:.0f} beta {share:.3f}"
    return path, given | cost | {"beta": beta}, words


def outcome(seed, further=0):
    path, given, words = problem_for(seed)
    problem = femdca.Problem(refined(path, further), **given)
    started = time.perf_counter()
    result = femdca.solve(problem)
    return {
        "seed": seed,
        "problem": words,
        "dim": problem.mesh.topology.dim,
        "status": result.status,
        "gap": result.gap,
        "pde_solves": result.pde_solves,
        "seconds": round(time.perf_counter() - started, 2),
        "blames_mesh": any("mesh is too coarse" in note for note in result.notes),
    }


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        found = outcome(seed)
        if found["gap"] > WIDE:
            found["finer"] = outcome(seed, further=1)
        print(json.dumps(found), flush=True)
