"""A solver that changes or repeats its factorisation keeps its answers."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

from femdca._linalg.solver import LinearSolver


@pytest.mark.parametrize(
    ("diagonals", "package"),
    [((-1, 2.5, -1), "petsc"), ((-1.5, 3, -0.5), "petsc"), ((-1, 1e-13, 1), "mumps")],
)
def test_lean_factors_take_over_where_they_need_no_pivoting(diagonals, package):
    matrix = scipy.sparse.diags(np.array(diagonals, float), [-1, 0, 1], (200, 200)).tocsr()
    csr = matrix.indptr, matrix.indices, matrix.data
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    solver = LinearSolver(mat, dim=2, symmetric=diagonals[0] == diagonals[2])
    for x in np.random.default_rng(0).standard_normal((20, 200)):
        assert solver.solve(matrix @ x) == pytest.approx(x, abs=1e-9)
        assert solver.solve(matrix.T @ x, transposed=True) == pytest.approx(x, abs=1e-9)
    assert solver._ksp.getPC().getFactorSolverType() == package


def test_a_factorisation_that_overruns_its_workspace_gets_more():
    line, eye = scipy.sparse.diags([-1.0, 1e-9, 1.0], [-1, 0, 1], (16, 16)), scipy.sparse.eye(16)
    factors = [[line if i == k else eye for i in range(3)] for k in range(3)]
    matrix = sum(
        w * reduce(scipy.sparse.kron, f) for w, f in zip((1, 1.7, 2.3), factors, strict=True)
    ).tocsr()
    csr = matrix.indptr, matrix.indices, matrix.data
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    solver, x = LinearSolver(mat, dim=3, symmetric=False), np.linspace(0, 1, 16**3)
    assert solver.solve(matrix @ x) == pytest.approx(x, abs=1e-6)
    assert solver._ksp.getPC().getFactorMatrix().getMumpsIcntl(14) >= 200


def test_a_solver_that_gives_up_its_levels_keeps_the_factors_that_it_then_chose(monkeypatch):
    # On several ranks there are no lean factors, and their price is 0.
    monkeypatch.setattr("femdca._linalg.solver.price_of_lean_factors", lambda *_: 0)
    matrix = scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (200, 200)).tocsr()
    csr = matrix.indptr, matrix.indices, matrix.data
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    solver, x = LinearSolver(mat, dim=2, symmetric=True), np.linspace(0, 1, 200)
    solver.description, solver.iterations, solver._patience = "cg + mg", 2, 1
    assert solver.solve(matrix @ x) == pytest.approx(x, abs=1e-9)
    assert solver._ksp.getPC().getFactorSolverType() == "mumps"
