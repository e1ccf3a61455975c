"""Problem files whose optima come from independent codes, on one rank and on two."""

import json

import launch
import pytest
from problems import DATA

import femdca

EXPECTED = json.loads((DATA / "problems/expected.json").read_text())
SOLVE = """
import sys
import form_cache
from femdca._cli.main import main

out, *paths = sys.argv[1:]
for number, path in enumerate(paths):
    assert main(["solve", path, "--no-plot", "--out", f"{out}/{number}"]) == 0
"""


@pytest.fixture(scope="module", params=[1, 2])
def results(request, tmp_path_factory):
    out, paths = tmp_path_factory.mktemp("optima"), [DATA / f"problems/{n}.toml" for n in EXPECTED]
    done = launch.python("-c", SOLVE, out, *paths, ranks=request.param)
    assert (done.returncode, done.stderr) == (0, "")
    return {name: femdca.load(out / str(number)) for number, name in enumerate(EXPECTED)}


def test_each_is_reached_and_proved(results):
    for name, expected in EXPECTED.items():
        result, at_zero, least = results[name], expected["cost_at_zero"], expected["lower_bound"]
        allowed = expected["within"] * abs(at_zero - least)
        for found in (result.cost, result.lower_bound):
            assert found - result.cost_at_zero == pytest.approx(least - at_zero, abs=allowed), name
        feasible = (expected["feasible_cost"] or result.cost) - at_zero
        assert result.lower_bound - result.cost_at_zero <= feasible + 1e-3 * allowed, name
        # Whole nodes, or whole places with their schedules, cannot come within 1e-5 of the bound.
        is_rough = name in ("least-area", "orbit", "orbit-l0")
        assert result.status == ("stationary" if is_rough else "optimal"), name
        assert (result.limit_violation or 0) <= 1e-4 * (result.state_max - result.state_min), name
        if "places" in expected:
            places = sorted((round(row.x, 9), round(row.y, 9)) for row in result.actuators)
            assert places == sorted((round(x, 9), round(y, 9)) for x, y in expected["places"]), name
