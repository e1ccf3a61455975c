"""The shapes of actuators against their exact measures and moments, and the patches of a field."""

import launch
import numpy as np
import pytest
import ufl
from dense import SIDES
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import box, integral, named
from scipy import ndimage

import femdca
from femdca._assembly.patches import Patches
from femdca._mesh.groups import GroupedMesh
from femdca._statement.regions import everywhere


def _one(mesh, place, radius, **arguments):
    """One actuator of strength 1."""
    actuators = femdca.Actuators(count=1, candidates=place and [place], radius=radius, upper=1)
    arguments = {"equation": femdca.Equation(reaction=1, boundary={})} | arguments
    return femdca.solve(femdca.Problem(mesh, target=99, actuators=actuators, **arguments))


@pytest.mark.parametrize(
    ("mesh", "place", "radius", "region", "measure", "moment"),
    [
        (lambda: box(9, 1), [0.05], 0.2, None, 0.25, 0.125),
        (lambda: box(9), [0.52, 0.47], 0.3, None, 0.09 * np.pi, 0.52),
        (lambda: box(9), [0.52, 0.47], 0.02, None, 4e-4 * np.pi, 0.52),
        (lambda: box(9), [0.52, 0.47], 1e-6, None, 1e-12 * np.pi, 0.52),
        (lambda: box(8), [0.5, 0.5], 0.3, "x > 0.5", 0.045 * np.pi, 0.5 + 0.4 / np.pi),
        (
            lambda: box(7, cell_type=CellType.quadrilateral),
            [0, 0],
            0.3,
            None,
            0.0225 * np.pi,
            0.4 / np.pi,
        ),
        (lambda: box(9), [0.9, 1], 0.2, "top", 0.3, 0.85),
        (lambda: box(4, 3), [0.5, 0.4, 0.6], 0.3, None, 0.036 * np.pi, 0.5),
        (lambda: box(4, 3), [0.4, 0.5, 1], 0.3, "top", 0.09 * np.pi, 0.4),
        (
            lambda: box(3, 3, cell_type=CellType.hexahedron),
            [0, 0, 0.5],
            0.3,
            "front",
            0.045 * np.pi,
            0.4 / np.pi,
        ),
    ],
)
def test_a_disc_is_cut_to_the_control_region(mesh, place, radius, region, measure, moment):
    result = _one(mesh(), place, radius, control_region=region)
    (row,) = result.actuators
    assert (row.strength, row.x, result.control_total) == pytest.approx((1, place[0], 1))
    assert (row.measure, row.peak) == pytest.approx((measure, 1 / measure), rel=3e-3)
    # The equation, tested with x, gives the first moment of the load.
    y, x = result.state, ufl.SpatialCoordinate(result.state.function_space.mesh)[0]
    assert integral((y.dx(0) + y * x) * ufl.dx) == pytest.approx(moment, abs=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_point_on_an_interval_makes_greens_function(degree):
    equation = femdca.Equation(boundary=SIDES, degree=degree)
    result = _one(box(8, 1), None, 0, equation=equation)
    assert vars(result.actuators[0]) == pytest.approx(
        {"x": 0.5, "y": 0, "z": 0, "strength": 1, "measure": 0, "peak": np.inf, "region": None}
        | {"name": None, "strengths": None}
    )
    assert (result.state_max, integral(result.control * ufl.dx)) == pytest.approx((0.25, 1))


def test_groups_as_candidates_give_back_the_source_that_made_the_target():
    mesh = femdca.read_mesh(launch.ROOT / "meshes/die.msh")
    source = femdca.Equation(source={"GPU": 2e5, "default": 0})
    made = femdca.solve(femdca.Problem(mesh, target=0, alpha=1, beta=1e9, equation=source)).state
    actuators = femdca.Actuators(count=2, candidates=["CPU", "GPU", "Rest"], lower=0)
    row = femdca.solve(femdca.Problem(mesh, target=made, actuators=actuators)).actuators[0]
    assert (row.region, row.x, row.y) == ("GPU", pytest.approx(0.0115), pytest.approx(0.0075))
    assert (row.strength, row.measure, row.peak) == pytest.approx((5, 2.5e-5, 2e5), rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_patches_are_the_connected_parts_of_one_sign(seed, degree):
    mesh = box(7, cell_type=CellType.quadrilateral)
    space = fem.functionspace(mesh, ("Lagrange", 1) if degree else ("DG", 0))
    picture = np.random.default_rng(seed).choice([-2, -1, 0, 0, 0, 0, 3], [7 + degree] * 2)
    i, j = np.floor(7 * space.tabulate_dof_coordinates()[:, :2] + 0.1).astype(int).T
    found = Patches(GroupedMesh(mesh), everywhere(mesh), space).of(
        picture[i, j] * 1.0, np.ones(len(i))
    )
    expected = []
    for sign in (1, -1):
        labels, number = ndimage.label(sign * picture > 0, np.ones((3, 3)))
        parts = [picture[labels == k + 1] for k in range(number)]
        expected += [(part.sum(), len(part), sign * np.abs(part).max()) for part in parts]
    assert sorted(zip(found.strengths, found.measures, found.peaks, strict=True)) == sorted(
        expected
    )


def test_the_table_of_a_field_adds_up():
    result = femdca.solve(named("waves", 32))
    strengths = [row.strength for row in result.actuators]
    assert strengths == sorted(strengths, key=abs, reverse=True)
    assert result.actuator_count == len(strengths) > 2
    assert sum(strengths) == pytest.approx(integral(result.control * ufl.dx))
    assert sum(row.measure for row in result.actuators) == pytest.approx(result.support_measure)
