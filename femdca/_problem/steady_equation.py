"""A steady equation with its Dirichlet nodes taken out and its linear solver set up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from femdca._arrays import Floats
from femdca._assembly.states import States
from femdca._assembly.system import StateSystem
from femdca._errors import InputError
from femdca._linalg.boxes import boxes_over
from femdca._linalg.matrix import Matrix, submatrix
from femdca._linalg.solver import LinearSolver
from femdca._mesh import nodes
from femdca._model.levels import HIERARCHY_ABOVE, Hierarchy, hierarchy_of
from femdca._parallel import count, smallest, total
from femdca._problem.sharing import Sharing


@dataclass(frozen=True)
class SteadyEquation:
    states: States
    solver: LinearSolver
    hierarchy: Hierarchy | None


def anchor_if_floating(system: StateSystem) -> float | None:
    """Fix one node of a body that is insulated and has no reaction; give the total that it needs.

    With that total the node's own equation holds too, since the equations add up to it.
    """
    matrix, comm = Matrix(system.matrix), system.space.mesh.comm
    if system.nonlinearity or count(comm, ~system.free) or not matrix.maps_constants_to_zero():
        return None
    if not matrix.maps_constants_to_zero(transposed=True):
        raise _singular()
    labels = nodes.labels(system.space)
    system.free[labels == smallest(comm, labels)] = False
    balance = -total(comm, load := system.load())
    return balance if abs(balance) > 1e-9 * total(comm, np.abs(load)) else 0.0


def set_up(
    system: StateSystem,
    overrides: dict[str, Any],
    volumes: Floats,
    *,
    many_solves: bool,
    sharing: Sharing | None = None,
) -> SteadyEquation:
    """Use up `system`."""
    space, free = system.space, system.free
    at_zero = system.lifting()
    load = (system.load() - Matrix(system.matrix) @ at_zero)[free]

    def made() -> tuple[LinearSolver, Hierarchy | None]:
        operator = Matrix(submatrix(system.matrix, free, free))
        system.matrix.destroy()
        if operator.maps_constants_to_zero():
            raise _singular()
        has_levels = sharing is None or sharing.pool is None
        found = solver_for(
            operator, system, overrides, volumes, many_solves=many_solves, has_levels=has_levels
        )
        if found[0].is_direct and found[0].is_singular_for(volumes[free]):
            raise _singular()
        return found

    solver, hierarchy = sharing.solver(made) if sharing else made()
    system.matrix.destroy()
    if count(space.mesh.comm, load):
        at_zero[free] = solver.solve(load)
        if not solver.is_direct:
            # Its error enters every cost, and no bound allows for it.
            at_zero[free] = solver.solve(load, at_zero[free], 1e-2)
    return SteadyEquation(States(space, free, at_zero), solver, hierarchy)


def solver_for(
    operator: Matrix,
    system: StateSystem,
    overrides: dict[str, Any],
    volumes: Floats,
    *,
    many_solves: bool,
    like: Hierarchy | None = None,
    has_levels: bool = True,
) -> tuple[LinearSolver, Hierarchy | None]:
    """`volumes` are about how much of the domain each node stands for.

    With `many_solves` to all digits ahead, a factorisation in 2D is worth more than multigrid.
    The grids of a hierarchy `like` the new one are used again.
    """
    space, free, dim = system.space, system.free, system.space.mesh.topology.dim
    symmetric, hierarchy = operator.is_symmetric(), None
    suits_multigrid = system.isotropic and not (many_solves and dim == 2)
    is_large = dim == space.mesh.geometry.dim and operator.mat.getSize()[0] > HIERARCHY_ABOVE
    if like is not None:
        hierarchy = replace(like.of(operator), symmetric=symmetric)
    elif is_large and (has_levels or suits_multigrid):
        points = nodes.coordinates(space)[: len(free)]
        boxes = boxes_over(operator.comm, points, volumes, dim)
        isotropic = system.isotropic and space.ufl_element().degree == 1
        ups = boxes.prolongations(points, free)

        if system.coarser and not boxes.is_lattice:
            ups = _through_earlier_meshes(system, points, volumes)
        hierarchy = hierarchy_of(operator, boxes, ups, symmetric=symmetric, isotropic=isotropic)
    solver = LinearSolver(
        operator.mat,
        dim=dim,
        symmetric=symmetric,
        levels=hierarchy.operators if hierarchy and suits_multigrid else (),
        overrides=overrides,
        # Multigrid converges more slowly on boxes that do not match the mesh.
        levels_on_trial=hierarchy is not None and not hierarchy.boxes.is_lattice,
    )
    return solver, hierarchy


def _through_earlier_meshes(
    system: StateSystem, points: Floats, volumes: Floats
) -> Iterator[PETSc.Mat]:
    """Prolongations between their free nodes, and then those of boxes over the first one."""
    free, comm, dim = system.free, system.space.mesh.comm, system.space.mesh.topology.dim
    for transfer in (each.transfer(comm) for each in system.coarser):
        kept = transfer.summed_down(np.where(free, 0.0, 1.0)) == 0
        if not count(comm, kept):
            return
        yield submatrix(transfer.prolongation.mat, free, kept)
        axes = [transfer.inclusion.transposed_times(x.copy()) for x in points.T]
        free, points, volumes = kept, np.column_stack(axes), transfer.summed_down(volumes)
    yield from boxes_over(comm, points, volumes, dim).prolongations(points, free)


def _singular() -> InputError:
    return InputError(
        "the problem is singular: a piece of the mesh, or a body with a flow through it, is "
        "insulated all round and has no reaction, or as good as none, so the state is not "
        "determined. Add a Dirichlet or Robin part, or a reaction.",
        "boundary",
    )
