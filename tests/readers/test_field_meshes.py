"""Fields on a mesh of their own reproduce every polynomial that their elements hold."""

from mpi4py import MPI

import dolfinx
import launch
import meshio
import numpy as np
import pytest
import pyvista
from mesh_files import DATA, POINTS, TRIANGLES

from femdca._errors import InputError
from femdca._readers.fields import read_field
from femdca._readers.meshes import read_mesh


def linear(x):
    return 1 + 2 * x[0] - 3 * x[1] + 5 * x[2]


def quadratic(x):
    return linear(x) + x[0] ** 2 - x[0] * x[1] + x[1] * x[2]


def at(*points):
    return np.array([[*point, 0, 0][:3] for point in points], dtype=float).T


def scatter(dim, count=300):
    x = np.random.default_rng(0).random((3, count))
    x[:, :50] = x[:, :50].round()
    x[dim:] = 0
    return x


def unit_mesh(shape):
    cell, comm = dolfinx.mesh.CellType[shape], MPI.COMM_SELF
    if shape == "interval":
        return dolfinx.mesh.create_unit_interval(comm, 3)
    if shape.endswith("hedron"):
        return dolfinx.mesh.create_unit_cube(comm, 3, 2, 2, cell)
    return dolfinx.mesh.create_unit_square(comm, 3, 2, cell)


def function(mesh, element, values, name="T"):
    made = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
    made.interpolate(values)
    return made


def save(path, points=POINTS, cells=(("triangle", TRIANGLES),), **data):
    meshio.write(path, meshio.Mesh(points, list(cells), **data))
    return path


@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_fields_from_dolfinx(tmp_path, shape):
    mesh = unit_mesh(shape)
    x = scatter(mesh.topology.dim)
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_function(function(mesh, ("P", 2), quadratic))
    for suffix in "pvd", "pvtu", "vtu":
        (path,) = tmp_path.glob(f"*.{suffix}")
        np.testing.assert_allclose(read_field(path)(x), quadratic(x), atol=1e-12)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(function(mesh, ("P", 1), linear))
        file.write_function(by_cell := function(mesh, ("DG", 0), quadratic, "k"))
        file.write_function(function(mesh, ("P", 1, (3,)), lambda x: 2 * x, "v"))
    np.testing.assert_allclose(read_field(tmp_path / "a.xdmf", "T")(x), linear(x), atol=1e-12)
    np.testing.assert_allclose(read_field(tmp_path / "a.xdmf", "v")(x), 2 * x, atol=1e-12)
    centres = by_cell.function_space.tabulate_dof_coordinates().T
    assert np.array_equal(read_field(tmp_path / "a.xdmf", "k")(centres), by_cell.x.array)


@pytest.mark.parametrize("name", ["triangle6_v40", "quadrilateral8", "hexahedron20"])
def test_curved_cells(tmp_path, name):
    mesh = read_mesh(DATA / f"{name}.msh", refine=1).mesh
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_function(function(mesh, ("P", 2), linear))
    x = scatter(mesh.topology.dim)
    x[0] *= 1 + x[1]
    np.testing.assert_allclose(read_field(tmp_path / "a.pvd")(x), linear(x), atol=1e-10)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".XDMF"])
def test_choosing_a_field(tmp_path, suffix):
    data = {"T": linear(POINTS.T), "K": np.arange(9.0) * np.ones((6, 1))}
    path = save(tmp_path / f"a{suffix}", point_data=data, cell_data={"c": [[5, 6, 7, 8]]})
    x = at((0.9, 0.1), (0.1, 0.9))
    field = read_field(path, "t")
    assert repr(field) == f"read_field('a{suffix}', 'T')"
    assert field(x) == pytest.approx(linear(x))
    assert field(np.empty((3, 0))).shape == (0,)
    assert read_field(path, "c")(x).tolist() == [5, 6]
    assert read_field(path, "K")(x)[:, 0] == pytest.approx(range(9))
    assert read_field(path, "K")(np.empty((3, 0))).shape == (9, 0)
    with pytest.raises(InputError, match=r"several fields.*T, K, c"):
        read_field(path)
    with pytest.raises(InputError, match=r"no field 'U'.*T, K, c"):
        read_field(path, "U")


def test_grids_mixed_cells_and_point_clouds(tmp_path):
    image = pyvista.ImageData(dimensions=(5, 4, 3), spacing=(0.25, 1 / 3, 0.5))
    cloud = pyvista.PolyData(image.points)
    for dataset, name in (image, "a.vti"), (cloud, "a.vtp"):
        dataset["T"] = linear(dataset.points.T)
        dataset.save(tmp_path / name)
        assert read_field(tmp_path / name)(scatter(3)) == pytest.approx(linear(scatter(3)))
    cells = [("triangle", TRIANGLES[:2]), ("quad", [[1, 2, 5, 4]])]
    field = read_field(save(tmp_path / "a.xdmf", cells=cells, point_data={"T": linear(POINTS.T)}))
    assert field(2 * scatter(1)) == pytest.approx(linear(2 * scatter(1)))


def test_a_strongly_graded_mesh(tmp_path):
    grid = pyvista.RectilinearGrid(
        np.linspace(0, 1, 4), np.append(0, np.logspace(-9, 0, 90)) ** 0.5
    )
    grid = grid.triangulate()
    grid.cell_data["id"] = np.arange(grid.n_cells)
    grid.save(tmp_path / "a.vtu")
    weights = np.random.default_rng(0).dirichlet([0.5] * 3, grid.n_cells)
    x = np.einsum("cv,cvg->gc", weights, grid.points[grid.cells_dict[5]])
    assert read_field(tmp_path / "a.vtu")(x).tolist() == [*range(grid.n_cells)]


def test_two_polygons_of_one_hole(tmp_path):
    disc = pyvista.Disc(inner=1, outer=2, r_res=2, c_res=12).triangulate()
    disc["T"] = linear(disc.points.T)
    disc.save(tmp_path / "a.vtp")
    angles = np.linspace(0, 2 * np.pi, 100)
    ring = np.array([np.cos(angles), np.sin(angles), 0 * angles])
    field = read_field(tmp_path / "a.vtp")
    for radius in 0.95, 2:
        assert field(radius * ring) == pytest.approx(linear(radius * ring), abs=0.25)
    with pytest.raises(InputError, match="100 of the 100 points"):
        field(0.5 * ring)


def test_points_outside(tmp_path):
    path = save(tmp_path / "a.vtu", point_data={"T": linear(POINTS.T)})
    x = at((1, 0.5), (7, 0.3), (-1, -1), (0.4, 0.2, 1))
    with pytest.raises(InputError, match=r'3 of the 4 points.*\(7, 0.3, 0\).*outside = "nearest"'):
        read_field(path)(x)
    assert read_field(path, outside=-9)(x) == pytest.approx([1.5, -9, -9, -9])
    closest = at((1, 0.5), (2, 0.3), (0, 0), (0.4, 0.2))
    assert read_field(path, outside="nearest")(x) == pytest.approx(linear(closest))


def test_the_same_mesh_at_a_constant_height(tmp_path):
    path = save(tmp_path / "a.vtu", POINTS + np.array([0, 0, 3]), point_data={"T": POINTS[:, 0]})
    x = read_mesh(path).mesh.geometry.x.T
    assert read_field(path)(x) == pytest.approx(x[0])


def test_refusals(tmp_path):
    mesh = unit_mesh("triangle")
    for writer, name in (dolfinx.io.XDMFFile, "a.xdmf"), (dolfinx.io.VTKFile, "a.pvd"):
        with writer(mesh.comm, tmp_path / name, "w") as file:
            if name == "a.xdmf":
                file.write_mesh(mesh)
            for time in 0.0, 1.0:
                file.write_function(function(mesh, ("P", 1), linear), time)
        with pytest.raises(InputError, match="time series of 2 steps"):
            read_field(tmp_path / name)(np.zeros((3, 1)))
    with pytest.raises(InputError, match="holds no field"):
        read_field(save(tmp_path / "a.vtu"))
    with pytest.raises(InputError, match=r"not finite, the first near \(2, 0, 0\)"):
        read_field(save(tmp_path / "a.vtu", point_data={"T": [0, 0, np.nan, 0, 0, 0]}))
    for outside in "linear", np.nan, True:
        with pytest.raises(InputError, match="outside: expected"):
            read_field(tmp_path / "a.vtu", outside=outside)
    with pytest.raises(InputError, match="Save the sheet as CSV"):
        read_field(tmp_path / "a.xlsx")


ON_RANKS = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import dolfinx, numpy as np
from femdca._errors import InputError
from femdca._readers.fields import read_field
from femdca._readers.meshes import read_mesh

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
u.interpolate(lambda x: x[0] * x[1])
with dolfinx.io.VTKFile(comm, folder / "a.pvd", "w") as file:
    file.write_function(u)
comm.Barrier()
# Rank 0 has no points.
x = np.random.default_rng(comm.rank).random((3, 50 * comm.rank)) * [[1], [1], [0]]
result = [np.allclose(read_field(folder / "a.pvd")(x), x[0] * x[1])]
result.append(np.allclose(read_field(folder / "a.csv")(x), x[0]))
result.append(read_mesh(folder / "a.pvd").mesh.topology.index_map(0).size_global == 25)
try:
    read_field(folder / "a.csv", "U")
except InputError as error:
    result.append("no field 'U'" in str(error))
results = comm.gather(result)
if comm.rank == 0:
    print(json.dumps(results))
"""


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(tmp_path, ranks):
    (tmp_path / "a.csv").write_text("x,y,T\n0,0,0\n1,0,1\n0,1,0\n1,1,1\n")
    assert launch.script(ON_RANKS, tmp_path, ranks=ranks, limit=60) == [[True] * 4] * ranks
