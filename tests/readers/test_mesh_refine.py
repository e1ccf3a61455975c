"""Refinement keeps the geometry and the groups, and no result depends on the number of ranks."""

import dolfinx
import launch
import numpy as np
import pytest
import ufl
from mesh_files import DATA, POINTS, facts, midpoints, msh, saved, with_dolfinx, with_meshio

from femdca._readers.meshes import read_mesh


@pytest.mark.parametrize("path", sorted(DATA.glob("*.msh")), ids=lambda path: path.name)
def test_refinement_keeps_measures_and_stays_conforming(path):
    coarse, fine = read_mesh(path), read_mesh(path, refine=2)
    dim = fine.mesh.topology.dim
    assert facts(fine)["groups"] == {
        key: pytest.approx((count * 4 ** key[0], size))
        for key, (count, size) in facts(coarse)["groups"].items()
    }
    np.testing.assert_allclose(midpoints(fine, fine.groups[1])[:, 0], 0, atol=1e-12)
    outer = [len(dolfinx.mesh.exterior_facet_indices(g.mesh.topology)) for g in (coarse, fine)]
    assert outer[1] == outer[0] * 4 ** (dim - 1)
    nodes = fine.mesh.geometry.x
    assert len(np.unique(nodes.round(8) + 0.0, axis=0)) == len(nodes)


def test_a_curved_edge_stays_curved(tmp_path):
    # Archimedes: the parabola adds 2/3 × 0.3 to the triangle.
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, -0.3, 0], [0.5, 0.5, 0], [0, 0.5, 0]])
    path = with_meshio(tmp_path / "a.vtu", [("triangle6", [range(6)])], [], points)
    mesh = read_mesh(path, refine=2).mesh
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh))) == pytest.approx(0.7)


def test_groups_of_every_dimension_and_the_shape_of_tetrahedra(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0.2, 1, 0], [0.9, 0.3, 0.7]])
    cells = [
        (kind, [range(k + 1)]) for k, kind in enumerate(["vertex", "line", "triangle", "tetra"])
    ]
    path = with_meshio(tmp_path / "a.vtu", cells, [[1]] * 4, points)
    widest = []
    for refine in 1, 4:
        grouped = read_mesh(path, refine=refine)
        for group in grouped.groups:
            assert len(group.entities) == 2 ** (refine * group.dim)
            centre = midpoints(grouped, group).mean(axis=0)
            np.testing.assert_allclose(centre, points[: group.dim + 1].mean(axis=0), atol=1e-12)
        widest.append(2**refine * grouped.mesh.h(3, grouped.groups[0].entities).max())
    assert widest[1] == pytest.approx(widest[0])


def test_intervals(tmp_path):
    cells = [("line", [[0, 1], [2, 1]]), ("vertex", [[2]])]
    grouped = read_mesh(with_meshio(tmp_path / "a.vtu", cells, [[1, 2], [3]]), refine=3)
    assert [*facts(grouped)["groups"].values()] == [(8, 1), (8, 1), (1, None)]
    assert midpoints(grouped, grouped.groups[2]).tolist() == [[2, 0, 0]]


ON_RANKS = """
import json, sys, zlib
from mpi4py import MPI
import dolfinx, numpy as np
from femdca._errors import InputError
from femdca._mesh.internals import cell_points
from femdca._readers.meshes import read_mesh
from mesh_files import facts

def seen(path, refine):
    try:
        grouped = read_mesh(path, refine=refine)
    except InputError as error:
        return comm.allgather(str(error)).count(str(error)) == comm.size and str(error)
    mesh, topology = grouped.mesh, grouped.mesh.topology
    nodes = mesh.geometry.input_global_indices[cell_points(mesh)].tolist()
    corners = mesh.geometry.x[cell_points(mesh)].tolist()
    cells = comm.allreduce([*zip(topology.original_cell_index.tolist(), nodes, corners)])
    for group in grouped.groups:
        flags = dolfinx.la.vector(topology.index_map(group.dim))
        flags.array[group.entities] = 1
        flags.scatter_forward()
        assert np.array_equal(np.flatnonzero(flags.array), group.entities), "ghosts disagree"
    return [str(facts(grouped)), zlib.crc32(str(sorted(set(map(str, cells)))).encode())]

comm = MPI.COMM_WORLD
results = [seen(path, refine) for path in sys.argv[1:] for refine in (0, 1, 50)]
if comm.rank == 0:
    print(json.dumps(results))
"""


def test_any_number_of_ranks(tmp_path):
    branching = [("triangle", [[0, 1, 3], [0, 1, 4], [0, 1, 5]])]
    lifted = np.column_stack([POINTS[:, :2], [0, 0, 0, 0, 1, -1]])
    paths = [
        saved(tmp_path / "a.msh", msh()),
        saved(tmp_path / "cut.msh", msh()[:300]),
        tmp_path / "absent.msh",
        with_dolfinx(tmp_path / "a.xdmf"),
        with_meshio(tmp_path / "fins.vtu", branching, [[1, 2, 3]], lifted),
        with_meshio(tmp_path / "one.vtu", [("line", [[0, 1]])], [[1]]),
        DATA / "hexahedron20.msh",
        DATA / "triangle21.msh",
        launch.ROOT / "meshes" / "plate.msh",
        *(launch.SHARED / "meshes").glob("overlap*"),
        *(launch.SHARED / "meshes").glob("tet_*"),
    ]
    serial = launch.script(ON_RANKS, *paths, limit=120)
    assert all(serial)
    for ranks in 2, 3:
        assert launch.script(ON_RANKS, *paths, ranks=ranks, limit=120) == serial


def test_importing_the_readers_loads_no_file_library():
    source = """
        import json, sys
        import femdca._readers.fields, femdca._readers.meshes
        print(json.dumps([m for m in ("h5py", "meshio", "pyvista") if m in sys.modules]))
    """
    assert launch.script(source) == []
