"""Every format gives the mesh and the groups that were written."""

import gzip
import json
from unittest.mock import ANY

from mpi4py import MPI

import dolfinx
import launch
import numpy as np
import pytest
import pyvista
from mesh_files import (
    ABAQUS,
    DATA,
    DOLFIN,
    GROUPS,
    LINES,
    NAMES,
    POINTS,
    REGIONS,
    SIDES,
    TRIANGLES,
    facts,
    midpoints,
    msh,
    numbered,
    saved,
    with_dolfinx,
    with_meshio,
)
from vtkmodules import vtkCommonDataModel, vtkIOXML

import femdca
from femdca._errors import InputError
from femdca._mesh.internals import cell_points
from femdca._readers.formats import vtk_process
from femdca._readers.meshes import describe, read_mesh

PUBLIC = launch.SHARED / "meshes"
MANIFEST = json.loads((PUBLIC / "manifest.json").read_text()) if PUBLIC.exists() else []
NAMED = {(dim, NAMES[dim, tag], tag): size for (dim, tag), size in GROUPS.items()}
RECTANGLE = {"cells": 4, "vertices": 6, "measure": 2, "groups": NAMED}


@pytest.mark.parametrize("version", ["2.2", "4", "4.1"])
@pytest.mark.parametrize(
    "options", [{}, {"binary": True}, {"binary": True, "size": 4}, {"binary": True, "order": ">"}]
)
def test_gmsh_versions(tmp_path, capfd, version, options):
    grouped = read_mesh(saved(tmp_path / "a.msh", msh(version, **options)))
    assert facts(grouped) == RECTANGLE
    assert grouped.mesh.geometry.dim == 2
    assert capfd.readouterr() == ("", "")


RESAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("resave", RESAVED)
def test_text_files_as_people_save_them(tmp_path, resave):
    originals = [
        saved(tmp_path / "a.msh", msh()),
        saved(tmp_path / "b.msh", msh("2.2")),
        saved(tmp_path / "a.inp", ABAQUS),
        saved(tmp_path / "a.xml", DOLFIN),
        with_meshio(tmp_path / "a.mesh"),
        with_meshio(tmp_path / "a.vtk", binary=False),
        with_meshio(tmp_path / "a.vtu"),
        with_meshio(tmp_path / "a.xdmf"),
    ]
    for path in originals:
        copy = saved(
            tmp_path / f"pièce n° 2{path.suffix.upper()}", RESAVED[resave](path.read_text())
        )
        assert facts(read_mesh(str(copy))) == facts(read_mesh(path)), path.name


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "zlib"}),
        ("a.vtu", {"compression": "lzma", "header_type": "UInt64"}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"binary": True}),
        ("a.vtk", {"binary": False, "file_format": "vtk42"}),
        ("a.vtk", {"binary": True, "file_format": "vtk42"}),
        ("a.xdmf", {"compression": "gzip"}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "Binary"}),
        ("a.mesh", {}),
        ("a.meshb", {}),
    ],
)
def test_files_from_meshio(tmp_path, name, options):
    assert numbered(read_mesh(with_meshio(tmp_path / name, **options))) == GROUPS


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib"])
def test_vtu_from_vtk_in_pieces(tmp_path, mode, compressor):
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(pyvista.read(with_meshio(tmp_path / "a.vtu")))
    writer.SetFileName(tmp_path / "b.vtu")
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(mode != "Raw")
    writer.SetNumberOfPieces(2)
    writer.Write()
    grouped = read_mesh(tmp_path / "b.vtu")
    assert numbered(grouped) == GROUPS
    assert facts(grouped)["vertices"] == 6


@pytest.mark.parametrize("binary", [False, True])
def test_other_vtk_data_sets(tmp_path, binary):
    image = pyvista.ImageData(dimensions=(3, 4, 2), spacing=(1, 2, 0.5), origin=(1, 1, 1))
    image.point_data["T"] = np.arange(24.0)
    image.field_data["notes"] = ["short", "long " * 30]
    surface = image.extract_surface(algorithm="dataset_surface")
    cases = [
        (image, ".vti", 6, 6),
        (image.cast_to_rectilinear_grid(), ".vtr", 6, 6),
        (image.cast_to_structured_grid(), ".vts", 6, 6),
        (image.cast_to_unstructured_grid(), ".vtu", 6, 6),
        (surface, ".vtp", 22, 32),
        (surface.triangulate().strip(), ".vtp", 44, 32),
    ]
    for dataset, suffix, cells, measure in cases:
        for path in tmp_path / f"a{suffix}", tmp_path / "a.vtk":
            dataset.save(path, binary=binary)
            found = facts(read_mesh(path))
            assert (found["cells"], found["measure"]) == (cells, measure), (suffix, path.name)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *[("QuadraticTriangle", 6), ("QuadraticQuad", 8), ("QuadraticTetra", 10)],
        *[("QuadraticHexahedron", 20), ("TriQuadraticHexahedron", 27)],
        *[("LagrangeTriangle", 15), ("LagrangeQuadrilateral", 16), ("LagrangeTetra", 20)],
        *[("LagrangeHexahedron", 27), ("LagrangeHexahedron", 64)],
    ],
)
def test_vtk_node_order(tmp_path, name, count):
    cell = getattr(vtkCommonDataModel, f"vtk{name}")()
    if name.startswith("Lagrange"):
        cell.GetPointIds().SetNumberOfIds(count)
        cell.GetPoints().SetNumberOfPoints(count)
        if hasattr(cell, "SetUniformOrderFromNumPoints"):
            cell.SetUniformOrderFromNumPoints(count)
        cell.Initialize()
    nodes = np.reshape(cell.GetParametricCoords()[: 3 * count], (count, 3))
    grid = pyvista.UnstructuredGrid([count, *range(count)], [cell.GetCellType()], nodes)
    for path in tmp_path / "a.vtu", tmp_path / "a.vtk":
        grid.save(path)
        assert_nodes_follow(read_mesh(path).mesh, bent=False)


def assert_nodes_follow(mesh, bent):
    """Each node is where the cell's vertices put it, once the bend is undone."""
    x = mesh.geometry.x.copy()
    x[:, 0] /= 1 + bent * x[:, 1]
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    linear = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)).element.basix_element
    weights = linear.tabulate(0, element.points)[0, ..., 0]
    nodes = x[cell_points(mesh)]
    np.testing.assert_allclose(nodes, weights @ nodes[:, : linear.dim], atol=1e-9)


@pytest.mark.parametrize("path", sorted(DATA.glob("*.[mi]*")), ids=lambda path: path.name)
def test_curved_cells_from_gmsh(path):
    grouped = read_mesh(path)
    assert_nodes_follow(grouped.mesh, bent=True)
    found = facts(grouped)
    assert found["measure"] == pytest.approx(1.5)
    if path.suffix != ".mesh":
        sizes = {name: size for (_, name, _), (_, size) in found["groups"].items()}
        assert (sizes["All"], sizes["Left"]) == pytest.approx((1.5, 1))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_xdmf_from_dolfinx(tmp_path, shape, encoding):
    cell, comm = dolfinx.mesh.CellType[shape], MPI.COMM_SELF
    if shape == "interval":
        mesh = dolfinx.mesh.create_unit_interval(comm, 2)
    elif shape.endswith("hedron"):
        mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2, cell)
    else:
        mesh = dolfinx.mesh.create_unit_square(comm, 2, 2, cell)
    grouped = read_mesh(with_dolfinx(tmp_path / "a.xdmf", mesh, encoding))
    dim = mesh.topology.dim
    assert grouped.mesh.geometry.dim == dim
    sizes = {key: size for key, (_, size) in numbered(grouped).items()}
    assert sizes == {(dim, 1): 0.5, (dim - 1, 3): 1 if dim > 1 else None}


def test_facets_in_a_second_file(tmp_path):
    cells = with_meshio(tmp_path / "a.xdmf", [("triangle", TRIANGLES)], [REGIONS], POINTS[:, :2])
    same = with_meshio(tmp_path / "b.xdmf", [("line", LINES)], [SIDES], key="any name")
    renumbered = with_meshio(tmp_path / "c.xdmf", [("line", 5 - LINES)], [SIDES], POINTS[::-1])
    for facets in same, renumbered:
        assert numbered(read_mesh(cells, facets=facets)) == GROUPS
    other = with_meshio(tmp_path / "d.xdmf", [("line", LINES)], [SIDES], 2 * POINTS)
    with pytest.raises(InputError, match=r"d\.xdmf.*3 of its 3 tagged facets are not in the mesh"):
        read_mesh(cells, facets=other)
    with pytest.raises(InputError, match="no tagged facets"):
        read_mesh(cells, facets=cells)


def test_further_tag_arrays_are_groups_by_name(tmp_path):
    grid = pyvista.UnstructuredGrid({5: TRIANGLES}, POINTS)
    grid.cell_data.update({"rank": [0, 0, 1, 1], "MaterialId": 1.0 * REGIONS, "k": [1.0] * 4})
    grid.save(tmp_path / "a.vtu")
    assert [*map(str, read_mesh(tmp_path / "a.vtu").groups)] == ["1", "2", "rank:0", "rank:1"]


def test_abaqus_instances_sets_and_surfaces(tmp_path):
    start = ABAQUS.index(b"*Assembly")
    saved(tmp_path / "part.txt", ABAQUS[:start])
    grouped = read_mesh(saved(tmp_path / "a.inp", b"*Include, input=part.txt\n" + ABAQUS[start:]))
    assert {key[:2]: size for key, size in facts(grouped)["groups"].items()} == {
        (2, "Tile"): (4, 2),
        (2, "Lower half"): (2, 1),
        **{(2, f"{instance}.Tile"): (2, 1) for instance in "AB"},
        **{(2, f"{instance}.Lower half"): (1, 0.5) for instance in "AB"},
        **{(0, f"{instance}.Corner"): (1, None) for instance in "AB"},
        (2, "Nested"): (3, 1.5),
        (1, "Edge"): (1, 1),
        (0, "Corner"): (2, None),
    }
    (edge,) = (group for group in grouped.groups if group.dim == 1)
    np.testing.assert_allclose(midpoints(grouped, edge), [[0, 2.5, 0]], atol=1e-12)


def test_dolfin_xml_markers(tmp_path):
    grouped = read_mesh(saved(tmp_path / "a.xml", DOLFIN))
    assert numbered(grouped) == {(2, 6): (1, 1), (1, 5): (1, 2)}
    np.testing.assert_allclose(midpoints(grouped, grouped.groups[1]), [[1, 0, 0]])


def test_repeated_cells_join_both_groups(tmp_path):
    cells = [("triangle", np.vstack([TRIANGLES, TRIANGLES[:2, ::-1]]))]
    grouped = read_mesh(with_meshio(tmp_path / "a.vtu", cells, [np.array([*REGIONS, 7, 7])]))
    assert facts(grouped)["cells"] == 4
    assert numbered(grouped) == {(2, 1): (3, 1.5), (2, 2): (1, 0.5), (2, 7): (2, 1)}


def test_cells_with_nodes_of_their_own_are_joined(tmp_path):
    cells = [("triangle", np.arange(12).reshape(4, 3))]
    path = with_meshio(tmp_path / "a.vtu", cells, [], POINTS[TRIANGLES.ravel()])
    assert facts(read_mesh(path))["vertices"] == 6


def test_only_a_constant_z_is_dropped(tmp_path):
    for points, gdim in (POINTS + 5, 2), (POINTS[:, [0, 2, 1]], 3), (1e-9 * POINTS[:, ::-1], 3):
        mesh = read_mesh(saved(tmp_path / "a.msh", msh(points=points))).mesh
        assert (mesh.topology.dim, mesh.geometry.dim) == (2, gdim)


def test_description(tmp_path):
    assert describe(read_mesh(saved(tmp_path / "a.msh", msh()))).splitlines() == [
        "cell type     triangle",
        "dimension     2, in 2D space",
        "cells         4",
        "vertices      6",
        "measure       2",
        "bounding box  [0, 2] x [0, 1]",
        "groups        4",
        "",
        "name          number  dimension  count  measure",
        "Große Platte  1       2          3      1.5",
        "Chip          2       2          1      0.5",
        "Left          3       1          1      1",
        "Bottom        4       1          2      2",
    ]


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("lshape", {"Domain": 0.75, "Wall": 4}),
        ("bracket", {"Body": 7.2032e-5, "Chip": 3.2e-6, "Base": 0.006, "Skin": 0.01588}),
        ("plate", {"Steel": 0.01 - 2e-4 * np.pi, "Holes": 0.08 * np.pi, "Left": 0.1, "Top": 0.2}),
        ("channel", {"Downstream": 1.5, "Inlet": 1, "Banks": 8, "Island": 0.3 * np.pi}),
    ],
)
def test_sample_meshes(name, sizes):
    groups = facts(read_mesh(launch.ROOT / "meshes" / f"{name}.msh"))["groups"]
    found = {key[1]: size for key, (_, size) in groups.items() if key[1] in sizes}
    assert found == pytest.approx(sizes, rel=0.005)


@pytest.mark.parametrize("entry", MANIFEST, ids=lambda entry: entry["file"])
def test_public_meshes(entry):
    path = PUBLIC / entry["file"]
    grouped = read_mesh(path, facets=PUBLIC / "mf.xdmf" if path.suffix == ".xdmf" else None)
    found = facts(grouped)
    assert grouped.mesh.geometry.dim == entry["geometric_dimension"]
    assert found["vertices"] == entry["num_vertices"]
    is_split = "+" in entry["cell_type"]
    assert found["cells"] == entry["num_cells"] or is_split
    assert found["measure"] == pytest.approx(entry["measure"], rel=1e-9)
    assert found["groups"] == {
        (g["dim"], g["name"], g["tag"]): (
            ANY if is_split else g["num_elements"],
            g["measure"] and pytest.approx(g["measure"], rel=1e-9),
        )
        for g in entry["groups"]
    }


@pytest.mark.skipif(not MANIFEST, reason="the public meshes are absent")
def test_public_meshes_saved_in_other_ways():
    original = facts(read_mesh(PUBLIC / "fibre_tri_v41.msh"))["groups"]
    for version in "v22", "v41":
        found = facts(read_mesh(PUBLIC / "derived" / f"cells_in_two_groups_{version}.msh"))
        assert found["groups"] == original | {(2, "All", 99): (1050, 100)}
    found = facts(read_mesh(PUBLIC / "derived" / "saveall_partly_tagged_v41.msh"))
    assert found["cells"] == 1050
    assert found["groups"] == {key: size for key, size in original.items() if key[1] != "Epoxy"}
    with pytest.raises(InputError, match=r"no domain cells.*Physical Surface"):
        read_mesh(PUBLIC / "derived" / "no_surface_group_v41.msh")


TYPED = """#vtk datafile Version 6.0
a title \r
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 3 float
0 0 0  0.1 0 0  0 1.0D-1 0
CELLS 2 3
OFFSETS int
0 3
CONNECTIVITY int
0 1 2
CELL_TYPES 1
5
POINT_DATA 3
SCALARS T float
0.1 2 3
FIELD extras 1
time 1 1 double
4
\x1a"""


def test_a_legacy_vtk_file_as_people_type_it(tmp_path):
    path = saved(tmp_path / "a.vtk", TYPED.encode())
    assert read_mesh(path).mesh.geometry.x.max() == 0.1
    assert femdca.read_field(path)(np.zeros((3, 1))) == pytest.approx(0.1, rel=1e-12)


def test_a_crash_of_vtk_is_an_error_and_the_next_file_is_read(tmp_path):
    path = with_meshio(tmp_path / "a.vtu")
    worker = vtk_process._worker().process
    worker.kill()
    worker.wait()
    with pytest.raises(InputError, match="VTK cannot read it"):
        read_mesh(path)
    assert numbered(read_mesh(path)) == GROUPS
