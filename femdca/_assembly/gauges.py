"""Linear maps from the state or the control to the values of a quantity at its places."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx.fem
import numpy as np
import ufl

from femdca._arrays import Floats, Indices
from femdca._assembly import forms
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.samples import Samples, samples_of
from femdca._linalg.matrix import Matrix, from_entries
from femdca._mesh import nodes
from femdca._mesh.probes import locate
from femdca._parallel import preceding, total
from femdca._statement.data import Datum, Quadrature
from femdca._statement.regions import Region


@dataclass(frozen=True, eq=False)
class Gauge:
    """Each rank has some of the places, and `width` entries for each."""

    x: Floats  # NaN for a sum
    weights: Floats
    on_state: Matrix | None = None  # from all owned nodes
    on_control: Matrix | None = None  # from one slot
    width: int = 1
    on_before: Matrix | None = None  # from the state at the start of a step
    # What is not linear in them: of a step's number, and its last and its first state.
    rest: Callable[[int, Floats, Floats], float] | None = None
    values: Callable[[], "Gauge"] | None = None  # gives the state itself at the same places

    def entries(self, y: Floats, before: Floats, u: Floats) -> Floats:
        pairs = (self.on_state, y), (self.on_before, before), (self.on_control, u)
        return sum(
            (matrix @ v for matrix, v in pairs if matrix), np.zeros(len(self.x) * self.width)
        )

    def summed(self, *, as_mean: bool, measure: float | None = None) -> "Gauge":
        """One place, on rank 0. A mean is over the places' weights, or over a `measure`."""
        matrix = self.on_state or self.on_control
        assert matrix is not None and self.width == 1
        whole = (total(matrix.comm, self.weights) if measure is None else measure) if as_mean else 1
        row = single_row(matrix, matrix.transposed_times(self.weights / whole))
        gauge = of_sum(matrix.comm.rank)
        return replace(gauge, on_state=row) if self.on_state else replace(gauge, on_control=row)


def of_sum(rank: int) -> Gauge:
    return Gauge(np.full((int(rank == 0), 3), np.nan), np.ones(int(rank == 0)))


def single_row(like: Matrix, row: Floats) -> Matrix:
    """On rank 0, with the columns of another matrix."""
    on, comm = np.flatnonzero(row), like.comm
    columns = on + preceding(comm, len(row))
    return Matrix(from_entries(comm, (int(comm.rank == 0), len(row)), 0 * on, columns, row[on]))


def at_nodes(space: dolfinx.fem.FunctionSpace, region: Region, *, weighted: bool) -> Gauge:
    """`weighted`, each has its share of the cells or facets round it."""
    on, weights = np.flatnonzero(region.touched(space)), np.ones(nodes.owned(space))
    if weighted:
        middles = samples_of(space, region, 0)
        shares = np.abs(middles.values[:, 0])
        shares *= (middles.weights / shares.sum(axis=1))[:, None]
        weights = nodes.summed(space, space.dofmap.list[middles.cells], shares)
    matrix = _selection(space.mesh.comm, on, nodes.owned(space))
    return Gauge(nodes.coordinates(space)[on], weights[on], matrix)


def at_samples(samples: Samples, coefficients: Floats) -> Gauge:
    """`coefficients` are by sample, component and the cell's node."""
    size, width = coefficients.shape[:2]
    numbers = preceding(samples.space.mesh.comm, size) + np.arange(size)
    matrix = _matrix(samples.space, samples.cells, coefficients, numbers, size)
    space, cells, reference = samples.space, samples.cells, samples.reference

    def values() -> Gauge:
        plain = Samples(space, cells, reference)
        return at_samples(plain, plain.values)

    return Gauge(samples.x, samples.weights, matrix, width=width, values=values)


def at_points(
    space: dolfinx.fem.FunctionSpace, x: Floats, parts: list[tuple[Indices, Indices, Floats]]
) -> Gauge:
    """Rank 0 has them all. Each part has some of the points' numbers, cells and coefficients."""
    numbers, cells, coefficients = map(np.concatenate, zip(*parts, strict=True))
    held = len(x) * (space.mesh.comm.rank == 0)
    matrix = _matrix(space, cells, coefficients, numbers, held)
    return Gauge(x[:held], np.ones(held), matrix, width=coefficients.shape[1])


def of_control(controls: ControlField | ControlSites, region: Region | None) -> Gauge:
    """At the nodes of a field, or at the candidates whose centres lie in the region."""
    x, comm = controls.points(), controls.region.mesh.comm
    if isinstance(controls, ControlField):
        part = controls.region if region is None else controls.region & region
        load = forms.vector(ufl.TestFunction(controls.space) * part.measure())
        weights = load[controls.controlled]
    elif region is None:
        weights = np.ones(len(x))
    else:
        centres = controls.candidates.points[controls.order]
        found = locate(region.mesh, region.dim, region.entities, centres)
        # A centre on a curved wall lies a little off its facets.
        reach = 1e-9 if region.is_cells and controls.region.is_cells else 0.05
        weights = (found.distances <= reach * found.sizes)[controls.labels].astype(float)
    on = np.flatnonzero(weights)
    return Gauge(x[on], weights[on], on_control=_selection(comm, on, len(x)))


def fluxes(samples: Samples, diffusion: list[Datum], quadrature: Quadrature) -> Floats:
    """The coefficients of −diffusion ∇y·n, with each cell's mean diffusion."""
    mesh, exact = samples.space.mesh, replace(quadrature, lumped=False)
    dim, cells = mesh.geometry.dim, dolfinx.fem.functionspace(mesh, ("DG", 0))
    means = np.zeros((nodes.owned(cells), dim, dim))
    for datum in diffusion:
        mine = datum.region.touched(cells)
        if datum.is_constant:
            means[mine] = datum.value if datum.value.ndim else datum.value * np.eye(dim)
            continue
        value = datum.integrand(exact, [(), (dim, dim)])
        value = value if value.ufl_shape else value * ufl.Identity(dim)
        test = ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0, (dim, dim))))
        sums = forms.vector(ufl.inner(value, test) * exact.measure(datum.region))
        volumes = forms.vector(ufl.TestFunction(cells) * ufl.dx(mesh))
        means[mine] = (sums.reshape(-1, dim, dim) / volumes[:, None, None])[mine]
    means = means[cells.dofmap.list[samples.cells, 0]]
    return -np.einsum("sg,sgh,shn->sn", samples.normals, means, samples.gradients)[:, None]


def _selection(comm: MPI.Comm, on: Indices, size: int) -> Matrix:
    rows, columns = preceding(comm, len(on)) + np.arange(len(on)), preceding(comm, size) + on
    return Matrix(from_entries(comm, (len(on), size), rows, columns, np.ones(len(on))))


def _matrix(
    space: dolfinx.fem.FunctionSpace,
    cells: Indices,
    coefficients: Floats,
    numbers: Indices,
    held: int,
) -> Matrix:
    width = coefficients.shape[1]
    rows = (numbers[:, None] * width + np.arange(width))[:, :, None]
    columns = nodes.global_numbers(space, space.dofmap.list[cells])[:, None]
    (rows, columns), kept = np.broadcast_arrays(rows, columns), coefficients != 0
    shape = held * width, nodes.owned(space)
    return Matrix(
        from_entries(space.mesh.comm, shape, rows[kept], columns[kept], coefficients[kept])
    )
