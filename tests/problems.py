"""Problems and small tools that several test modules share."""

import csv
import json
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import plate
import ufl
from dolfinx import fem, mesh

import femdca
from femdca._mesh.internals import partitioner

DATA = Path(__file__).parent / "data"
OPTIMA = json.loads((DATA / "optima.json").read_text())
with (DATA / "paper-tables.csv").open(newline="") as _file:
    PAPER_ROWS = list(csv.DictReader(_file))
WAVES_TOML = """
[mesh]
shape = "unit-square"
cells = 24

[cost]
target = "10*x*sin(5*x)*cos(7*y)"
alpha = 0.01
beta = 0.01

[control]
lower = -4
upper = 4
"""


def box(cells, dim=2, **options):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    comm = MPI.COMM_WORLD
    return create(comm, *[cells] * dim, partitioner=partitioner(comm), **options)


def named(name, cells, **changes):
    """One of the reference problems; `cells` may be a mesh."""
    domain = box(cells) if isinstance(cells, int) else cells
    return femdca.Problem(domain, **OPTIMA[name]["problem"] | changes)


def on_plate(brief, **changes):
    given = plate.stated(brief)
    kinds = {"equation": femdca.Equation, "time": femdca.Time, "actuators": femdca.Actuators}
    given |= {key: kind(**given[key]) for key, kind in kinds.items() if key in given}
    return femdca.Problem(box(plate.CELLS), **given | changes)


def room(cells=8, nonlinear=None, **changes):
    """A floor between a held wall and a window, which heaters are to keep warm."""
    boundary = {"left": {"dirichlet": 0}, "right": {"robin": "film", "ambient": "air"}}
    given = {
        "parameters": {"film": 3, "air": -1},
        "equation": femdca.Equation(boundary=boundary, nonlinear=nonlinear),
        "quantities": {"Warm": {"over": "x > 0.5", "at_least": 0.5}, "Hot": {"take": "max"}},
        "minimize": "strength",
        "actuators": heaters(),
    }
    return femdca.Problem(box(cells) if isinstance(cells, int) else cells, **given | changes)


def heaters(**changes):
    sites = [[x, y] for x in (0.375, 0.625, 0.875) for y in (0.25, 0.5, 0.75)]
    return femdca.Actuators(**{"count": 3, "lower": 0, "upper": 5, "candidates": sites} | changes)


def rows_of(result, name):
    return [row for row in result.quantities if row.name == name]


def heated(cells=6, steps=4, degree=1, **changes):
    """A problem in time."""
    given = {
        "equation": femdca.Equation(diffusion=0.1, source="t * x", degree=degree),
        "time": femdca.Time(end=1, steps=steps),
        "target": "exp(-8*((x-t)^2 + (y-0.4)^2))",
        "sensors": [[0.2, 0.7, 0.3, 0.1], [0.2, 0.7, 0.9, 0.2]],
        "alpha": 1e-2,
        "beta": 5e-3,
    }
    return femdca.Problem(box(cells), **given | changes)


def manufactured(dim, cells, p):
    """ȳ and φ̄ are chosen; ū minimises φ̄v + g(v); source and target follow."""
    domain, alpha, beta = box(cells, dim), 0.5, 0.15
    x = ufl.SpatialCoordinate(domain)
    y = np.prod([ufl.sin(ufl.pi * x[i]) for i in range(dim)])
    phi = 2 * y * ufl.cos(ufl.pi * x[0])
    kappa = (2 * beta * (1 - 1 / p) / alpha) ** (1 / (2 - 1 / p))
    tau = alpha / 2 * kappa + beta * kappa ** (1 / p - 1)
    size = ufl.max_value(abs(phi), tau) / alpha
    if p == 2:
        # √u is the largest root of a cubic.
        angle = ufl.acos(-3 * beta / (4 * alpha * size) * ufl.sqrt(3 / size))
        size = 4 * size / 3 * ufl.cos(angle / 3) ** 2
    u = ufl.conditional(ufl.gt(abs(phi), tau), -ufl.sign(phi) * size, 0)
    equation = femdca.Equation(source=-ufl.div(ufl.grad(y)) - u)
    target = y + ufl.div(ufl.grad(phi))
    return (
        femdca.Problem(domain, target=target, alpha=alpha, beta=beta, p=p, equation=equation),
        y,
        u,
    )


@cache
def example1():
    return named("ridges", 66, mass="lumped")


def in_paper_units(result):
    return 229.6470265 + 66**2 * (result.cost - result.cost_at_zero), result.zero_count - 264


def improvement(result):
    return result.cost_at_zero - result.cost


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def l2_error(function, exact):
    return integral((function - exact) ** 2 * ufl.dx(degree=6)) ** 0.5


def rates(errors):
    """Orders of convergence, where each error belongs to half the step of the one before."""
    return np.log2(np.array(errors[:-1]) / errors[1:])


def by_position(function):
    """A function's values on rank 0, in an order that no partition or numbering affects."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    table = np.column_stack([space.tabulate_dof_coordinates().round(9), function.x.array])[:owned]
    table = np.concatenate(space.mesh.comm.allgather(table))
    return table[np.lexsort(table[:, :3].T), 3]
