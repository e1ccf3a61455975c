"""Every pair of features works, or is refused by name, just as the manual's table says."""

import itertools
import re

import launch
import pytest
import ufl
from dolfinx import fem, mesh
from problems import box

import femdca
from femdca import Actuators, Equation, Limits, Time

WALLS = {"left": {"dirichlet": 0}}
SPREAD = {"take": "spread"}
# Arguments of the problem, of its equation and of the solve.
FEATURES = {
    "time": ({"time": Time(end=1, steps=3)}, {}, {}),
    "actuators": ({"actuators": Actuators(count=2, lower=-1, upper=1)}, {}, {}),
    "limits": ({"limits": Limits(upper=0.6)}, {}, {}),
    "total": ({"total": [-1, 0.2]}, {}, {}),
    "sensors": ({"sensors": [[0.6, 0.3, 0.4], [0.8, 0.7, 0.5]]}, {}, {}),
    "support": ({"support": 0.5, "beta": None}, {}, {}),
    "rms_error": ({"rms_error": 0.3, "beta": None}, {}, {}),
    "gradient": ({"gradient": 1e-4}, {}, {}),
    "flux": ({"control_region": "right"}, {}, {}),
    "dirichlet": ({"control_region": "left", "kind": "dirichlet"}, {}, {}),
    "DG0": ({"control_space": "DG0"}, {}, {}),
    "lumped": ({"mass": "lumped"}, {}, {}),
    "degree 2": ({}, {"degree": 2}, {}),
    "nonlinear": ({}, {"nonlinear": "state + state^3"}, {}),
    "fast flow": ({}, {"convection": [4, 0]}, {}),
    "insulated": ({}, {"boundary": {}}, {}),
    "quantity": ({"quantities": {"Spread": SPREAD | {"at_most": 0.6}}}, {}, {}),
    "objective": ({"quantities": {"Spread": SPREAD}, "minimize": "Spread", "weight": 30}, {}, {}),
    "cases": ({"cases": {"A": {}, "B": {"weight": 2, "cost": {"target": "0.6 * y"}}}}, {}, {}),
    "form": ({}, {}, {}),
    "dca": ({}, {}, {"method": "dca"}),
    "pda": ({}, {}, {"method": "pda"}),
    "estimate": ({}, {}, {"estimate": True}),
    "accuracy": ({"accuracy": 1e-3, "max_cells": 80}, {}, {}),
}
# Two values of one setting.
RIVALS = [{"support", "rms_error"}, {"flux", "dirichlet"}, {"dca", "pda"}]
RIVALS += [{"insulated", "dirichlet"}, {"quantity", "objective"}]


def _refused():
    text = (launch.ROOT / "docs/combining.md").read_text()
    rows = re.findall(r"(?m)^\| \*\*(.*?)\*\* \|.*\|(.*)\|$", text)
    assert {name for name, _ in rows} == {*FEATURES}
    return {name: {*re.findall(r"\*\*(.*?)\*\*", others)} for name, others in rows}


def _form(domain, stated):
    space = fem.functionspace(domain, ("Lagrange", stated.get("degree", 1)))
    is_nonlinear, v = "nonlinear" in stated, ufl.TestFunction(space)
    y = fem.Function(space) if is_nonlinear else ufl.TrialFunction(space)
    form = 0.3 * ufl.dot(ufl.grad(y), ufl.grad(v)) + ("convection" in stated) * y.dx(0) * v
    left = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, left), space)]
    bcs *= "boundary" not in stated
    if is_nonlinear:
        return femdca.ResidualForm((form + (y + y**3) * v) * ufl.dx, y, bcs)
    return femdca.WeakForm(form * ufl.dx, bcs=bcs)


def _solved(pair):
    given, stated, options = (a | b for a, b in zip(*map(FEATURES.get, pair), strict=True))
    domain = box(4)
    equation = Equation(**{"diffusion": 0.3, "boundary": WALLS} | stated)
    if "form" in pair:
        is_remeshed = {"estimate", "accuracy"} & {*pair}
        equation = (lambda g: _form(g.mesh, stated)) if is_remeshed else _form(domain, stated)
    usual = {"target": "0.5 + 0.5 * sin(5 * y)", "alpha": 1e-2, "beta": 2e-3}
    return femdca.solve(femdca.Problem(domain, equation=equation, **usual | given), **options)


def test_the_table_is_symmetric():
    refused = _refused()
    assert all(name in refused[other] for name in refused for other in refused[name])


@pytest.mark.parametrize(
    "pair", [p for p in itertools.combinations(FEATURES, 2) if {*p} not in RIVALS], ids="+".join
)
def test_a_pair(pair):
    if pair[1] in _refused()[pair[0]]:
        with pytest.raises(femdca.InputError) as caught:
            _solved(pair)
        assert any(name.split()[0].lower() in str(caught.value).lower() for name in pair)
        return
    result = _solved(pair)
    assert result.status in ("optimal", "stationary"), result.message
    assert (result.lower_bound or 0) <= result.cost * (
        1 + 1e-9
    ) and result.cost < result.cost_at_zero
    if {"estimate", "accuracy"} & {*pair}:
        assert 0 < result.discretization_error < 10, result.notes
        assert result.error_indicator.x.array.sum() == pytest.approx(result.discretization_error)
