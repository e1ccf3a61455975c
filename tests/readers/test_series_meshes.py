"""Series on meshes, as DOLFINx and meshio write them, give back the formula that they hold."""

from mpi4py import MPI

import dolfinx
import launch
import meshio
import numpy as np
import pytest

from femdca._errors import InputError
from femdca._readers.fields import mesh_series, on_mesh, read_field

X = np.array([[0.2, 0.7, 0.5], [0.3, 0.9, 0.1], [0, 0, 0]])
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def truth(x, t):
    return (1 + 2 * x[0] - 3 * x[1]) * (1 + t) + 5 * t


def vtu(folder, file, t, cells=HALVES, name="T", scale=1):
    points = scale * SQUARE
    (folder / file).parent.mkdir(exist_ok=True)
    meshio.write(
        folder / file, meshio.Mesh(points, {"triangle": cells}, {name: truth(points.T, t)})
    )
    return file


def pvd(folder, *entries):
    lines = "".join(f'<DataSet timestep="{t}" part="{p}" file="{f}"/>' for t, p, f in entries)
    text = f'<VTKFile type="Collection"><Collection>{lines}</Collection></VTKFile>'
    (folder / "a.pvd").write_text(text)
    return folder / "a.pvd"


@pytest.mark.parametrize("suffix", ["xdmf", "pvd"])
def test_dolfinx(tmp_path, suffix, monkeypatch):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    u, v, c = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
        for name, element in {"u": ("P", 1), "v": ("P", 1, (2,)), "c": ("DG", 0)}.items()
    )
    writer = dolfinx.io.XDMFFile if suffix == "xdmf" else dolfinx.io.VTKFile
    with writer(mesh.comm, path := tmp_path / f"a.{suffix}", "w") as file:
        file.write_mesh(mesh)
        for t in 0.5, 2.0, 1.0:
            u.interpolate(lambda x, t=t: truth(x, t))
            v.interpolate(lambda x, t=t: t * x[:2])
            c.x.array[:] = t**2
            for function in u, v, c:
                file.write_function(function, t)
    assert read_field(path, "v")(X, 0.75) == pytest.approx(0.75 * X)
    assert read_field(path, "c")(X, 1.5) == pytest.approx(2.5)
    searched, stencil = [], on_mesh.Cells.stencil
    monkeypatch.setattr(on_mesh.Cells, "stencil", lambda *a: searched.append(1) or stencil(*a))
    field = read_field(path, "u")
    for t in np.linspace(0.5, 2, 7):
        assert field(X, t) == pytest.approx(truth(X, t))
    assert len(searched) == 1
    with pytest.raises(InputError, match=r"time series of 3 steps, from t = 0\.5 to 2"):
        field(X)


def meshio_series(folder, steps, data_format="XML"):
    with meshio.xdmf.TimeSeriesWriter(folder / "a.xdmf", data_format) as writer:
        writer.write_points_cells(SQUARE, [("triangle", HALVES)])
        for t, fields in steps:
            writer.write_data(t, {name: truth(SQUARE.T, at) for name, at in fields.items()})
    return folder / "a.xdmf"


@pytest.mark.parametrize("data_format", ["XML", "HDF"])
def test_meshio(tmp_path, monkeypatch, data_format):
    monkeypatch.chdir(tmp_path)  # meshio puts the HDF5 file there
    steps = [(0, {"T": 0, "once": 7}), (3, {"T": 3}), (1, {"T": 1}), (1, {"T": 1})]
    path = meshio_series(tmp_path, steps, data_format)
    assert read_field(path, "T")(X, 2) == pytest.approx(truth(X, 2))
    once = read_field(path, "once")
    assert not once.uses_time
    assert once(X) == pytest.approx(truth(X, 7))


def test_refusals_of_xdmf(tmp_path):
    for steps, words in [
        ([(0, {"p": 0}), (1, {"T": 1}), (2, {"T": 2})], "at t = 0, it has no field 'T'"),
        ([(0, {"T": 0}), (1, {"T": 1}), (1, {"T": 2})], "at t = 1, 'T' is stored twice"),
        ([(0, {"T": 0}), (1, {"T": np.nan})], "at t = 1, 'T' has 4 value"),
        ([(0, {"T": 0}), ("late", {"T": 1})], "the time 'late'"),
    ]:
        with pytest.raises(InputError, match=words):
            read_field(meshio_series(tmp_path, steps), "T")


@pytest.mark.parametrize(("kind", "times"), [("List", "1 3 5"), ("HyperSlab", "1 2 3")])
def test_times_that_an_xdmf_collection_lists(tmp_path, kind, times):
    grids = "".join(
        '<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem>'
        f'</Topology><Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 {n} 0 0 {n}'
        f'</DataItem></Geometry><Attribute Name="T"><DataItem Dimensions="3">0 {n * n} 0'
        "</DataItem></Attribute></Grid>"
        for n in (2, 4, 6)
    )
    (tmp_path / "a.xdmf").write_text(
        f'<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal"><Time TimeType='
        f'"{kind}"><DataItem Dimensions="3">{times}</DataItem></Time>{grids}</Grid></Domain></Xdmf>'
    )
    assert read_field(tmp_path / "a.xdmf")(X, 4) == pytest.approx(5 * X[0])


def test_parts_in_another_folder_on_a_growing_mesh(tmp_path):
    entries = [
        (t, part, vtu(tmp_path, f"steps/{t}_{part}.vtu", t, HALVES[[part]], scale=1 + t))
        for part in (0, 1)
        for t in (2, 0, 1)
    ]
    assert read_field(pvd(tmp_path, *entries))(X, 1.25) == pytest.approx(truth(X, 1.25))


def test_one_time_is_no_series(tmp_path):
    file = vtu(tmp_path, "0.vtu", 4)
    for entries in [(4, 0, file)], [(4, 0, file), (4.0, 0, file)]:
        field = read_field(pvd(tmp_path, *entries))
        assert not field.uses_time
        assert field(X) == pytest.approx(truth(X, 4))


def test_refusals_of_pvd(tmp_path, monkeypatch):
    first, second = (vtu(tmp_path, f"{t}.vtu", t) for t in (0, 1))
    lower, upper = (vtu(tmp_path, f"half{k}.vtu", 1, HALVES[[k]]) for k in (0, 1))
    (tmp_path / "cut.vtu").write_bytes((tmp_path / first).read_bytes()[:300])
    for later, words in [
        ([(1, 0, "gone.vtu")], r"for t = 1, '.*gone\.vtu', is missing"),
        ([(1, 0, "cut.vtu")], r"at t = 1, cannot use '.*cut\.vtu'"),
        ([(1, 0, vtu(tmp_path, "p.vtu", 1, name="p"))], "at t = 1, it has no field 'T'"),
        ([(1, 0, first), (1, 0, second)], "at t = 1, 'T' is stored twice"),
        ([(1, 0, lower), (1, 1, upper)], "at t = 1, 'T' has other parts"),
        ([("", 0, second)], "finite number as its time"),
    ]:
        with pytest.raises(InputError, match=words):
            read_field(pvd(tmp_path, (0, 0, first), *later))
    monkeypatch.setattr(mesh_series, "node_memory", lambda: 100)
    with pytest.raises(InputError, match="Save fewer steps"):
        read_field(pvd(tmp_path, (0, 0, first), (1, 0, second)))


ON_RANKS = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import dolfinx, numpy as np
from femdca._errors import InputError
from femdca._readers.fields import read_field

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
with dolfinx.io.VTKFile(comm, folder / "a.pvd", "w") as file:
    for t in 0.0, 2.0:
        u.interpolate(lambda x: t * x[0] * x[1])
        file.write_function(u, t)
comm.Barrier()
# Rank 0 has no points.
x = np.random.default_rng(0).random((3, 50 * comm.rank)) * [[1], [1], [0]]
result = [np.allclose(read_field(folder / "a.pvd")(x, 0.5), x[0] * x[1] / 2)]
result.append(np.allclose(read_field(folder / "a.csv")(x, 0.5), 2))
for fail in lambda: read_field(folder / "a.pvd", "U"), lambda: read_field(folder / "a.csv")(x, 2):
    try:
        fail()
    except InputError:
        result.append(True)
results = comm.gather(result)
if comm.rank == 0:
    print(json.dumps(results))
"""


def test_on_two_ranks(tmp_path):
    (tmp_path / "a.csv").write_text("t,u\n0,1\n1,3\n")
    assert launch.script(ON_RANKS, tmp_path, ranks=2, limit=120) == [[True] * 4] * 2
