"""Scattered points: interpolation, coverage, and CSV files as people save them."""

from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator

from femdca._errors import InputError
from femdca._readers.fields import read_field

CLEAN = "x,y,Tempé\n-1,0,-1500.25\n1,0,0.5\n-1,1.5,2.125\n1,1.5,4\n"
CORNERS = np.array([[-1, 1, -1, 1], [0, 0, 1.5, 1.5], [0, 0, 0, 0]])
VALUES = [-1500.25, 0.5, 2.125, 4]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = CLEAN.partition("\n")[2]


@pytest.fixture
def load(tmp_path):
    def load(text, *arguments, **options):
        path = tmp_path / "mesures d'été.CSV"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_field(path, *arguments, **options)

    return load


def table(points, values, digits=17):
    rows = (",".join(f"{v:.{digits}g}" for v in row) for row in np.column_stack([points, values]))
    return "\n".join([",".join([*"xyz"[: points.shape[1]], "T"]), *rows])


def grid(*counts):
    return np.array([*product(*(np.linspace(0, 1, count) for count in counts))])


def random(count, dim, seed=0):
    return np.random.default_rng(seed).random((count, dim))


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page and crlf": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join(f'"{r}"'.replace(";", '","') for r in GERMAN.split()),
    "sep": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1500", "1.500"),
    "thin spaces": GERMAN.replace("1500", "1\u202f500"),
    "title": "Run 3: x, y, and more\n2024-01-05,,\n\n" + CLEAN,
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,\n\n"),
    "case and spaces": " X , Y , TEMPÉ\n" + ROWS.replace(",", " , "),
    "units": "x [m],y (m),Tempé (°C)\n" + ROWS,
    "row of units": "x,y,Tempé\nm,m,K\n" + ROWS,
    "minus sign": CLEAN.replace("-", "−"),
    "savetxt": "# x,y,Tempé\n" + ROWS.replace(",", "  ") + "# end\n",
    "paraview": '"Points:0","Points:1","Tempé"\n' + ROWS,
    "index and notes": ",x,y,Tempé,note\n" + "".join(f'7,{r},"a, b\nc"\n' for r in ROWS.split()),
    "appended to itself": CLEAN + CLEAN,
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(load, name):
    for field in None, "Tempé":
        assert load(SAVED[name], field)(CORNERS).tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (ROWS, "Put a header such as x,y,value"),
        ("x,y,T\n", "no rows"),
        ("x,T\n1,2\n", "fewer than two points"),
        ("x;T\n0;1,234\n1;2\n", "line 2, '1,234' in column 'T' could mean 1.234 or 1234"),
        ("x;T\n0,5;2\n1;1.234\n", "line 3, '1.234'.*could mean"),
        ('x,T\n0.5,"1,234"\n1,2\n', "line 2, '1,234'.*could mean"),
        (CLEAN.replace(".", ","), "line 2 has 4 values.*semicolons"),
        (CLEAN.replace("0.5", ""), "line 3, '' in column 'Tempé' is not a finite number"),
        (CLEAN.replace("0.5", "NaN"), "line 3, 'NaN'"),
        (CLEAN.replace("0.5", "1e999"), "line 3, '1e999'"),
        (CLEAN.replace("0.5", "10²"), "line 3, '10²'"),
        (CLEAN.replace("0.5", '"0.5'), "line 3 opens a quote"),
        (CLEAN.replace("\n1,0", "\n#DIV/0!,0"), "line 3, '#DIV/0!'"),
        (CLEAN.replace("\n-1,0", "\n#N/A,0"), "line 2, '#N/A'"),
        (CLEAN + "1,0,7\n", r"line 3 and line 6 give the point \(1, 0\) different values"),
        ("x [mm],y [m],T\n" + ROWS, "different units"),
        ("x,X,T\n" + ROWS, "two columns"),
        ("x,T,T\n" + ROWS, "same name"),
        ("x,A,B\n" + ROWS, "several fields.*A, B"),
        ("x,y,z\n" + ROWS, 'field = "z"'),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_choosing_columns(load):
    text = "x,t,T,vx,vy,bad\n0,1,2,3,4,n/a\n1,1,2,5,6,0\n"
    x = np.array([[0.5], [0], [0]])
    assert [load(text, name)(x).tolist() for name in ("t", "T", "vy", "v")] == [
        [1],
        [2],
        [5],
        [[4], [5]],
    ]
    assert load("x,y,z\n" + ROWS, "z")(CORNERS).tolist() == VALUES
    with pytest.raises(InputError, match=r"no field 'w'.*vx"):
        load(text, "w")


@pytest.mark.parametrize("dim", [2, 3])
def test_against_scipy(load, dim):
    points, x = random(400, dim), 0.15 + 0.7 * random(500, dim, seed=1)
    values = np.sin(5 * points).sum(axis=1)
    assert load(table(points, values))(x.T) == pytest.approx(
        LinearNDInterpolator(points, values)(x)
    )


@pytest.mark.parametrize(
    "points",
    [
        grid(2, 2),
        grid(5, 4, 3),
        grid(300, 8),
        grid(25, 25) ** 3,
        np.vstack([grid(2), random(3000, 1)]),
        np.vstack([grid(2, 2), random(3000, 2)]),
        np.vstack([grid(2, 2, 2), random(500, 3)]),
    ],
    ids=["corners", "3D grid", "transects", "graded", "random 1D", "random 2D", "random 3D"],
)
def test_points_that_cover_the_unit_cube(load, points):
    dim = points.shape[1]
    slopes, x = np.array([1, -2, 3][:dim]), np.vstack([grid(*[5] * dim), random(2000, dim, seed=1)])
    assert load(table(points, points @ slopes))(x.T) == pytest.approx(x @ slopes, abs=1e-10)


def test_thin_layers_far_from_the_origin(load):
    scale, shift = np.array([1e3, 1e3, 0.1]), np.array([5e5, 4e6, 0])
    points, x = grid(6, 6, 2), random(100, 3)
    field = load(table(points * scale + shift, points.sum(axis=1)))
    assert field((x * scale + shift).T) == pytest.approx(x.sum(axis=1))


@pytest.mark.parametrize("digits", [17, 5])
@pytest.mark.parametrize("counts", [(21,), (21, 21)])
def test_points_on_a_slanting_line_or_plane(load, counts, digits):
    axes = np.array([[1, np.pi / 4, 1 / 3], [-1 / 7, 0, np.e / 3]])[: len(counts)]
    points, x = grid(*counts), np.vstack([grid(*[7] * len(counts)), random(200, len(counts))])
    field = load(table(points @ axes, (points**2).sum(axis=1), digits))
    assert field((x @ axes).T) == pytest.approx((x**2).sum(axis=1), abs=2e-3)
    with pytest.raises(InputError, match="does not cover"):
        field((x @ axes + [0, 0.1, 0]).T)


def test_points_on_a_closed_curve_cover_it_but_not_its_inside(load):
    def circle(count):
        angles = np.linspace(0, 2 * np.pi, count)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    field = load(table(circle(61), circle(61)[:, 0]))
    assert field(circle(200).T) == pytest.approx(circle(200)[:, 0], abs=2e-3)
    with pytest.raises(InputError, match="does not cover"):
        field(np.zeros((3, 1)))


def test_gaps_and_points_beyond_the_hull(load):
    points = grid(41, 41)
    points = points[np.abs(points - 0.5).max(axis=1) > 0.24]
    text = table(points, points[:, 0])
    x = np.array([[0.11, 0.45, 1.1], [0.5, 0.5, 0.5], [0, 0, 0]])
    with pytest.raises(
        InputError, match=r"2 of the 3 points.*\[0.45, 1.1\] x \[0.5, 0.5\].*nearest"
    ):
        load(text)(x)
    assert load(text, outside=0)(x) == pytest.approx([0.11, 0, 0])
    assert load(text, outside="nearest")(x) == pytest.approx([0.11, 0.25, 1])


def test_a_profile_is_extended_sideways_only_on_request(load):
    text, x = "x,T\n0,0\n1,2\n", np.array([[0.25], [1], [0]])
    with pytest.raises(InputError, match="does not cover"):
        load(text)(x)
    assert load(text, outside="nearest")(x) == pytest.approx([0.5])


PIECES = [*',;"\t\n .-#\0xyz01', "", "e9", "1e300", "1e-300", "sep=", "nan", "−"]


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN) - 1), st.sampled_from(PIECES)), max_size=4))
def test_fuzz(tmp_path_factory, edits):
    characters = list(CLEAN)
    for place, piece in edits:
        characters[place] = piece
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes("".join(characters).encode())
    with suppress(InputError):
        assert np.isfinite(read_field(path, outside="nearest")(CORNERS + 0.1)).all()
