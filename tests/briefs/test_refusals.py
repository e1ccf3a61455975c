"""A brief that cannot be solved as it stands is refused before the solve, with its key."""

import pytest
from problems import heaters, room

import femdca


def _with(**quantity):
    return {"quantities": {"Q": quantity}}


_EVER_MORE = _with(take="mean") | {"minimize": None, "maximize": "Q"}
REFUSED = [
    (_with(take="max", at_least=1), "quantities.Q.at_least", "not convex"),
    (_with(take="10%", at_most=1), "quantities.Q.at_most", "not convex"),
    (_with(of="gradient", at_least=1), "quantities.Q.at_least", "direction"),
    (_with(take="min") | {"minimize": "Q"}, "minimize", "not convex"),
    (_with() | {"minimize": "Q"}, "quantities.Q", "take"),
    (_with(over="x > 2"), "quantities.Q.over", "no"),
    (_with(over=[[0.5, 1.5]]), "quantities.Q.over", "outside"),
    (_with(over=[[0.5, 0.5]], minus=[[0, 0], [1, 1]]), "quantities.Q.minus", "for each"),
    (_with(over="rigth"), "quantities.Q.over", "right"),
    (_with(take="maximum"), "quantities.Q.take", "max"),
    (_with(of="error"), "quantities.Q", "target"),
    (_with(of="gradient", direction=[0, 0]), "quantities.Q.direction", ""),
    (_with(at_least=2, at_most=1), "quantities.Q", "at_most"),
    (_with(at_most="flim"), "quantities.Q.at_most", "film"),
    (_with(during=[0, 1]), "quantities.Q.during", "time"),
    (_with(cases=["Sumer"]) | {"cases": {"Summer": {}}}, "quantities.Q.cases", "Summer"),
    ({"minimize": "Hto"}, "minimize", "Hot"),
    ({"maximize": "Hot"}, "maximize", "minimize"),
    ({"cases": {"A": {"alpha": 1}}}, "cases.A", "alpha"),
    ({"cases": {"A": {"parameters": {"flim": 1}}}}, "cases.A.parameters", "film"),
    ({"cases": {"A": {"equation": {"degree": 2}}}}, "cases.A.equation", "degree"),
    ({"cases": {"A": {"weight": -1}}}, "cases.A.weight", ""),
    ({"cases": {str(n): {} for n in range(2001)}}, "cases", "2,000"),
    ({"parameters": {"x": 1, "film": 1, "air": 0}}, "parameters", "x"),
    ({"units": {"heat": "W"}}, "units", "heat"),
    (_EVER_MORE | {"actuators": heaters(upper=None)}, "actuators", "no bound"),
    (_EVER_MORE | {"actuators": heaters(upper=None), "beta": 1e-3}, "actuators", "no bound"),
    (_EVER_MORE | {"actuators": None, "lower": 0}, "maximize", "no bound"),
]


@pytest.mark.parametrize(("changes", "key", "word"), REFUSED, ids=[it[1] for it in REFUSED])
def test_a_bad_brief_names_its_key(changes, key, word):
    with pytest.raises(femdca.InputError) as caught:
        femdca.solve(room(4, **changes))
    assert key in str(caught.value) and word in str(caught.value)


@pytest.mark.parametrize(
    ("table", "word"),
    [
        ("x,y,strength\n0.5,1.5,1\n", "outside"),
        ("x,y,strength\n0.5,0.5,much\n", "much"),
        ("x,y,strength\n0.5,0.5,1\n0.6,0.5,\n", "line 3"),
        ("x,y,strenght\n0.5,0.5,1\n", "strength"),
        ("x,y,value\n0.5,0.5,1\n", "strength"),
        ("x,y,strength:Sumer\n0.5,0.5,1\n", "Summer"),
    ],
)
def test_a_bad_design_is_never_misread(table, word, tmp_path):
    (path := tmp_path / "design.csv").write_text(table)
    with pytest.raises(femdca.InputError, match=word):
        femdca.evaluate(room(4, cases={"Summer": {}}), path)


def test_a_spreadsheets_extras_are_not_passed_over(tmp_path):
    (draws := tmp_path / "draws.csv").write_text("name,film\nA,3\nB,4\nTotal,7\n")
    with pytest.raises(femdca.InputError, match=r"line 4.*sum"):
        room(4, cases={"file": draws})
    (wells := tmp_path / "wells.csv").write_text("x,y,at_mots\n0.5,0.5,1\n")
    assert "at_mots" in femdca.evaluate(room(4, **_with(over={"file": wells}))).notes[0]
