"""Assembles UFL forms into PETSc matrices and NumPy arrays of owned entries."""

import shutil
import sysconfig
from typing import Any

import dolfinx.fem
import dolfinx.fem.petsc
import dolfinx.la
import ufl
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._errors import FemdcaError
from femdca._parallel import total


def _compiled(form: ufl.Form) -> Any:
    try:
        return dolfinx.fem.form(form)
    except Exception as error:
        compiler = (sysconfig.get_config_var("CC") or "cc").split()[0]
        cure = (
            "" if shutil.which(compiler) else f" Install a C compiler: {compiler} is not on PATH."
        )
        raise FemdcaError(f"a form could not be compiled: {error}.{cure}") from error


def matrix(form: ufl.Form) -> PETSc.Mat:
    compiled = _compiled(form)
    assembled = dolfinx.fem.petsc.create_matrix(compiled)
    # On right-angled simplices up to half of a stiffness matrix's pattern holds exact zeros.
    assembled.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    dolfinx.fem.petsc.assemble_matrix(assembled, compiled)
    assembled.assemble()
    return assembled


def vector(form: ufl.Form) -> Floats:
    assembled = dolfinx.fem.assemble_vector(_compiled(form))
    assembled.scatter_reverse(dolfinx.la.InsertMode.add)
    return assembled.array[: assembled.index_map.size_local * assembled.block_size].copy()


def scalar(form: ufl.Form) -> float:
    compiled = _compiled(form)
    return total(compiled.mesh.comm, dolfinx.fem.assemble_scalar(compiled))
