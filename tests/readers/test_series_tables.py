"""Tables in time reproduce what is linear in space, and in time between their stored times."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

from femdca._errors import InputError
from femdca._readers.fields import csv_points, read_field, scattered
from femdca._readers.points import read_sensors

CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1)]
X = np.array([[0.2, 0.7, 0.5], [0.3, 0.9, 0.1], [0, 0, 0]])


def truth(x, t):
    return (1 + 2 * x[0] - 3 * x[1]) * (1 + t) + 5 * t


def table(folder, header, rows=(), delimiter=","):
    lines = [header, *(delimiter.join(map(str, row)) for row in rows)]
    (folder / "a.csv").write_text("\n".join(lines) + "\n")
    return folder / "a.csv"


def long_rows(times, points=CORNERS):
    return [(*point, t, truth(point, t)) for t in times for point in points]


@seed(1)
@given(
    st.lists(st.integers(-50, 50), min_size=2, max_size=6, unique=True),
    st.floats(0, 1),
    st.booleans(),
    st.integers(0, 1000),
)
def test_rows_in_any_order_are_linear_between_their_times(
    tmp_path_factory, ticks, share, moving, number
):
    random, times = np.random.default_rng(number), np.array(ticks) / 7
    heights = random.normal(size=len(times))
    lattice = np.mgrid[0:1:4j, 0:1:4j].reshape(2, -1).T
    rows = [
        (*point, t, height * truth(point, 0))
        for t, height in zip(times, heights, strict=True)
        for point in lattice * (1 + moving * random.random()) - moving * random.random() * 0.01
    ]
    path = table(tmp_path_factory.mktemp("t"), "x,y,t,u", random.permutation(rows))
    t, order = times.min() + share * np.ptp(times), np.argsort(times)
    expected = np.interp(t, times[order], heights[order]) * truth(X, 0)
    assert read_field(path)(X, t) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("header", ["x,y,t,T", "X,Y,Time (s),T (K)", "x,y,time,t", "x,y,t [h],T"])
def test_the_time_is_told_from_the_values(tmp_path, header):
    field = read_field(table(tmp_path, header, long_rows([2, 0, 1])))
    assert field.uses_time
    assert field(X, 0.25) == pytest.approx(truth(X, 0.25))
    assert field(np.empty((3, 0)), 1).shape == (0,)


@pytest.mark.parametrize(
    "text",
    [
        "t,value\n10,50\n0,0\n10,50",
        "Power at x = 0 over time\nTime (s);P (W)\n0;0\n2,5;12,5\n10;50",
        "# t P\n0 0\n10 50",
        "P,time\n0,0\n50,10",
    ],
)
def test_a_table_without_coordinates_holds_everywhere(tmp_path, text):
    assert read_field(table(tmp_path, text))(1e6 * X, 4) == pytest.approx([20] * 3)


def test_vectors(tmp_path):
    rows = [(*row, -row[-1]) for row in long_rows([0, 1])]
    found = read_field(table(tmp_path, "x,y,t,vx,vy", rows))(X, 0.5)
    assert found == pytest.approx(np.outer([1, -1], truth(X, 0.5)))


@pytest.mark.parametrize(
    ("heading", "delimiter", "field"),
    [
        ("T (K) @ t={t}", ",", None),
        ("T (K) @ t={t}", "   ", "T (K)"),
        ("Wall temperature (K) @ t={t}", " ", "Wall temperature"),
        ("T (K) @ {n}: k=2, t={t} s", ",", "T"),
    ],
)
def test_comsols_columns(tmp_path, heading, delimiter, field):
    times = [0, 10, 2.5]
    names = delimiter.join(heading.format(t=t, n=n) for n, t in enumerate(times))
    rows = [(*point, *(truth(point, t) for t in times)) for point in CORNERS]
    header = "% Version: COMSOL 6.1\n% " + ("x,y," if delimiter == "," else "x     y     ") + names
    assert read_field(table(tmp_path, header, rows, delimiter), field)(X, 4) == pytest.approx(
        truth(X, 4)
    )


def test_one_time_or_one_parameter_of_comsols(tmp_path):
    cases = [(t, k) for k in (1, 2) for t in (0, 1)]
    header = "% x,y," + ",".join(f"T (K) @ t={t}, k={k}" for t, k in cases)
    path = table(tmp_path, header, [(*p, *(k * truth(p, t) for t, k in cases)) for p in CORNERS])
    assert read_field(path, "T @ k=2")(X, 0.5) == pytest.approx(2 * truth(X, 0.5))
    one = read_field(path, "T (K) @ t=1, k=2")
    assert not one.uses_time
    assert one(X) == pytest.approx(2 * truth(X, 1))
    with pytest.raises(InputError, match="whole heading"):
        read_field(path, "T")


def test_long_tables_are_read_in_bulk(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_points, "read_text", pytest.fail)
    times, lattice = np.arange(1500) / 7, np.mgrid[0:1:4j, 0:1:4j].reshape(2, -1).T
    wide = [(*point, *truth(point, times)) for point in lattice]
    for header, rows, expected in [
        ("x,y,t,T", long_rows(times[:400], lattice), truth(X, 33.3)),
        ("% x,y," + ",".join(f"T (K) @ t={t}" for t in times), wide, truth(X, 33.3)),
        ("t,T", [(t / 7, 2 * t / 7) for t in range(10_000)], 66.6),
    ]:
        assert read_field(table(tmp_path, header, rows))(X, 33.3) == pytest.approx(expected)


def test_a_grid_in_time(tmp_path):
    x, y, t = np.mgrid[0:1:150j, 0:1:150j, 0:2:2j].reshape(3, -1)
    rows = np.column_stack([x, y, t, x * y * t])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="x,y,t,u")
    assert read_field(tmp_path / "a.csv")(X, 0.5) == pytest.approx(X[0] * X[1] / 2)


def test_each_set_of_points_is_searched_for_once(tmp_path, monkeypatch):
    searched, stencil = [], scattered.Triangulated.stencil
    monkeypatch.setattr(
        scattered.Triangulated, "stencil", lambda *given: searched.append(1) or stencil(*given)
    )
    field, x = read_field(table(tmp_path, "x,y,t,T", long_rows(range(9)))), X.copy()
    for t in np.linspace(0, 8, 30):
        for points in x, x[:, :2]:
            assert field(points, t) == pytest.approx(truth(points, t))
    assert len(searched) == 2
    x[0] /= 2
    assert field(x, 1.5) == pytest.approx(truth(x, 1.5))


def test_a_time_is_needed_and_must_be_in_the_range(tmp_path):
    field = read_field(table(tmp_path, "x,y,t,T", long_rows([0, 0.333333])))
    for t in -1e-17, 1 / 3, np.array(0.1):
        assert field(X, t) == pytest.approx(truth(X, t), abs=1e-5)
    for t in -1e-6, 0.3334:
        with pytest.raises(InputError, match=r"from t = 0 to 0\.333333, .* Add data"):
            field(X, t)
    with pytest.raises(InputError, match=r"time series of 2 steps.*\[time\]"):
        field(X)
    with pytest.raises(InputError, match="one finite number"):
        field(X, np.nan)


def test_a_point_must_be_covered_at_both_times(tmp_path):
    path = table(tmp_path, "x,y,t,T", long_rows([0]) + long_rows([1], CORNERS[:3]))
    x = np.array([[1.0], [1.0]])
    assert read_field(path)(x, 0) == pytest.approx(truth(x, 0))
    assert read_field(path, outside=8)(x, 0.5) == pytest.approx((truth(x, 0) + 8) / 2)
    with pytest.raises(InputError, match="at t = 1 does not cover"):
        read_field(path)(x, 0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,t,T\n0,0,1\n1,0,1\n0,1,2\n1,1,2\n0,1,3", "at t = 1, line 4 and line 6 give the point"),
        ("x,t,T\n0,0,1\n1,0,1\n0,1,2", "at t = 1, it has fewer than two points"),
        ("x,t,T\n0,0,1\n0,1,2", "remove the coordinates"),
        ("x,t,T\n0,0,1\n1,0,1\n0,,2\n1,1,2", "line 4, '' in column 't'"),
        ("x,t,time,T\n0,0,0,1\n1,0,0,1\n0,1,2,2\n1,1,2,2", "could be the time"),
        ("t,T\n0,1\n1,1\n1,2", "line 3 and line 4 give the time 1 different values"),
        ("t,T\n12:00,1\n12:30,2", "'12:00' in column 't'"),
        ("Heat over time\nx,t,T\n0,0,1\n1,0,1,7,7", "cannot be matched|has 5 values"),
        ("x,T @ t=0,T @ t=1,p @ t=2\n0,1,2,3\n1,1,2,3", "at t = 2, it has no field 'T'"),
        ("x,T @ t=0,T @ t=1,T @ t=1.0\n0,1,2,3\n1,1,2,3", "at t = 1, several columns"),
        ("x,T @ t=1 s,T @ t=2 h\n0,1,2\n1,1,2", "not one quantity"),
        ("x,T (K) @ t=1,T (degC) @ t=2\n0,1,2\n1,1,2", "not one quantity"),
    ],
)
def test_refusals(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_field(table(tmp_path, text), "T")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("x,t,u\n0,5,1\n1,5,3", "u"),
        ("x,time,u\n0,noon,1\n1,noon,3", "u"),
        ("x,t\n0,1\n1,3", None),
        ("x,t,u\n0,1,7\n1,3,8", "t"),
        ("x,T,u\n0,7,1\n1,8,3", "u"),
        ("x,t (°C),u\n0,7,1\n1,8,3", "u"),
        ("t,u\n5,2", None),
    ],
)
def test_what_is_no_series(tmp_path, text, name):
    field = read_field(table(tmp_path, text), name)
    assert not field.uses_time
    assert [*field([[0.5]]), *field([[0.5]], 99)] == pytest.approx([2, 2])


@pytest.mark.parametrize("times", [(1, 2), ("9:00", "9:05")])
def test_a_survey_with_a_time_for_each_point_serves_only_as_steady_data(tmp_path, times):
    field = read_field(table(tmp_path, "x,time,u", [(0, times[0], 1), (1, times[1], 3)]), "u")
    assert field([[0.5]]) == pytest.approx(2)
    with pytest.raises(InputError, match="rename or remove the column"):
        field([[0.5]], 1.5)


def sensors(given, timed=True):
    return read_sensors(given, 2, MPI.COMM_WORLD, timed=timed)


def test_sensors_with_times(tmp_path):
    rows = np.array([[0.5, 0.25, 2, 30], [0.5, 0.25, 1, 20], [0.1, 0.2, 1, 25]])
    path = table(tmp_path, "x,y,Time (s),T", rows)
    lists = {"points": rows[:, :2], "times": rows[:, 2], "values": rows[:, 3]}
    for source in rows, lists, path, {"file": path, "field": "T"}:
        found = sensors(source)
        assert np.column_stack([found.x[:, :2], found.times, found.values]) == pytest.approx(rows)
        assert found.weights == pytest.approx(1)
    found = sensors(table(tmp_path, "weight,t,x,y,T\n4,3,0,0,7"))
    assert (found.weights, found.times, found.values) == (4, 3, 7)


def test_sensors_without_times(tmp_path):
    path = table(tmp_path, "x,y,t\n0,0,7")
    for source in [[0, 0, 7]], {"points": [[0, 0]], "values": 7}, {"file": path, "field": "t"}:
        for timed in True, False:
            found = sensors(source, timed)
            assert (found.times, found.values) == (None, 7)


def test_refusals_of_sensors(tmp_path):
    lists = {"points": [[0, 0], [1, 1]], "values": 1, "times": [1, 2, 3]}
    for source in lists, [[0, 0, 1, 7]], table(tmp_path, "x,y,t,T\n0,0,1,7"):
        with pytest.raises(InputError, match=r"times.*\[time\] section"):
            sensors(source, timed=False)
    with pytest.raises(InputError, match=r"sensors\.times: needs a time for each of the 2"):
        sensors(lists)
    for text, words in ("t,T\n0,1", "no coordinates"), ("x,y,t\n0,0,1", "no named column"):
        with pytest.raises(InputError, match=words):
            sensors(table(tmp_path, text))
