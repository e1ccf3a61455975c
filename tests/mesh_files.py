"""Small mesh files for the tests, and what a mesh that was read looks like from outside."""

import struct
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

import femdca
from femdca._cli.problem_file import ProblemFile
from femdca._readers.meshes import describe

DATA = Path(__file__).parent / "data/meshes"
FAULTS = DATA.parent / "faults"

# The rectangle (0, 2) × (0, 1) in four triangles, the third of them clockwise.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 5, 2], [1, 5, 4]])
REGIONS = np.array([1, 1, 1, 2])
LINES = np.array([[0, 3], [0, 1], [2, 1]])
SIDES = np.array([3, 4, 4])
# By (dimension, number): the count and the measure.
GROUPS = {(2, 1): (3, 1.5), (2, 2): (1, 0.5), (1, 3): (1, 1.0), (1, 4): (2, 2.0)}
NAMES = {(2, 1): "Große Platte", (2, 2): "Chip", (1, 3): "Left", (1, 4): "Bottom"}


def facts(grouped):
    """What `describe` says, with groups as {(dimension, name, number): (count, measure)}."""
    head, _, table = describe(grouped).partition("\n\n")
    found = {line[:12].strip(): line[12:].strip() for line in head.splitlines()}
    groups = {}
    for line in table.splitlines()[1:]:
        name, number, dim, count, size = (None if w == "-" else w for w in line.rsplit(None, 4))
        groups[int(dim), name, number and int(number)] = int(count), size and float(size)
    sizes = {key: float(found[key]) for key in ("cells", "vertices", "measure")}
    return {**sizes, "groups": groups}


def solved_cost(name, *settings):
    return femdca.solve(ProblemFile.read(FAULTS / name, settings, MPI.COMM_WORLD).problem()).cost


def numbered(grouped):
    return {(dim, number): size for (dim, _, number), size in facts(grouped)["groups"].items()}


def midpoints(grouped, group):
    return dolfinx.mesh.compute_midpoints(grouped.mesh, group.dim, group.entities)


def msh(version="4.1", binary=False, size=8, order="<", points=POINTS, triangles=TRIANGLES):
    """The rectangle as Gmsh would write it, with gaps in the node ids and an unused node."""
    codes = {"i": "i", "d": "d", "n": "Q" if size == 8 else "I"}

    def row(layout, *values):
        if binary:
            return struct.pack(order + "".join(codes[code] for code in layout), *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *rows):
        return f"${name}\n".encode() + b"".join(rows) + b"\n" * binary + f"$End{name}\n".encode()

    nodes = [(10 * k + 10, *point) for k, point in enumerate([*points.tolist(), [9, 9, 9]])][::-1]
    elements = [(1, tag, line) for tag, line in zip(SIDES, LINES * 10 + 10, strict=True)]
    elements += [(2, tag, cell) for tag, cell in zip(REGIONS, triangles * 10 + 10, strict=True)]
    names = [f'{dim} {tag} "{name}"\n'.encode() for (dim, tag), name in NAMES.items()]
    header = f"{version} {int(binary)} {size}\n".encode() + (row("i", 1) if binary else b"")
    parts = [section("MeshFormat", header), section("PhysicalNames", b"4\n", *names)]
    if version == "2.2":
        parts.append(section("Nodes", b"7\n", *(row("iddd", *node) for node in nodes)))
        rows = []
        for k, (dim, tag, ids) in enumerate(elements, start=1):
            start = (dim, 1, 2, k) if binary else (k, dim, 2)
            rows.append(row("i" * (len(start) + 3 + dim), *start, tag, tag, *ids))
        return b"".join([*parts, section("Elements", b"7\n", *rows)])

    new = version == "4.1"
    entities = [row("iddddddnin", tag, *[0] * 6, 1, tag, 0) for tag in (3, 4, 1, 2)]
    parts.append(section("Entities", row("nnnn", 0, 2, 2, 0), *entities))
    if new:
        rows = [row("nnnn", 1, 7, 10, 70), row("iiin", 2, 1, 0, 7)]
        rows += [row("n", node[0]) for node in nodes] + [row("ddd", *node[1:]) for node in nodes]
    else:
        rows = [row("nn", 1, 7), row("iiin", 1, 2, 0, 7), *(row("iddd", *node) for node in nodes)]
    parts.append(section("Nodes", *rows))
    rows = [row("nnnn", 7, 7, 1, 7) if new else row("nn", 7, 7)]
    for k, (dim, tag, ids) in enumerate(elements, start=1):
        rows.append(row("iiin", *((dim, tag) if new else (tag, dim)), dim, 1))
        rows.append(row(("n" if new else "i") * (dim + 2), k, *ids))
    return b"".join([*parts, section("Elements", *rows)])


def with_meshio(path, cells=None, tags=None, points=POINTS, key="medit:ref", **options):
    cells = cells or [("triangle", TRIANGLES), ("line", LINES)]
    tags = [REGIONS, SIDES] if tags is None else tags
    mesh = meshio.Mesh(points, cells, cell_data={key: tags} if tags else {})
    meshio.write(path, mesh, **options)
    return path


def with_dolfinx(path, mesh=None, encoding="HDF5"):
    """A mesh with its cells left of x = 0.5 tagged 1, and its facets on x = 0 tagged 3."""
    mesh = mesh or dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for d, edge, tag in (dim, 0.51, 1), (dim - 1, 0.01, 3):
            found = dolfinx.mesh.locate_entities(mesh, d, lambda x, edge=edge: x[0] < edge)
            tags = dolfinx.mesh.meshtags(mesh, d, found, tag)
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)
    return path


ABAQUS = b"""*Heading
** two copies of a part, the second shifted and then turned about the z axis
*Part, name=Tile
*Node
1, 0., 0.
2, 1., 0.
3, 1., 1.
7, , 1.D0
*Element, type=CPS3,
 elset=Tile
10, 1, 2,
 3
20, 1, 3, 7
*ELSET, ELSET="Lower half", GENERATE
10, 15, 5
*Nset, nset=Corner
3,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Tile
*End Instance
*Instance, name=B, part=TILE
2., 0., 0.
0., 0., 0., 0., 0., 1., 90.
*End Instance
*Elset, elset=_Edge_S1, internal, instance=B
10
*Surface, type=ELEMENT, name=Edge
_Edge_S1, S1
*Elset, elset=Nested
A.tile, B.20
*End Assembly
*Step
*Node Output
U
*End Step
"""

DOLFIN = b"""<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org"><mesh celltype="triangle" dim="2">
<vertices size="4">
<vertex index="1" x="2" y="0"/><vertex index="0" x="0" y="0"/>
<vertex index="2" x="0" y="1"/><vertex index="3" x="2" y="1"/></vertices>
<cells size="2">
<triangle index="0" v0="0" v1="1" v2="3"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
<domains>
<mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="0" local_entity="2" value="5"/></mesh_value_collection>
<mesh_value_collection type="uint" dim="2" size="1">
<value cell_index="1" local_entity="0" value="6"/></mesh_value_collection>
</domains></mesh></dolfin>
"""


def saved(path, data):
    path.write_bytes(data)
    return path
