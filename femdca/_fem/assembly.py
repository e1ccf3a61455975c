"""Assembles UFL forms into PETSc matrices and NumPy arrays of owned entries."""

import shutil
import sysconfig
from typing import Any

import dolfinx.fem
import dolfinx.fem.petsc
import dolfinx.la
import numpy as np
import ufl
from petsc4py import PETSc

from femdca._arrays import Floats, Indices, Mask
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


def add(first: PETSc.Mat | None, second: PETSc.Mat) -> PETSc.Mat:
    """The sum, in the storage of `first`."""
    if first is None:
        return second
    first.axpy(1.0, second, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    second.destroy()
    return first


def vector(form: ufl.Form) -> Floats:
    assembled = dolfinx.fem.assemble_vector(_compiled(form))
    assembled.scatter_reverse(dolfinx.la.InsertMode.add)
    return assembled.array[: assembled.index_map.size_local].copy()


def scalar(form: ufl.Form) -> float:
    compiled = _compiled(form)
    return total(compiled.mesh.comm, dolfinx.fem.assemble_scalar(compiled))


def owned(space: dolfinx.fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local


def coordinates(space: dolfinx.fem.FunctionSpace) -> Floats:
    """Where the nodes lie, ghosts included.

    DOLFINx's own table is off by rounding errors that vary with the partition, so that `sqrt(x)`
    can fail at x = 0 and `x < 0.5` flips. Here nodes on the mesh's points get exactly theirs.
    """
    element, geometry = space.ufl_element(), space.mesh.geometry
    if element.discontinuous or element.is_quadrature or element.degree > 2:
        return space.tabulate_dof_coordinates()
    nodes, points = space.dofmap.list, geometry.dofmaps[0]
    size = owned(space) + space.dofmap.index_map.num_ghosts
    if element.degree == 1:
        corner = np.zeros(size, dtype=points.dtype)
        corner[nodes] = points[:, : nodes.shape[1]]
        return geometry.x.take(corner, axis=0)
    shape_functions = space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = shape_functions.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
    x = np.zeros((size, 3))
    for node, weights in zip(nodes.T, table.round(13), strict=True):
        x[node] = sum(weights[j] * geometry.x[points[:, j]] for j in np.flatnonzero(weights))
    return x


def nodal_maximum(space: dolfinx.fem.FunctionSpace, cells: Indices, values: Floats) -> Floats:
    """At each node, the largest of the values that `cells` on any rank give it; NaN wins."""
    nodes, values = space.dofmap.list[cells].ravel(), values.ravel()
    found = dolfinx.la.vector(space.dofmap.index_map, 2)
    pairs, gaps = found.array.reshape(-1, 2), np.isnan(values)
    pairs[:, 0], pairs[nodes[gaps], 1] = -np.inf, 1.0
    np.maximum.at(pairs[:, 0], nodes[~gaps], values[~gaps])
    found.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    found.scatter_forward()
    return np.where(pairs[:, 1], np.nan, pairs[:, 0])


def function(
    space: dolfinx.fem.FunctionSpace, name: str, values: Floats, nodes: Mask | slice = slice(None)
) -> dolfinx.fem.Function:
    """The function with `values` at some owned nodes, and zero at the others."""
    built = dolfinx.fem.Function(space, name=name)
    built.x.array[: owned(space)][nodes] = values
    built.x.scatter_forward()
    return built


def submatrix(full: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    starts = full.getOwnershipRange()[0], full.getOwnershipRangeColumn()[0]
    sets = [
        PETSc.IS().createGeneral((np.flatnonzero(kept) + start).astype(PETSc.IntType), full.comm)
        for kept, start in zip((rows, columns), starts, strict=True)
    ]
    part = full.createSubMatrix(*sets)
    for index_set in sets:
        index_set.destroy()
    return part
