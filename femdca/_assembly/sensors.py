"""The distance of the state from readings at points: ½ Σ wⱼ (y(xⱼ) − dⱼ)²."""

from dataclasses import dataclass, replace

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats, Indices
from femdca._assembly.states import Masses
from femdca._errors import InputError
from femdca._linalg.matrix import Matrix, from_entries
from femdca._mesh import nodes
from femdca._mesh.probes import Probes, locate
from femdca._readers.points import Points
from femdca._statement.regions import Region

# A point on a curved wall lies outside the mesh's straight facets by a small share of a cell.
_ON_THE_WALL = 0.05


def probes_in(region: Region, points: Points, where: str, key: str) -> Probes:
    """Refuses points that do not lie in the region, which `where` names."""
    mesh = region.mesh
    probes = locate(mesh, region.dim, region.entities, points.x)
    outside = np.flatnonzero(probes.distances > _ON_THE_WALL * probes.sizes)
    if len(outside):
        first, others = outside[0], len(outside) - 1
        axes = max(mesh.geometry.dim, np.flatnonzero(points.x[first]).max(initial=0) + 1)
        raise InputError(
            f"{points.names[first]}, at {nodes.spelt(points.x[first, :axes])}, lies "
            f"{probes.distances[first]:.3g} outside {where}"
            + f", and so {'does' if others == 1 else 'do'} {others} more" * (others > 0)
            + ". Check the units, or move or remove it.",
            key,
        )
    return probes


@dataclass(frozen=True)
class Sensors:
    space: dolfinx.fem.FunctionSpace
    points: Points
    probes: Probes

    def matrix(self, masses: Masses) -> Matrix:
        dofs, values = self.probes.basis(self.space)
        numbers = nodes.global_numbers(self.space, dofs)
        entries = self._weights[:, None, None] * values[:, :, None] * values[:, None, :]
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
        size, kept = nodes.owned(self.space), entries != 0
        comm = self.space.mesh.comm
        return Matrix(from_entries(comm, (size, size), rows[kept], columns[kept], entries[kept]))

    def at(self, state: Floats) -> tuple[Floats, float]:
        errors = self.readings(nodes.function(self.space, "state", state)) - self.points.values
        dofs, values = self.probes.basis(self.space)
        slope = nodes.summed(
            self.space, dofs, (self._weights * errors[self.probes.mine])[:, None] * values
        )
        return slope, float(self.points.weights @ errors**2 / 2)

    def largest_error(self, state: dolfinx.fem.Function) -> float:
        errors = self.readings(state) - self.points.values
        return float(np.abs(errors[self.points.weights > 0]).max())

    def readings(self, state: dolfinx.fem.Function) -> Floats:
        """What all the sensors would read."""
        (dofs, values), found = self.probes.basis(self.space), np.zeros(len(self.points.x))
        found[self.probes.mine] = np.sum(state.x.array[dofs] * values, axis=1)
        return self.space.mesh.comm.allreduce(found)

    @property
    def _weights(self) -> Floats:
        return self.points.weights[self.probes.mine]


@dataclass(frozen=True)
class Stations:
    """The few places of many readings that each have a time."""

    points: Points
    index: Indices  # the station of each reading
    matrix: Matrix  # from the state at all nodes to the stations, which rank 0 holds

    @classmethod
    def of(cls, space: dolfinx.fem.FunctionSpace, points: Points, region: Region) -> "Stations":
        comm = space.mesh.comm
        x, first, index = np.unique(points.x, axis=0, return_index=True, return_inverse=True)
        distinct = replace(points, x=x, names=[points.names[row] for row in first])
        probes = probes_in(region, distinct, "the mesh", "sensors")
        dofs, values = probes.basis(space)
        rows, columns = np.broadcast_arrays(probes.mine[:, None], nodes.global_numbers(space, dofs))
        shape, kept = (len(x) * (comm.rank == 0), nodes.owned(space)), values != 0
        matrix = from_entries(comm, shape, rows[kept], columns[kept], values[kept])
        return cls(points, index.ravel(), Matrix(matrix))
