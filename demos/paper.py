"""The set-up that reproduces the tables of Merino (2019), and the figures printed there."""

import csv
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx.mesh import create_unit_square

import femdca

CELLS = 66
COST_AT_ZERO = 229.6470265
TITLES = {
    "iterations": "One run, iteration by iteration",
    "gamma": "Varying gamma",
    "beta": "Varying beta",
    "p": "Varying p",
}


class Row(NamedTuple):
    beta: float
    p: float
    gamma: float
    iterations: int
    cost: float
    zeros: int


def example1():
    """With the vertex rule, P1 elements on this mesh are the paper's finite differences."""
    mesh = create_unit_square(MPI.COMM_WORLD, CELLS, CELLS)
    target = "exp(-cos(2*pi*x*y)^2 / 0.1)"
    return femdca.Problem(mesh, target=target, alpha=0.25, beta=0.0004, mass="lumped")


def cost(result):
    """The paper sums over interior nodes, without the factor h²."""
    return COST_AT_ZERO + CELLS**2 * (result.cost - result.cost_at_zero)


def zeros(result):
    """The paper leaves the boundary nodes out."""
    return result.zero_count - 4 * CELLS


def tables():
    found = {title: [] for title in TITLES.values()}
    with Path(__file__).with_name("paper_tables.csv").open(newline="") as file:
        for name, beta, p, gamma, steps, printed, count in list(csv.reader(file))[1:]:
            row = Row(float(beta), float(p), float(gamma), int(steps), float(printed), int(count))
            found[TITLES[name]].append(row)
    return found
