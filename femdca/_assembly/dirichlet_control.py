"""A control that adds to the Dirichlet values on a part of the boundary.

Those nodes become unknowns with equations of their own, so the fits and limits need not know.
"""

from dataclasses import replace

import dolfinx.fem
import numpy as np
from petsc4py import PETSc

from femdca._assembly.control_field import ControlField
from femdca._assembly.system import Drive, StateSystem
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, from_entries, with_rows_replaced
from femdca._mesh import nodes
from femdca._mesh.internals import tabulated
from femdca._parallel import count


def driven(system: StateSystem, control: ControlField) -> StateSystem:
    """Use up `system`."""
    is_driven = control.region.touched(system.space)
    if loose := count(system.space.mesh.comm, is_driven & system.free):
        raise InputError(
            f'is "dirichlet", and {loose} nodes of the control region have no Dirichlet value to '
            "add to. Give that part of the boundary one, such as 0.",
            "kind",
        )
    diagonal = Matrix(system.matrix).diagonal()
    if (nonlinear := system.nonlinearity) is not None and nonlinear.guess is not None:
        diagonal = nonlinear.jacobian(nonlinear.guess).getDiagonal().array.copy()
    scale = np.where(diagonal, np.abs(diagonal), 1.0) * is_driven
    return replace(
        system,
        matrix=with_rows_replaced(system.matrix, is_driven, scale),
        free=system.free | is_driven,
        load=lambda: np.where(is_driven, scale * system.lifting(), system.load()),
        lifting=lambda: system.lifting() * ~is_driven,
        isotropic=False,
        drive=Drive(scale, system.lifting),
    )


def effect(drive: Drive, space: dolfinx.fem.FunctionSpace, control: ControlField) -> PETSc.Mat:
    """Of a function of the control's space, on the equations of all the state's nodes."""
    table = tabulated(control.space.element.basix_element, space.element.interpolation_points)[0]
    is_driven = np.pad(drive.scale > 0, (0, space.dofmap.index_map.num_ghosts))
    cells, places = np.nonzero(is_driven[space.dofmap.list])
    dofs, first = np.unique(space.dofmap.list[cells, places], return_index=True)
    values = drive.scale[dofs, None] * table[places[first]].round(13)
    rows, columns = np.broadcast_arrays(
        nodes.global_numbers(space, dofs)[:, None],
        nodes.global_numbers(control.space, control.space.dofmap.list[cells[first]]),
    )
    shape, on = (len(drive.scale), nodes.owned(control.space)), values != 0
    return from_entries(space.mesh.comm, shape, rows[on], columns[on], values[on])
