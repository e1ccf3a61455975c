"""The checkpoint of a run that refines its mesh: the latest mesh, and the start on it.

It has format 3. The arrays are the mesh's points and cells, the start's two fields cell by cell,
and each group as a list of cell × (entities of a cell) + the entity's place in it.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import dolfinx.fem
import numpy as np
from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._mesh.cells import cell_numbers, owned_cells
from femdca._mesh.groups import GroupedMesh, SeamlessMesh
from femdca._mesh.internals import cell_points
from femdca._parallel import collective
from femdca._readers.cell_kinds import Kind, kind_of
from femdca._readers.meshes.checks import most_cells_on_a_facet
from femdca._readers.meshes.clean import CleanMesh
from femdca._readers.meshes.distribute import distribute
from femdca._readers.raw_mesh import Label
from femdca._refinement.lineage import entities_of_cells
from femdca._solvers.stages import Settings
from femdca._statement import regions
from femdca._storage import blocks
from femdca._storage.checkpoint_place import FORMAT, Place
from femdca._storage.reading import reading


class Reached(NamedTuple):
    mesh: GroupedMesh
    rows: Sequence[Any]  # of the levels before it
    start: tuple[Function, Function, Floats]  # the control, the relaxed one, and the actuators


@dataclass(frozen=True)
class MeshCheckpoint:
    place: Place

    def save(self, reached: Reached, settings: Settings) -> None:
        grouped, mesh, (*fields, actuators) = reached.mesh, reached.mesh.mesh, reached.start
        held, index_map = owned_cells(mesh), mesh.geometry.index_map()
        cells = cell_points(mesh)[:held]
        arrays = [
            mesh.geometry.x[: index_map.size_local, : mesh.geometry.dim],
            index_map.local_to_global(cells.ravel()).astype(np.int64),
            *(field.x.array[field.function_space.dofmap.list[:held]] for field in fields),
        ]
        for group in grouped.groups:
            flags = regions.of_group(grouped, group).mask[entities_of_cells(mesh, group.dim)[:held]]
            cell, entity = np.nonzero(flags)
            arrays.append((cell_numbers(mesh)[cell] * flags.shape[1] + entity).astype(np.int64))
        header = {
            "format": FORMAT,
            "levels": [asdict(row) for row in reached.rows],
            "kind": asdict(kind_of(mesh)),
            "dimension": mesh.geometry.dim,
            "groups": [[group.name, group.number, group.dim] for group in grouped.groups],
            "notes": grouped.notes,
            "degree": fields[0].function_space.ufl_element().degree,
            "actuators": np.asarray(actuators).tolist(),
            "vectors": ["control", "relaxed"],
        }
        self.place.write(settings, header, arrays)

    def restore(self, settings: Settings) -> Reached | None:
        """Its rows are dictionaries."""
        if (stored := self.place.opened(settings)) is None:
            return None
        header, comm, path = stored.header, self.place.comm, self.place.path
        with collective(comm), reading(path):
            types = [float, np.int64, float, float, *[np.int64] * len(header["groups"])]
            points, cells, control, relaxed, *members = blocks.read(path, stored.start, types)
            kind, points = Kind(**header["kind"]), points.reshape(-1, header["dimension"])
            cells = cells.reshape(-1, kind.node_count)
            fields = [values.reshape(len(cells), -1) for values in (control, relaxed)]
            whole = None
            if comm.rank == 0:
                if cells.min() < 0 or cells.max() >= len(points):
                    raise ValueError("its cells name points that it lacks")
                if not all(np.isfinite(values).all() for values in (points, *fields)):
                    raise ValueError("it holds values that are not finite")
                keys = [(dim, Label(name, number)) for name, number, dim in header["groups"]]
                groups, links = dict(zip(keys, members, strict=True)), 2
                if kind.dim < points.shape[1]:
                    links = most_cells_on_a_facet(kind, points, cells)
                whole = CleanMesh(kind, np.array(points), np.array(cells), groups, links, ())
        found, degree = distribute(whole, comm), header["degree"]
        space = dolfinx.fem.functionspace(found.mesh, ("Lagrange" if degree else "DG", degree))
        first, second = Function(space), Function(space)
        for function, values in zip((first, second), fields, strict=True):
            function.x.array[space.dofmap.list] = values[found.mesh.topology.original_cell_index]
        mesh = SeamlessMesh(found.mesh, found.groups, tuple(header["notes"]))
        actuators = np.reshape(header["actuators"], (-1, 4))
        return Reached(mesh, header["levels"], (first, second, actuators))
