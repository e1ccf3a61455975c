"""Meshes that are not what their user thinks: in pieces, partitioned, periodic or partly hidden."""

import json

import launch
import numpy as np
import pytest
import pyvista
from mesh_files import FAULTS, POINTS, TRIANGLES, facts, msh, saved, with_meshio
from problems import box

import femdca
from femdca._mesh.groups import all_notes


def squares(path, shift, cells=(3, 3), dim=2):
    """Two unit boxes, the second shifted along x."""
    meshes = [box(n, dim) for n in cells]
    points = [mesh.geometry.x + np.array([shift * k, 0, 0]) for k, mesh in enumerate(meshes)]
    rows = [mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1) for mesh in meshes]
    blocks = [("triangle" if dim == 2 else "tetra", np.vstack([rows[0], rows[1] + len(points[0])]))]
    return with_meshio(path, blocks, [], np.vstack(points))


SEAMS = {
    (1, (3, 3), 2): "They touch within [1, 1] x [0, 1], with 4 pairs of nodes",
    (1, (2, 2), 3): "They touch within [1, 1] x [0, 1] x [0, 1], with 9 pairs of nodes",
    (1.001, (3, 4), 2): "They touch within [1, 1.001] x [0, 1], with nodes that do not match",
    (0.6, (3, 4), 2): "They overlap within [0.6, 1.1] x [0, 1]",
    (2, (3, 3), 2): "They were not found to touch",
}
NOTES = """
import json, sys
from mpi4py import MPI
import femdca
from femdca._mesh.groups import all_notes
notes = [all_notes(femdca.read_mesh(path)) for path in sys.argv[1:]]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(notes))
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_pieces_are_counted_and_their_contacts_found(tmp_path, ranks):
    paths = [squares(tmp_path / f"{k}.xdmf", *case) for k, case in enumerate(SEAMS)]
    whole = [launch.ROOT / "meshes/plate.msh", saved(tmp_path / "four.msh", msh())]
    *found, first, second = launch.script(NOTES, *paths, *whole, ranks=ranks)
    assert first == second == []
    for (note,), told in zip(found, SEAMS.values(), strict=True):
        assert note.startswith(f"The mesh is in 2 pieces. {told}")


def test_every_solve_names_a_seam_and_merge_closes_it(tmp_path):
    folder = FAULTS / "touching-parts"
    assert "2 pieces" in launch.cli("mesh", folder / "apart.msh").stdout
    solve = "solve", folder / "problem.toml", "--no-plot", "--out", tmp_path
    assert "5 pairs of nodes at the same place" in launch.cli(*solve).stdout
    assert "pieces" not in launch.cli(*solve, "--set", "mesh.merge=true", ranks=2).stdout
    cost = json.loads((tmp_path / "summary.json").read_text())["cost"]
    assert cost == pytest.approx(0.5972412003, rel=1e-6)
    plain = femdca.read_mesh(folder / "apart.msh").mesh
    assert "2 pieces" in femdca.solve(femdca.Problem(plain, target=1, alpha=1, beta=0)).notes[0]


@pytest.mark.parametrize(
    ("shift", "merge", "vertices"), [(1e-6, True, 28), (1e-3, True, 32), (1e-3, 2e-3, 28)]
)
def test_merge_joins_rounded_nodes_or_those_within_a_distance(tmp_path, shift, merge, vertices):
    path = squares(tmp_path / "a.xdmf", 1 + shift)
    assert facts(femdca.read_mesh(path, merge=merge))["vertices"] == vertices


@pytest.mark.parametrize("merge", ["yes", -1, np.nan, None])
def test_a_bad_merge_is_refused(merge):
    with pytest.raises(femdca.InputError, match="merge: expected true"):
        femdca.read_mesh(FAULTS / "touching-parts/apart.msh", merge=merge)


def test_a_crack_in_one_piece_is_named(tmp_path):
    cells = np.where((TRIANGLES == 1) & (np.arange(4) > 1)[:, None], 6, TRIANGLES)
    cells = np.vstack([cells, [[3, 4, 7], [4, 5, 7]]])
    points = np.vstack([POINTS, POINTS[1], [1, 2, 0]])
    (note,) = all_notes(
        femdca.read_mesh(with_meshio(tmp_path / "a.xdmf", [("triangle", cells)], [], points))
    )
    assert note.startswith("The mesh touches itself within [1, 1] x [0, 1], with 1 pair of nodes")


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_hanging_node_within_one_piece_is_named(tmp_path, ranks):
    points = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [1, 0.5], [1, 2]], float)
    cells = [[0, 1, 4], [0, 4, 3], [1, 2, 6], [6, 2, 5], [6, 5, 4], [3, 4, 7], [4, 5, 7]]
    blocks = [("triangle", np.array(cells))]
    path = with_meshio(tmp_path / "a.xdmf", blocks, [], np.pad(points, ((0, 0), (0, 1))))
    ((note,),) = launch.script(NOTES, path, ranks=ranks)
    assert "touches itself within [1, 1] x [0, 1], with nodes that do not match" in note


def test_a_plane_off_the_origin_is_named(tmp_path):
    lifted = POINTS + np.array([0, 0, 0.5])
    path = with_meshio(tmp_path / "a.xdmf", [("triangle", TRIANGLES)], [], lifted)
    assert "lies at z = 0.5" in femdca.read_mesh(path).notes[0]


def test_one_partition_of_several_and_periodic_sides():
    grouped = femdca.read_mesh(FAULTS / "gmsh-split-partition/part_1.msh")
    assert facts(grouped)["cells"] == 54
    periodic, partition = grouped.notes
    assert "$Periodic section is ignored" in periodic
    assert "1 of 3 partitions" in partition
    result = femdca.solve(femdca.Problem(grouped, target=1, alpha=1, beta=0))
    assert result.notes[:2] == grouped.notes


def test_hidden_cells_and_points_are_left_out(tmp_path):
    found = facts(femdca.read_mesh(FAULTS / "vtk-blanking/blank.vts"))
    assert (found["cells"], found["measure"]) == (12, 0.75)
    grid = pyvista.ImageData(dimensions=(3, 3, 1))
    grid["vtkGhostType"] = np.array([2] + [0] * 8, dtype=np.uint8)
    grid.save(tmp_path / "a.vti")
    assert facts(femdca.read_mesh(tmp_path / "a.vti"))["measure"] == 3


def test_ghost_cells_give_no_values_and_betray_a_lone_piece(tmp_path):
    for k in (0, 1):
        grid, is_ghost = pyvista.UnstructuredGrid({5: TRIANGLES}, POINTS), np.arange(4) // 2 != k
        grid.cell_data["vtkGhostType"] = is_ghost.astype(np.uint8)
        grid.cell_data["k"] = np.where(is_ghost, 0.0, 5.0 + k)
        grid.save(tmp_path / f"{k}.vtu")
    whole = saved(
        tmp_path / "a.pvtu",
        b'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
        b'<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>',
    )
    assert all_notes(femdca.read_mesh(whole)) == ()
    assert femdca.read_field(whole)(np.array([[0.5, 1.5], [0.2, 0.2]])).tolist() == [5, 6]
    assert "one partition of several" in femdca.read_mesh(tmp_path / "0.vtu").notes[0]


LOADED = """
import json, sys
import femdca, ufl
from problems import integral
space = femdca.load(sys.argv[1]).state.function_space
found = [space.dofmap.index_map.size_global, integral(1 * ufl.ds(domain=space.mesh))]
if space.mesh.comm.rank == 0:
    print(json.dumps(found))
"""


def test_a_branching_mesh_loads_whole(tmp_path):
    launch.cli("solve", FAULTS / "branching-load/p.toml", "--no-plot", "--out", tmp_path)
    assert launch.script(LOADED, tmp_path, ranks=3) == [65, pytest.approx(9)]


def test_a_curve_loads_with_its_two_ends(tmp_path):
    t, lines = np.linspace(0, 3, 31), np.column_stack([np.arange(30), np.arange(1, 31)])
    points = np.column_stack([np.cos(t), np.sin(t), 0 * t])
    arc = femdca.read_mesh(with_meshio(tmp_path / "a.vtu", [("line", lines)], [], points))
    femdca.solve(femdca.Problem(arc, target=1, alpha=1e-2, beta=1e-3)).save(tmp_path / "out")
    assert launch.script(LOADED, tmp_path / "out", ranks=3) == [31, pytest.approx(2)]
