"""Files and sizes that cannot be used get an `InputError` that names the cause."""

import re
from contextlib import suppress

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import (
    ABAQUS,
    DOLFIN,
    LINES,
    POINTS,
    TRIANGLES,
    facts,
    msh,
    saved,
    with_dolfinx,
    with_meshio,
)

from femdca._errors import InputError
from femdca._readers import memory
from femdca._readers.memory import check_size
from femdca._readers.meshes import read_mesh

FILES = [
    *["v2.msh", "v2b.msh", "v40.msh", "v41.msh", "v41b.msh", "a.inp", "a.xml", "a.mesh", "a.meshb"],
    *["a.vtk", "b.vtk", "old.vtk", "a.vtu", "b.vtu", "a.vti", "a.xdmf", "dolfinx.xdmf"],
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    texts = [msh("2.2"), msh("2.2", True), msh("4"), msh(), msh(binary=True), ABAQUS, DOLFIN]
    for name, data in zip(FILES, texts, strict=False):
        saved(folder / name, data)
    for name in "a.mesh", "a.meshb", "b.vtk", "b.vtu":
        with_meshio(folder / name)
    for name in "a.vtk", "a.vtu":
        with_meshio(folder / name, binary=False)
    with_meshio(folder / "old.vtk", binary=False, file_format="vtk42")
    with_meshio(folder / "a.xdmf", data_format="XML")
    with_dolfinx(folder / "dolfinx.xdmf")
    pyvista.ImageData(dimensions=(3, 2, 1)).save(folder / "a.vti")
    return folder


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_file_never_gives_part_of_the_mesh(folder, name):
    data = (folder / name).read_bytes()
    whole = facts(read_mesh(folder / name))["cells"]
    refused = 0
    for end in range(0, len(data), 11):
        try:
            cells = facts(read_mesh(saved(folder / f"cut-{name}", data[:end])))["cells"]
        except InputError as error:
            refused += f"cut-{name}" in str(error)
        else:
            # An Abaqus deck announces no counts and has no end mark.
            assert cells == whole or name == "a.inp", end
    assert refused > len(data) // 11 // 2


@pytest.mark.parametrize(
    ("name", "count", "huge"),
    [
        ("v2.msh", rb"Nodes\n7", b"Nodes\n%d"),
        ("v2.msh", rb"Elements\n7", b"Elements\n%d"),
        ("v2b.msh", rb"Nodes\n7", b"Nodes\n%d"),
        ("v40.msh", rb"Nodes\n1 7", b"Nodes\n1 %d"),
        ("v41.msh", rb"Nodes\n1 7", b"Nodes\n1 %d"),
        ("v41.msh", rb"Nodes\n1", b"Nodes\n%d"),
        ("v41.msh", rb"2 1 0 7", b"2 1 0 %d"),
        ("v41.msh", rb"Entities\n0", b"Entities\n%d"),
        ("a.xml", rb'size="4"', b'size="%d"'),
        ("a.mesh", rb"Vertices\n6", b"Vertices\n%d"),
        ("a.vtk", rb"POINTS 6", b"POINTS %d"),
        ("b.vtk", rb"POINTS 6", b"POINTS %d"),
        ("old.vtk", rb"CELLS 7", b"CELLS %d"),
        ("b.vtu", rb'Points="6', b'Points="%d'),
        ("b.vtu", rb'Cells="7', b'Cells="%d'),
        ("a.vti", rb'Piece Extent="0 2', b'Piece Extent="0 %d'),
        ("a.xdmf", rb'Dimensions="6', b'Dimensions="%d'),
        ("dolfinx.xdmf", rb'Dimensions="9', b'Dimensions="%d'),
    ],
)
def test_a_header_that_claims_a_trillion(folder, name, count, huge):
    data, changes = re.subn(count, huge % 10**12, (folder / name).read_bytes(), count=1)
    assert changes
    with pytest.raises(InputError, match="damaged"):
        read_mesh(saved(folder / f"huge-{name}", data))


def test_bad_hdf5(tmp_path):
    path, heavy = with_meshio(tmp_path / "a.xdmf"), tmp_path / "a.h5"
    with h5py.File(heavy, "a") as file:
        del file["data0"]
        file.create_dataset("data0", (10**12, 3), "f8", chunks=(100, 3))
    with pytest.raises(InputError, match="more than memory"):
        read_mesh(path)
    heavy.write_bytes(heavy.read_bytes()[:1000])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(path)
    heavy.unlink()
    with pytest.raises(InputError, match=r"a\.h5' is missing"):
        read_mesh(path)


WORDS = [
    b"",
    b"0",
    b"1",
    b"-1",
    b"3",
    b"99",
    b"1e300",
    b"nan",
    b"9" * 12,
    b"9" * 30,
    b"\n",
    b"\xff",
]


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(WORDS)), min_size=1, max_size=3))
def test_fuzz(folder, name, edits):
    words = re.split(rb"(\d+|[A-Za-z]+|[\x01-\x07])", (folder / name).read_bytes())
    for place, word in edits:
        words[(2 * place + 1) % (len(words) - 1)] = word
    with suppress(InputError):
        assert facts(read_mesh(saved(folder / f"fuzz-{name}", b"".join(words))))["measure"] > 0


def moved(node, place):
    points = POINTS.copy()
    points[node] = place
    return points


@pytest.mark.parametrize(
    ("cells", "points", "message"),
    [
        ({"polygon": [[0, 1, 2, 5, 3]]}, POINTS, "not supported.*polygon: 1"),
        ({"triangle": TRIANGLES[:2], "quad": [[1, 2, 4, 5]]}, POINTS, "folded"),
        ({"wedge": [range(6)]}, POINTS, "degenerate"),
        ({"vertex": [[0], [1]]}, POINTS, "no domain cells"),
        ({"triangle": [[0, 1, 4], [0, 1, 2]]}, POINTS, r"1 of its 2 cells.*near \(1, 0\)"),
        ({"triangle": [[0, 1, 1], [1, 2, 5]]}, POINTS, "degenerate"),
        ({"quad": [[0, 1, 3, 4]]}, POINTS, "folded"),
        ({"tetra": [[0, 1, 3, 4]]}, POINTS, "degenerate"),
        ({"triangle": [[0, 1, 3], [0, 1, 4], [0, 1, 5]]}, POINTS, "overlap"),
        ({"triangle": TRIANGLES}, moved(2, np.nan), "not finite"),
        ({"triangle": TRIANGLES}, moved(2, np.inf), "not finite"),
        ({"triangle": TRIANGLES + 1}, POINTS, "node that is not among the 6"),
        ({"line": LINES[:1]}, POINTS[:, ::-1], "give this file as `facets`"),
    ],
)
def test_unusable_cells(tmp_path, cells, points, message):
    blocks = [(kind, np.array(nodes)) for kind, nodes in cells.items()]
    with pytest.raises(InputError, match=message):
        read_mesh(with_meshio(tmp_path / "a.vtu", blocks, [], points))


def test_curved_cells_that_do_not_share_their_common_node(tmp_path):
    corners = POINTS[TRIANGLES[:2]]
    points = np.vstack([POINTS, *(corners + np.roll(corners, -1, axis=1)) / 2])
    cells = [("triangle6", np.hstack([TRIANGLES[:2], np.arange(6, 12).reshape(2, 3)]))]
    assert len(read_mesh(with_meshio(tmp_path / "a.vtu", cells, [], points)).mesh.geometry.x) == 9
    points[8, 0] += 0.05
    with pytest.raises(InputError, match=r"disagree.*near \(0.5, 0.5\)"):
        read_mesh(with_meshio(tmp_path / "a.vtu", cells, [], points))


def test_thin_cells_far_from_the_origin_are_not_degenerate(tmp_path):
    points = POINTS * np.array([1, 1e-7, 1]) + np.array([5e5, 0, 0])
    assert facts(read_mesh(saved(tmp_path / "a.msh", msh(points=points))))["measure"] == 2e-7


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.msh", b" \n", "empty"),
        ("a.geo", b'Point(1) = {0, 0, 0};\nPrintf("ran");', "mesh it first"),
        ("a.msh", b"(0 Fluent)", "Fluent"),
        ("a.msh", msh().replace(b"4.1 0 8", b"3 0 8"), "version 3"),
        ("a.msh", msh(triangles=TRIANGLES + 3), "node 80 is used but never defined"),
        ("a.msh", msh().replace(b"2.0 1.0 0.0", b"2,0 1,0 0,0"), "found '2,0'"),
        ("a.inp", b"*Include, input=a.inp\n", "includes itself"),
        ("a.inp", b"*Node\n1,0\n2,1\n3,2\n*Element,type=T2D2\n1,1,2", "seems cut short"),
        ("a.inp", ABAQUS.replace(b"CPS3", b"U1"), "type U1"),
        (
            "a.pvd",
            b'<VTKFile type="Collection"><Collection><DataSet file="a.pvd"/>'
            b"</Collection></VTKFile>",
            "circle",
        ),
    ],
)
def test_wrong_files(tmp_path, name, data, message):
    with pytest.raises(InputError, match=message):
        read_mesh(saved(tmp_path / name, data))


def test_gmsh_saved_the_boundary_alone(tmp_path):
    data = re.sub(rb"2 [12] 2 1\n.*\n", b"", msh()).replace(b"7 7 1 7", b"3 3 1 3")
    with pytest.raises(InputError, match=r"no domain cells.*add a Physical Surface"):
        read_mesh(saved(tmp_path / "a.msh", data))


def test_wrong_arguments(folder):
    for path in folder / "absent.msh", folder, 3, None:
        with pytest.raises(InputError, match="path"):
            read_mesh(path)
    for refine in -1, 1.5, "1", True:
        with pytest.raises(InputError, match="refine: expected a whole number"):
            read_mesh(folder / "v41.msh", refine=refine)
    for refine in 50, np.int64(50), 10**18:
        with pytest.raises(InputError, match=r"refine: .*memory"):
            read_mesh(folder / "v41.msh", refine=refine)


def test_size_limit(monkeypatch):
    monkeypatch.setattr(memory, "node_memory", lambda: 7 * 10**9)
    check_size(20_000_000, 2, MPI.COMM_WORLD)
    with pytest.raises(InputError, match=r"20,000,000 cells needs at least 10 GB.*7\.0 GB"):
        check_size(20_000_000, 3, MPI.COMM_WORLD)
    with pytest.raises(InputError, match="1e400 cells"):
        check_size(10**400, 1, MPI.COMM_WORLD)


def test_limits_of_enclosing_control_groups(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/memory.max").write_text("1000\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    membership = saved(tmp_path / "cgroup", b"0::/job/step\n")
    assert [*memory._cgroup_limits(membership, tmp_path)] == [1000]
