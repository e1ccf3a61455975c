"""The conservative flow out through a part of the boundary, so that all flows balance.

Through a Dirichlet part it is what the equations of its nodes lack. Through any other it is the
boundary term itself. In time it is the mean over a step.
"""

from dataclasses import dataclass, replace

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats
from femdca._assembly.gauges import Gauge, of_sum, single_row
from femdca._assembly.samples import samples_of
from femdca._assembly.system import BoundaryTerms, StateSystem
from femdca._linalg.matrix import Matrix
from femdca._mesh import nodes
from femdca._parallel import total
from femdca._statement import regions
from femdca._statement.clock import Clock
from femdca._statement.regions import Region


@dataclass(frozen=True)
class Stepping:
    capacity: Matrix
    clock: Clock
    length: float
    implicit: float


def outflow(
    part: Region,
    system: StateSystem,
    terms: BoundaryTerms,
    actuation: Matrix | None,
    acts_on: Region,
    stepping: Stepping | None,
) -> Gauge:
    """`terms` are those within the part, and `actuation` is B on all nodes, for a load there."""
    space, comm, matrix = system.space, part.mesh.comm, Matrix(system.matrix)
    held, ones = _held(space, part, terms.pinned), np.ones(len(system.free))
    row = -matrix.transposed_times(held)
    row += Matrix(terms.matrix).transposed_times(ones) if terms.matrix is not None else 0.0
    load, nonlinear = system.load, [(ones, terms.nonlinearity), (-held, system.nonlinearity)]

    def term(y: Floats, time: float) -> float:
        return sum(total(comm, share * each.value(y, time)) for share, each in nonlinear if each)

    def rest(k: int, y: Floats, before: Floats) -> float:
        if stepping is None:
            return total(comm, held * load() - terms.load()) + term(y, 0.0)
        theta, tau = stepping.implicit, stepping.length
        stepping.clock.set((k - 1 + theta) * tau)
        terms_then = theta * term(y, k * tau) + (1 - theta) * term(before, (k - 1) * tau)
        return total(comm, held * load() - terms.load()) + terms_then

    gauge = replace(of_sum(comm.rank), on_state=single_row(matrix, row), rest=rest)
    if stepping is not None:
        stored = stepping.capacity.transposed_times(held) / stepping.length
        now, before = stepping.implicit * row - stored, (1 - stepping.implicit) * row + stored
        gauge = replace(
            gauge, on_state=single_row(matrix, now), on_before=single_row(matrix, before)
        )
    if actuation is None:
        return gauge
    inflow = _share(space, part, acts_on) if acts_on.dim == part.dim else 0.0
    return replace(
        gauge, on_control=single_row(actuation, actuation.transposed_times(held - inflow))
    )


def _held(space: dolfinx.fem.FunctionSpace, part: Region, pinned: list[Region]) -> Floats:
    """The part's share of each Dirichlet node, which belongs to the condition that holds there."""
    shares, boundary = np.zeros(nodes.owned(space)), regions.whole_boundary(space.mesh)
    for region in pinned:
        own = _share(space, part, boundary & region) if region.dim == part.dim else 0.0
        shares = np.where(region.touched(space), own, shares)
    return shares


def _share(space: dolfinx.fem.FunctionSpace, part: Region, whole: Region) -> Floats:
    """At each node, the part's share of the facets of `whole` round it, by measure."""

    def measures(region: Region) -> Floats:
        middles = samples_of(space, region, 0)
        closures = np.array(space.element.basix_element.entity_closure_dofs[region.dim])
        dofs = np.take_along_axis(space.dofmap.list[middles.cells], closures[middles.facets], 1)
        return nodes.summed(space, dofs, middles.weights[:, None])

    around = measures(whole)
    return measures(part & whole) / np.where(around, around, np.inf)
