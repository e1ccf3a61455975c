"""What a problem in time cannot be is refused by name."""

import math
import re

import pytest
import ufl
from dolfinx import fem
from problems import box

import femdca
from femdca import Actuators, Equation, Limits, Time
from femdca._readers import memory

GIVEN = {"target": "t * x", "alpha": 1, "beta": 1, "time": Time(end=1, steps=3)}
INSULATED = Equation(boundary={"all": {"neumann": 0}})


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"time": None}, "target", "in a problem that has `time`"),
        ({"time": None, "target": lambda x, t: t}, "target", "function of x and t"),
        ({"time": None, "timing": "free"}, "timing", "belongs to a problem with `time`"),
        ({"time": 5}, "time", "expected femdca.Time"),
        ({"time": Time(end=1)}, "time.steps", "missing"),
        ({"time": Time(end=0, steps=3)}, "time.end", "> 0"),
        ({"time": Time(end=1, steps=3, scheme="crank")}, "time.scheme", "crank-nicolson"),
        ({"time": Time(end=1, steps=3, initial="1/x")}, "time.initial", "infinite"),
        (
            {"time": Time(end=1, steps=3, initial="steady"), "equation": INSULATED},
            "time.initial",
            "singular",
        ),
        ({"when": "never"}, "when", "unknown"),
        ({"equation": Equation(diffusion="1 + t")}, "diffusion", "may depend on time"),
        ({"equation": Equation(capacity=lambda x, t: 1)}, "capacity", "may depend on time"),
        ({"equation": Equation(capacity="x - 0.5")}, "capacity", "above 0"),
        ({"equation": Equation(boundary={"top": {"robin": "t"}})}, "boundary.top.robin", "time"),
        ({"equation": Equation(source="1 / (t - 1)")}, "source", "at t = 1"),
        ({"weight": "t"}, "weight", "may depend on time"),
        ({"upper": "0.5 - t"}, "upper", "switch off"),
        ({"gradient": 1}, "gradient", "`time`"),
        ({"timing": "free", "actuators": Actuators(count=1)}, "timing", "stay in place"),
        ({"timing": "initial", "equation": Equation(degree=2)}, "timing", "degree 1"),
        ({"sensors": [[0.5, 0.5, 1.5, 1]]}, "sensors", "t = 1.5"),
        ({"limits": Limits(lower="t - 0.5")}, "limits", "Dirichlet"),
        ({"actuators": Actuators(count=7), "time": Time(end=1, steps=900)}, "time.steps", "857"),
        ({"time": Time(end=1, steps=10**12)}, "time.steps", "GB of memory"),
    ],
)
def test_it_is_refused(changes, key, words):
    with pytest.raises(femdca.InputError, match=re.escape(words)) as caught:
        femdca.Problem(box(3), **GIVEN | changes)
    assert caught.value.key == key


def test_a_load_that_takes_t_as_a_number_is_refused():
    space = fem.functionspace(domain := box(3), ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    for key, more in (
        ("L", {"L": lambda t: math.exp(t) * v * ufl.dx}),
        ("WeakForm.mass", {"mass": -y * v * ufl.dx}),
    ):
        with pytest.raises(femdca.InputError) as caught:
            femdca.Problem(domain, equation=femdca.WeakForm(y * v * ufl.dx, **more), **GIVEN)
        assert caught.value.key == key


def test_steps_that_cannot_follow_growth_are_said_to_be_too_long():
    def notes(steps):
        equation, time = Equation(reaction=-10, boundary={}), Time(end=1, steps=steps, initial=1)
        given = GIVEN | {"time": time, "beta": 1e30, "equation": equation}
        return femdca.solve(femdca.Problem(box(3), **given)).notes

    assert "well over 20 steps" in notes(5)[0]
    assert notes(21) == ()
    with pytest.raises(femdca.InputError, match="too few"):
        notes(10)


def test_the_steps_that_are_said_to_fit_do(monkeypatch):
    monkeypatch.setattr(memory, "node_memory", lambda: 100_000)
    with pytest.raises(femdca.InputError) as caught:
        femdca.Problem(box(3), **GIVEN | {"time": Time(end=1, steps=1000)})
    steps = int(re.search(r"at most (\d+) steps", str(caught.value))[1])
    femdca.Problem(box(3), **GIVEN | {"time": Time(end=1, steps=steps)})
    with pytest.raises(femdca.InputError, match="memory"):
        femdca.Problem(box(3), **GIVEN | {"time": Time(end=1, steps=steps + 1)})


def test_what_only_a_steady_problem_has_is_refused():
    problem = femdca.Problem(box(3), **GIVEN)
    with pytest.raises(femdca.InputError, match="steady"):
        femdca.solve(problem, method="pda")
    with pytest.raises(femdca.InputError, match="ends at 1"):
        femdca.solve(problem).at(1.1)
    with pytest.raises(femdca.InputError, match="no `time`"):
        femdca.solve(femdca.Problem(box(3), target=1, alpha=1, beta=1)).at(0)
