"""Prisms, pyramids and mixed cells become simplices that fill the same body and fit each other."""

from itertools import product

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import POINTS, TRIANGLES, facts, numbered, with_meshio

import femdca
from femdca._readers.meshes.summary import measure

HEXAHEDRON = [
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
]
FACES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def hybrid(seed, jitter=0.3):
    """The cube (0, 2)³: columns of prisms, hexahedra or six pyramids a box, numbered at random."""
    random = np.random.default_rng(seed)
    points = [*map(np.array, product((0.0, 1.0, 2.0), repeat=3))]
    points[13] += random.uniform(-jitter, jitter, 3)
    cells = {"hexahedron": [], "wedge": [], "pyramid": [], "quad": []}
    for i, j, k in product((0, 1), repeat=3):
        box = np.array([9 * (i + a) + 3 * (j + b) + k + c for a, b, c in HEXAHEDRON])
        if i == j == 0:
            cells["wedge"] += [box[[0, 1, 2, 4, 5, 6]], box[[0, 2, 3, 4, 6, 7]]]
        elif j == 1 and k == i:
            points.append(np.mean([points[node] for node in box], axis=0))
            cells["pyramid"] += [[*box[face], len(points) - 1] for face in FACES]
        else:
            cells["hexahedron"].append(box)
        cells["quad"] += [box[FACES[5]]] * (i == 0)
    order = random.permutation(len(points))
    blocks = [(name, np.argsort(order)[np.array(rows)]) for name, rows in cells.items()]
    return blocks, np.array(points)[order]


def outer_measure(mesh):
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    return measure(mesh, dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))


@given(st.integers(0, 10**6), st.sampled_from(["a.vtu", "a.xdmf", "a.mesh", "a.msh"]))
def test_the_tetrahedra_fill_the_body_and_keep_the_groups(tmp_path_factory, seed, name):
    blocks, points = hybrid(seed)
    tags = [np.full(len(rows), tag) for tag, (_, rows) in enumerate(blocks, 1)]
    options = {"key": "gmsh:physical", "file_format": "gmsh22"} if name == "a.msh" else {}
    grouped = femdca.read_mesh(
        with_meshio(tmp_path_factory.mktemp("m") / name, blocks, tags, points, **options)
    )
    assert facts(grouped)["measure"] == pytest.approx(8)
    # Faces that did not fit would count as boundary.
    assert outer_measure(grouped.mesh) == pytest.approx(24)
    groups = numbered(grouped)
    assert (groups[2, 4], groups[3, 3][0]) == ((8, 4), 24)
    assert sum(groups[3, tag][1] for tag in (1, 2, 3)) == pytest.approx(8)
    assert "were split into" in grouped.notes[0]


def test_facets_of_a_second_file_and_fields_follow_the_split(tmp_path):
    (*cells, quads), points = hybrid(1)
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, cells, {"T": points @ [1, 2, 3]}))
    facets = with_meshio(tmp_path / "b.vtu", [quads], [np.full(4, 7)], points)
    assert numbered(femdca.read_mesh(tmp_path / "a.vtu", facets=facets, refine=1)) == {
        (2, 7): (32, 4)
    }
    x = np.random.default_rng(0).uniform(0, 2, (3, 200))
    assert femdca.read_field(tmp_path / "a.vtu")(x) == pytest.approx(np.array([1, 2, 3]) @ x)


@pytest.mark.parametrize("turn", range(4))
def test_a_quadrilateral_is_cut_at_its_reflex_angle(tmp_path, turn):
    points = POINTS.copy()
    points[5] = 1.2, 0.3, 0
    blocks = [("triangle", TRIANGLES[:2]), ("quad", np.roll([[1, 2, 5, 4]], turn, axis=1))]
    grouped = femdca.read_mesh(with_meshio(tmp_path / "a.vtu", blocks, [], points))
    assert facts(grouped)["measure"] == pytest.approx(1.25)
