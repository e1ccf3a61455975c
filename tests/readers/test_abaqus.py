"""The input syntax of Abaqus and CalculiX."""

import pytest
from mesh_files import FAULTS, facts, midpoints, saved, solved_cost

import femdca

DECK = """*Node
1, 0, 0
2, 1, 0
3, 2, 0
4, 0, 1
5, 1, 1
6, 2, 1
*Element, type=CPS4, elset=Plate
1, 1, 2, 5, 4
2, 2, 3, 6, 5
*Nset, nset=Bottom, generate
1, 3, 1
*Elset, elset="Left, inner"
1
*Surface, type=ELEMENT, name=Wall
"Left, inner", S4
"""


def groups(path):
    return {key[:2]: size for key, size in facts(femdca.read_mesh(path))["groups"].items()}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("generate", "GEN"),
        (", generate", ",\n generate"),
        ("*Element, type=", "*ELEM,T ="),
        ("*Elset, elset", "* EL SET , ELS"),
        ("*Surface, type=ELEMENT, name", "*surf, type=elem, n"),
        ("*Node\n", "*Node\n6, 9, 9\n"),
        ("2, 2, 3, 6, 5", "2, 2, 3,\n** comment\n 6, 5,"),
        ("2, 2, 3, 6, 5", "2, 2, 3, 6, 5, 1,\n4"),
        ("S4\n", "s4\n*Step\n*Node Print, nset=Bottom\nU\n*El Print\n*Surface Interaction\n1.\n"),
        ("*Node\n", "*Heading\n*Nset, nset=Bottom, generate\n1, 3\n*Node\n"),
    ],
)
def test_other_spellings_of_one_deck(tmp_path, old, new):
    assert groups(saved(tmp_path / "a.inp", DECK.replace(old, new).encode())) == {
        (2, "Plate"): (2, 2),
        (2, "Left, inner"): (1, 1),
        (1, "Wall"): (1, 1),
        (0, "Bottom"): (3, None),
    }


def test_an_abbreviated_parameter_gives_the_right_cost():
    assert solved_cost("abaqus-abbreviation/p.toml") == pytest.approx(0.12778, abs=1e-5)


def test_sets_from_elements_free_faces_and_nodes():
    found = groups(FAULTS / "abaqus-dropped-sets/m.inp")
    assert [found[0, "COLN"], found[1, "SKIN"], found[0, "NS"]] == [(10, None), (16, 4), (5, None)]


def test_what_is_not_read_is_said(tmp_path):
    more = "*Surface, name=Die, type=SEGMENTS\nSTART, 0, 0\n*Tie, name=T\nWall, Die\n"
    more += "*Surface, name=Both, combine=UNION\nWall, Absent\n"
    grouped = femdca.read_mesh(saved(tmp_path / "a.inp", (DECK + more).encode()))
    assert "Both" in map(str, grouped.groups)
    for note, told in zip(
        grouped.notes, ("*TIE is ignored", "'Absent'", "not read: Die"), strict=True
    ):
        assert told in note


def test_sets_of_one_name_in_two_scopes_stay_apart():
    found = groups(FAULTS / "abaqus-set-scope/cae.inp")
    assert (found[2, "Set-1"], found[2, "Part-1-1.Set-1"]) == ((4, 0.25), (16, 1))
    grouped = femdca.read_mesh(FAULTS / "abaqus-set-scope/renamed.inp")
    equation = femdca.Equation(boundary={"Set-2": {"dirichlet": 0}})
    problem = femdca.Problem(grouped, equation=equation, target=1, alpha=0.01, beta=0.01)
    assert (femdca.solve(problem).state.x.array == 0).sum() == 5


def test_two_parts_do_not_share_a_name(tmp_path):
    deck = "".join(f"*Part, name={name}\n{DECK}*End Part\n" for name in "PQ")
    deck += "*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=Q\n5\n*EndInstance\n"
    found = groups(saved(tmp_path / "a.inp", deck.encode()))
    assert {name for dim, name in found if dim == 1} == {"A.Wall", "B.Wall"}


@pytest.mark.parametrize(
    ("path", "cells", "measure"),
    [("abaqus-dropped-sets/beam.inp", 3, 3), ("calculix-extra-nodes/cube.inp", 1, 1)],
)
def test_surplus_nodes(path, cells, measure):
    found = facts(femdca.read_mesh(FAULTS / path))
    assert (found["cells"], found["measure"]) == (cells, measure)


@pytest.mark.parametrize(
    ("label", "middle"), [("S3", [1, 0]), ("E1", [1, 0]), ("S6", [0, 0.5]), ("S1", [1.25, 0.5])]
)
def test_the_edges_and_sides_of_a_shell(tmp_path, label, middle):
    deck = (FAULTS / "calculix-shell-edge/strip.inp").read_text().replace("S3", label)
    grouped = femdca.read_mesh(saved(tmp_path / "a.inp", deck.encode()))
    (group,) = (group for group in grouped.groups if group.name == "BOTTOM")
    assert midpoints(grouped, group)[0, :2] == pytest.approx(middle)


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("5, 1, 1", "5, <width>, 1", "PARAMETER"),
        (", S4", ", S5", "no face S5"),
        ("1, 1, 2, 5, 4", "1, 1, 2, 5", "element 1 has fewer than the 4 nodes"),
        ("2, 2, 3", "1, 2, 3", "element 1 is defined twice"),
    ],
)
def test_a_whole_deck_that_is_refused_is_not_called_damaged(tmp_path, old, new, told):
    with pytest.raises(femdca.InputError, match=told) as refusal:
        femdca.read_mesh(saved(tmp_path / "a.inp", DECK.replace(old, new).encode()))
    assert "damaged" not in str(refusal.value)


def test_a_surface_and_a_set_of_one_name_stay_apart(tmp_path):
    (tmp_path / "a.inp").write_text(
        "*Node\n1,0,0\n2,1,0\n3,3,0\n4,0,1\n5,1,1\n6,3,1\n*Element, type=S4R\n"
        "1,1,2,5,4\n2,2,3,6,5\n*Elset,elset=A\n1\n*Surface, name=A\n2,SPOS\n"
        "*Nset,nset=N\n1\n*Surface,name=N,type=node\n3\n6\n"
    )
    groups = femdca.read_mesh(tmp_path / "a.inp").groups
    sizes = {group.name: len(group.entities) for group in groups}
    assert sizes == {"A": 1, "A.surface": 1, "N": 1, "N.surface": 2}
