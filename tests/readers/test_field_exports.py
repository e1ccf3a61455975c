"""Tables as other programs export them, and long ones."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import FAULTS, saved
from scipy.interpolate import RegularGridInterpolator

import femdca
from femdca._readers.fields import csv_points, scattered

MIDDLE = np.array([[0.25], [0.5], [0.0]])
# x, y, then three quantities of which the second is T = 300 + 2x + 3y.
ROWS = [[x, y, 0.1, 300 + 2 * x + 3 * y, 1e5] for x in (0, 0.5, 1) for y in (0, 0.5, 1)]


def written(path, header, delimiter, rows=ROWS, after=""):
    lines = [header, *(delimiter.join(map(str, row)) for row in rows), after]
    return saved(path / "table.txt", "\n".join(lines).encode())


@pytest.mark.parametrize(
    ("name", "field"),
    [("comsol-wrong-column/timed.txt", "T"), ("ansys-node-table/nodes.txt", None)],
)
def test_comsol_and_ansys(name, field):
    assert femdca.read_field(FAULTS / name, field)(MIDDLE) == pytest.approx(302)


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("% x y u (m/s) @ t=10 T (K) @ t=10 p (Pa) @ t=10", " "),
        ("% x y u @ 2: k=1, t=10 T @ 2: k=1, t=10 p @ 2: k=1, t=10", " "),
        ("% X,Y,u (m/s) @ t=1, k=2,T (K) @ t=1, k=2,p (Pa) @ t=1, k=2", ","),
        ("x,y,d(u,x) (1/s),T,max(p,0)", ","),
        ("x  y  flow speed  T  total pressure", "  "),
        ('x y "flow speed" T p', " "),
        ("x\ty\tflow speed\tT\tp", " "),
        (
            "[Name]\nPlane 1\n\n[Data]\nX [ m ], Y [ m ], Velocity u [ m s^-1 ], T [ K ], P [ Pa ]",
            ", ",
        ),
        ("  x-coordinate,  y-coordinate, x-velocity, T, pressure", ", "),
        ('"Point Coordinates:0","Point Coordinates:1","u","T","p"', ","),
    ],
)
def test_headings_with_spaces_brackets_and_parameters(tmp_path, header, delimiter):
    path = written(
        tmp_path, header, delimiter, after="\n[Faces]\n0, 1, 2\n" * header.startswith("[")
    )
    assert femdca.read_field(path, "T")(MIDDLE) == pytest.approx(302)


@given(
    st.lists(
        st.sampled_from(["u", "flow speed", "v, m/s", "d(u, x)", "u [a b]", "u @ t=1", "a;b"]),
        min_size=2,
        max_size=2,
    ),
    st.sampled_from([" ", "   ", ",", ", ", ";", "\t"]),
)
def test_no_heading_ever_shifts_a_column(tmp_path_factory, others, delimiter):
    header = delimiter.join(["x", "y", others[0], "T", others[1]])
    try:
        found = femdca.read_field(written(tmp_path_factory.mktemp("t"), header, delimiter), "T")
    except femdca.InputError as error:
        refusal = str(error)
    else:
        assert found(MIDDLE) == pytest.approx(302)
        return
    assert "cannot be matched" in refusal


def test_one_of_several_times_is_chosen_by_its_heading(tmp_path):
    path = written(tmp_path, "% x,y,T (K) @ t=0,T (K) @ t=10,T (K) @ t=20", ",")
    for field in "T (K) @ t=10", "T @ t = 10":
        assert femdca.read_field(path, field)(MIDDLE) == pytest.approx(302)
    for field, told in ("T", "time series"), ("T @ t=5", "no field"):
        with pytest.raises(femdca.InputError, match=told):
            femdca.read_field(path, field)(MIDDLE)


def test_a_missing_cell_between_spaces_is_refused(tmp_path):
    path = written(tmp_path, "x y u T p", " ", [*ROWS, [2, 2, 310, 1e5]])
    with pytest.raises(femdca.InputError, match="line 11 has 4 values"):
        femdca.read_field(path, "T")


@pytest.mark.parametrize("repeats", [1, 2000])
@pytest.mark.parametrize(
    ("header", "outside"),
    [
        ("x,y,vtkValidPointMask,T,p", [2, 2, 0, 0, 0]),
        ("% Version,COMSOL 6\n% x,y,u,T,p", [2, 2, *["NaN"] * 3]),
    ],
)
def test_points_that_their_writer_marks_as_outside_are_skipped(tmp_path, header, outside, repeats):
    field = femdca.read_field(written(tmp_path, header, ",", [*ROWS, outside] * repeats), "T")
    assert field(MIDDLE) == pytest.approx(302)
    with pytest.raises(femdca.InputError, match="does not cover"):
        field(np.full((2, 1), 1.9))


@pytest.mark.parametrize(
    ("name", "told"),
    [("t.png", "Pictures are not read"), ("u.xml.gz", "DOLFIN"), ("t.dat", "not text")],
)
def test_files_that_are_no_tables(tmp_path, name, told):
    with pytest.raises(femdca.InputError, match=told):
        femdca.read_field(saved(tmp_path / name, b"\x89PNG\r\n\x1a\n" + bytes(range(256))))


def long_table(counts, seed=0):
    random = np.random.default_rng(seed)
    lines = [np.cumsum(random.integers(1, 9, count)) / 16 for count in counts]
    values = random.integers(-9999, 9999, counts) / 64
    rows = np.column_stack(
        [*(x.ravel() for x in np.meshgrid(*lines, indexing="ij")), values.ravel()]
    )
    x = np.array([random.uniform(line[0], line[-1], 500) for line in lines])
    return random.permutation(rows), x, RegularGridInterpolator(lines, values)(x.T)


@pytest.mark.parametrize("counts", [(150, 160), (30, 28, 26)])
@pytest.mark.parametrize("style", ["plain", "german", "spaces", "utf-16", "words"])
def test_a_long_grid_is_read_in_bulk_and_interpolated_along_its_axes(
    tmp_path, monkeypatch, counts, style
):
    rows, x, expected = long_table(counts)
    header = ",".join([*"xyz"[: len(counts)], "T"])
    text = "\n".join([header, *(",".join(map(str, row)) for row in rows.tolist()), ""])
    data = {
        "german": text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        "spaces": ("% title\n% " + text.replace(",", "   ")).encode(),
        "utf-16": text.replace(",", "\t").encode("utf-16"),
        "words": text.replace("\n", ',"a, é"\n').encode("cp1252"),
    }.get(style, text.encode())
    monkeypatch.setattr(csv_points, "read_text", pytest.fail)
    field = femdca.read_field(saved(tmp_path / "a.csv", data))
    assert field(x) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(femdca.InputError, match="does not cover 500"):
        field(x - 100)


@pytest.mark.parametrize("last", ["1,1,#N/A", "1,1,nan", "1,1", "1,1,2,3"])
def test_a_fault_far_down_a_long_table_is_found_with_its_line(tmp_path, last):
    path = written(tmp_path, "x,y,T", ",", long_table((150, 160))[0].tolist(), last)
    with pytest.raises(femdca.InputError, match="line 24002"):
        femdca.read_field(path)


def test_a_grid_with_a_hole_is_triangulated_with_progress_up_to_a_limit(
    tmp_path, caplog, monkeypatch
):
    points = np.mgrid[:30, :30, :30].reshape(3, -1).T / 29
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.3]
    path = written(tmp_path, "x,y,z,T", ",", np.column_stack([points, points @ [1, 2, 3]]).tolist())
    x = np.random.default_rng(0).random((3, 2000))
    x = np.hstack([x[:, np.linalg.norm(x.T - 0.5, axis=1) > 0.32], [[0], [0.31], [0.77]]])
    with caplog.at_level(logging.INFO, "femdca"):
        assert femdca.read_field(path)(x) == pytest.approx(np.array([1, 2, 3]) @ x)
    assert "Triangulating" in caplog.text
    monkeypatch.setitem(scattered._MOST_POINTS, 3, 10_000)
    with pytest.raises(femdca.InputError, match="in 3D at most 10,000"):
        femdca.read_field(path)


@pytest.mark.parametrize(
    ("header", "field"),
    [
        ("% x   y   Velocity magnitude (m/s) T (K)   Pressure (Pa)", "T"),
        ("% x   y   u @ t=10 s, k=2 W/m T (K) @ t=10 s, k=2 W/m p @ t=10 s, k=2 W/m", "T"),
        ("% x   y   u   k (W/(m*K))   p", "k"),
    ],
)
def test_headings_that_fill_their_columns_or_nest_brackets(tmp_path, header, field):
    assert femdca.read_field(written(tmp_path, header, "   "), field)(MIDDLE) == pytest.approx(302)


def test_a_coordinate_may_be_repeated_with_the_same_values(tmp_path):
    path = written(tmp_path, "x,y,T,x", ",", [[x, y, t, x] for x, y, _, t, _ in ROWS])
    assert femdca.read_field(path)(MIDDLE) == pytest.approx(302)


@pytest.mark.parametrize(
    ("header", "field", "words"),
    [
        ("x,y,t,Temp,p,q", "T", "no field 'T'"),
        ("x,y,u,T (K),p,q", "T (degC)", "units are not converted"),
        ("x,y,ux @ t=0,uy @ t=0,ux @ t=1,uy @ t=1", "u", "time series"),
    ],
)
def test_a_column_that_merely_resembles_the_wish_is_refused(tmp_path, header, field, words):
    with pytest.raises(femdca.InputError, match=words):
        femdca.read_field(written(tmp_path, header, ",", [[*row, 1] for row in ROWS]), field)(
            MIDDLE
        )


def test_a_repeated_coordinate_is_compared_to_the_end_of_a_long_table(tmp_path):
    x = np.linspace(0, 1, 25_000)
    rows, path = np.column_stack([x, 2 * x, x]), tmp_path / "long.csv"
    np.savetxt(path, rows, delimiter=",", header="x,T,x-coordinate")
    assert femdca.read_field(path)(np.full((1, 1), 0.25)) == pytest.approx(0.5)
    rows[-1, 2] = 7
    np.savetxt(path, rows, delimiter=",", header="x,T,x-coordinate")
    with pytest.raises(femdca.InputError, match="two columns give the coordinate"):
        femdca.read_field(path)
