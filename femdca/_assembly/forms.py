"""Assembles UFL forms into PETSc matrices and NumPy arrays of owned entries."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx.fem
import dolfinx.fem.petsc
import dolfinx.jit
import dolfinx.la
import ufl
import ufl.algorithms
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch

from femdca._arrays import Floats
from femdca._errors import FemdcaError, InputError
from femdca._mesh.compiling import compiled_in_turn
from femdca._parallel import total


def _compiled(form: ufl.Form) -> Any:
    comm = form.ufl_domains()[0].ufl_cargo().comm
    options = {"scalar_type": dolfinx.default_scalar_type}
    # Making the form communicates, so it waits until every rank has the code.
    compiled_in_turn(comm, lambda: dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options))
    try:
        return dolfinx.fem.form(form)
    except RuntimeError as error:
        raise FemdcaError(f"a form could not be compiled: {error}.") from error


def require_linear(form: ufl.Form, key: str, cure: str) -> None:
    try:
        ufl.algorithms.compute_form_data(form)
    except ArityMismatch as error:
        raise InputError(f"{cure} UFL says: {str(error)[:200]}", key) from None
    except ValueError:
        return  # the compiler says why


def matrix(form: ufl.Form) -> PETSc.Mat:
    assembled = dolfinx.fem.petsc.create_matrix(compiled := _compiled(form))
    # On right-angled simplices up to half of a stiffness matrix's pattern holds exact zeros.
    assembled.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    dolfinx.fem.petsc.assemble_matrix(assembled, compiled)
    assembled.assemble()
    return assembled


def matrix_assembler(form: ufl.Form) -> Callable[[], PETSc.Mat]:
    """Gives a new matrix each time, and finds their pattern only once."""
    kept = dolfinx.fem.petsc.create_matrix(compiled := _compiled(form))

    def assemble() -> PETSc.Mat:
        kept.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(kept, compiled)
        kept.assemble()
        return kept.copy()

    return assemble


def vector(form: ufl.Form) -> Floats:
    return assembler(form)()


def assembler(form: ufl.Form) -> Callable[[], Floats]:
    """For a vector that is wanted again whenever its coefficients have changed."""
    compiled = _compiled(form)

    def assemble() -> Floats:
        assembled = dolfinx.fem.assemble_vector(compiled)
        assembled.scatter_reverse(dolfinx.la.InsertMode.add)
        return assembled.array[: assembled.index_map.size_local * assembled.block_size].copy()

    return assemble


def scalar(form: ufl.Form) -> float:
    compiled = _compiled(form)
    return total(compiled.mesh.comm, dolfinx.fem.assemble_scalar(compiled))
