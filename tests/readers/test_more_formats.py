"""MED, Exodus, VTKHDF, DOLFIN's side files, and the less usual kinds of XDMF.

Gmsh and dolfin-convert wrote `data/converted`: a unit cube, and a box of length 2 beside it.
"""

import gzip
import re
import shutil

import numpy as np
import pytest
import pyvista
from mesh_files import DATA, DOLFIN, FAULTS, POINTS, REGIONS, TRIANGLES, facts, saved, solved_cost
from scipy.io import netcdf_file

import femdca

CONVERTED = DATA.parent / "converted"
MIDDLE = np.array([[0.25], [0.5], [0.0]])


def measures(path, **options):
    found = facts(femdca.read_mesh(path, **options))["groups"]
    return {key: size for key, (_, size) in found.items()}


def test_med_keeps_the_names_of_groups():
    assert measures(CONVERTED / "blocks.med.gz") == {
        (3, "Chip", None): 1,
        (3, "Heat sink", None): 2,
        (2, "Base", None): 3,
    }


def test_dolfins_side_files_are_found_or_given(tmp_path):
    assert measures(CONVERTED / "blocks.xml.gz") == {
        (3, None, 1): 1,
        (3, None, 2): 2,
        (2, None, 3): 3,
    }
    alone = shutil.copy(CONVERTED / "blocks.xml.gz", tmp_path)
    assert measures(alone, facets=CONVERTED / "blocks_facet_region.xml.gz") == {(2, None, 3): 3}


def test_facets_numbered_as_older_dolfin_did(tmp_path):
    text = gzip.decompress((CONVERTED / "blocks.xml.gz").read_bytes()).decode()
    x = np.array(re.findall(r' z="(\S+)"', text), dtype=float)
    cells = np.sort(np.array(re.findall(r'v\d="(\d+)"', text), dtype=int).reshape(-1, 4))
    faces = dict.fromkeys(tuple(np.delete(cell, k)) for cell in cells for k in range(4))
    rows = [f'<entity index="{k}" value="{3 * (not x[[*f]].any())}"/>' for k, f in enumerate(faces)]
    markers = f'<dolfin><mesh_function type="uint" dim="2">{"".join(rows)}</mesh_function></dolfin>'
    saved(tmp_path / "a_facet_region.xml", markers.encode())
    assert measures(saved(tmp_path / "a.xml", text.encode())) == {(2, None, 3): 3}


def test_a_side_file_of_another_mesh_is_named_and_left_out(tmp_path):
    shutil.copy(CONVERTED / "blocks_facet_region.xml.gz", tmp_path)
    (note,) = femdca.read_mesh(saved(tmp_path / "blocks.xml", DOLFIN)).notes
    assert "blocks_facet_region.xml.gz" in note


def exodus(path):
    """The rectangle of four triangles in two blocks, with the side set x = 0 and a field."""
    with netcdf_file(path, "w", version=2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, b"rectangle"
        sizes = {"time_step": None, "len_name": 33, "len_string": 33, "num_dim": 2, "num_nodes": 6}
        sizes |= {"num_elem": 4, "num_el_blk": 2, "num_side_sets": 1, "num_side_ss1": 1}
        sizes |= {"num_el_in_blk1": 3, "num_el_in_blk2": 1, "num_nod_var": 1}
        for name, size in (sizes | {"num_nod_per_el1": 3, "num_nod_per_el2": 3}).items():
            file.createDimension(name, size)

        def put(name, dimensions, values, /, **attributes):
            values = np.asarray(values)
            if values.dtype.kind == "U":
                values = values.astype("S33").view("S1").reshape(-1, 33)
            variable = file.createVariable(
                name, {"f": "d", "i": "i", "S": "c"}[values.dtype.kind], dimensions.split()
            )
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)

        put("time_whole", "time_step", [0.0])
        put("coordx", "num_nodes", POINTS[:, 0])
        put("coordy", "num_nodes", POINTS[:, 1])
        for kind, count, numbers, names in (
            ("eb", "num_el_blk", [1, 20], ["", "Chip"]),
            ("ss", "num_side_sets", [3], ["Left"]),
        ):
            put(f"{kind}_status", count, np.ones_like(numbers))
            put(f"{kind}_prop1", count, numbers, name=b"ID")
            put(f"{kind}_names", f"{count} len_name", names)
        for k in (1, 2):
            put(
                f"connect{k}",
                f"num_el_in_blk{k} num_nod_per_el{k}",
                TRIANGLES[k == REGIONS] + 1,
                elem_type=b"TRI3",
            )
        put("elem_ss1", "num_side_ss1", [2])
        put("side_ss1", "num_side_ss1", [3])
        put("name_nod_var", "num_nod_var len_name", ["T"])
        put("vals_nod_var1", "time_step num_nodes", [POINTS @ [0.1, 3, 0]])
    return path


def test_exodus_blocks_side_sets_and_fields(tmp_path):
    path = exodus(tmp_path / "a.exo")
    assert measures(path) == {(2, None, 1): 1.5, (2, "Chip", 20): 0.5, (1, "Left", 3): 1}
    assert femdca.read_field(path)(MIDDLE) == pytest.approx(1.525, rel=1e-12)
    with pytest.raises(femdca.InputError, match="cut short"):
        femdca.read_mesh(saved(tmp_path / "cut.exo", path.read_bytes()[:-20]))


def test_vtkhdf_in_one_piece_or_in_blocks(tmp_path):
    grid = pyvista.UnstructuredGrid({5: TRIANGLES}, POINTS)
    grid["T"], grid["region"] = POINTS @ [1, 2, 0], REGIONS
    grid.save(tmp_path / "a.vtkhdf")
    assert measures(tmp_path / "a.vtkhdf") == {(2, None, 1): 1.5, (2, None, 2): 0.5}
    assert femdca.read_field(tmp_path / "a.vtkhdf", "T")(MIDDLE) == pytest.approx(1.25)
    del grid.cell_data["region"]
    pyvista.MultiBlock({"A": grid, "B": grid.translate([2, 0, 0])}).save(tmp_path / "b.vtkhdf")
    assert measures(tmp_path / "b.vtkhdf") == {(2, "A", None): 2, (2, "B", None): 2}
    assert facts(femdca.read_mesh(tmp_path / "b.vtkhdf"))["vertices"] == 10


@pytest.mark.parametrize(
    ("name", "cells", "vertices", "measure"),
    [
        ("xdmf-collections/coll.xdmf", 2, 6, 2),
        ("xdmf-collections/coll_explicit.xdmf", 2, 6, 2),
        ("xdmf-collections/mb.xmf", 8, 15, 8),
        ("xdmf-collections/polyline.xdmf", 2, 3, 2),
        ("xdmf-hdf-slices/step.xdmf", 2, 4, 1),
    ],
)
def test_xdmf_collections_polylines_and_slices(name, cells, vertices, measure):
    found = facts(femdca.read_mesh(FAULTS / name))
    assert (found["cells"], found["vertices"], found["measure"]) == (cells, vertices, measure)


def test_an_xdmf_hyperslab(tmp_path):
    text = """<Xdmf><Domain><Grid><Topology Type="Triangle"><DataItem Dimensions="1 3">0 1 2
    </DataItem></Topology><Geometry Type="XY"><DataItem ItemType="HyperSlab" Dimensions="3 2">
    <DataItem Dimensions="3 2">0 1  1 2  3 2</DataItem><DataItem Dimensions="3 4">
    9 0 9 0  9 4 9 0  9 0 9 3</DataItem></DataItem></Geometry></Grid></Domain></Xdmf>"""
    assert facts(femdca.read_mesh(saved(tmp_path / "a.xdmf", text.encode())))["measure"] == 6


def test_a_checkpoint_of_legacy_dolfin(tmp_path):
    path = FAULTS / "legacy-checkpoint-xdmf/t.xdmf"
    assert femdca.read_field(path, "T")(MIDDLE) == pytest.approx(3)
    other = saved(tmp_path / "a.xdmf", path.read_bytes().replace(b'Degree="1"', b'Degree="2"'))
    with pytest.raises(femdca.InputError, match=r"checkpoint in CG2.*XDMFFile\.write"):
        femdca.read_field(other)


@pytest.mark.parametrize("writer", ["dolfinx", "vtk"])
def test_a_plane_tensor_padded_to_nine_numbers(writer):
    cost = solved_cost("dolfinx-tensor-2d/problem.toml", f"equation.diffusion.field={writer}")
    assert cost == pytest.approx(0.4272985372, rel=1e-6)


def test_cells_named_all_do_not_hide_the_whole_boundary():
    assert solved_cost("group-named-all/problem.toml") == pytest.approx(0.1515280928, rel=1e-6)


def _grid(cell, values, name="T", time=""):
    return (
        f'<Grid>{time}<Topology TopologyType="Triangle"><DataItem Dimensions="1 3" '
        f'NumberType="Int">{cell}</DataItem></Topology><Geometry GeometryType="XY">'
        '<DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>'
        f'<Attribute Name="{name}"><DataItem Dimensions="4">{values}</DataItem></Attribute></Grid>'
    )


def test_xdmf_grids_on_the_same_points_keep_their_own_values(tmp_path):
    def read(*grids):
        text = f'<Xdmf><Domain><Grid GridType="Collection">{"".join(grids)}</Grid></Domain></Xdmf>'
        (tmp_path / "a.xdmf").write_text(text)
        return femdca.read_field(tmp_path / "a.xdmf")

    field = read(_grid("0 1 2", "7 7 7 0"), _grid("0 2 3", "7 0 7 7"))
    assert field(np.array([[0.75, 0.25], [0.25, 0.75]])) == pytest.approx(7)
    with pytest.raises(femdca.InputError, match="steps"):
        read(*(_grid("0 1 2", "1 1 1 1", time=f'<Time Value="{t}"/>') for t in (0, 1)))(
            np.zeros((2, 1))
        )
