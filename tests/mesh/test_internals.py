"""femdca goes on where DOLFINx's compiled layer changes."""

from types import SimpleNamespace

from mpi4py import MPI

import pytest
from dolfinx import fem
from problems import box, named

import femdca
from femdca._mesh import internals
from femdca._mesh.unit_box import unit_box


def test_built_in_meshes_fall_back_on_the_public_call(monkeypatch):
    fast = femdca.solve(named("waves", unit_box(MPI.COMM_WORLD, 2, 9)))
    monkeypatch.setattr(internals, "dolfinx", SimpleNamespace())
    slow = femdca.solve(named("waves", unit_box(MPI.COMM_WORLD, 2, 9)))
    assert (slow.cells, slow.cost) == (162, pytest.approx(fast.cost, rel=1e-12))


def test_a_condition_may_name_its_space_by_the_python_object():
    mesh = box(2)
    first, second = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in (1, 2))
    condition = SimpleNamespace(function_space=first)
    assert internals.constrains(condition, first)
    assert not internals.constrains(condition, second)
