"""Bad arguments raise an InputError that names the key."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import ROOT
from problems import box, named

import femdca
from femdca import Equation

INSULATED = {"left": {"neumann": 1}}


@pytest.mark.parametrize(
    ("changes", "key", "told"),
    [
        ({"alpha": -1}, "alpha", "≥ 0"),
        ({"alpha": "big"}, "alpha", "number"),
        ({"alpha": 0, "upper": None}, "alpha", "finite bounds"),
        ({"beta": np.nan}, "beta", "nan"),
        ({"beta": None}, "beta", "exactly one"),
        ({"beta": None, "support": 10}, "support", "share"),
        ({"p": 0.5}, "p", "≥ 1"),
        ({"lower": 0.1}, "lower", "≤ 0"),
        ({"upper": "x - 0.5"}, "upper", "≥ 0"),
        ({"upper": np.nan}, "upper", "NaN"),
        ({"upper": "sqrt(x - 0.5)"}, "upper", "NaN"),
        ({"target": np.inf}, "target", "finite"),
        ({"target": "log(x - 0.5)"}, "target", "NaN"),
        ({"target": lambda x: np.where(x[0] > 0.9, np.nan, 1)}, "target", "NaN"),
        ({"target": lambda x: x[:2]}, "target", "scalar"),
        ({"target": lambda x: x[0][:3]}, "target", "shape"),
        ({"target": lambda x, y: x}, "target", "function of x and t"),
        ({"target": lambda: 1}, "target", "TypeError"),
        ({"target": None}, "target", "missing"),
        ({"target": np.zeros(25)}, "target", "Function"),
        ({"mass": "lump"}, "mass", "Did you mean 'lumped'"),
        ({"mass": "lumped", "equation": Equation(degree=2)}, "mass", "degree 1"),
        ({"control_space": "P2"}, "control_space", "DG0"),
        ({"control_space": "DG0", "gradient": 1}, "gradient", "P1"),
        ({"control_region": "x > 2"}, "control_region", "no cell"),
        ({"control_region": "lft"}, "control_region", "Did you mean 'left'"),
        ({"control_region": "left"}, "control_region", "Dirichlet"),
        ({"observation_region": ["left", "x < 0.5"]}, "observation_region", "wholly"),
        ({"equation": Equation(diffusion=1e-300)}, "equation", "units"),
        ({"equation": Equation(degree=3)}, "degree", "1 or 2"),
        ({"equation": Equation(diffusion=0)}, "diffusion", "positive definite"),
        ({"equation": Equation(diffusion="x - 0.2")}, "diffusion", "positive definite"),
        ({"equation": Equation(diffusion=[[1, 2], [2, 1]])}, "diffusion", "positive definite"),
        ({"equation": Equation(diffusion=[[1, "2*x"], ["2*x", 1]])}, "diffusion", "definite"),
        ({"equation": Equation(diffusion=[1, 2])}, "diffusion", "2 × 2 matrix"),
        ({"equation": Equation(diffusion=[[1, 2], [1]])}, "diffusion", "length"),
        ({"equation": Equation(diffusion={"x < 0.5": 1})}, "diffusion", "default"),
        ({"equation": Equation(source={"x < 1": 1, "y < 1": 2})}, "source.y < 1", "overlaps"),
        ({"equation": Equation(convection=[1, 0, 0])}, "convection", "length 2"),
        ({"equation": Equation(reaction=np.nan)}, "reaction", "finite"),
        ({"equation": Equation(boundary=INSULATED), "total": 1}, "total", "must be -1"),
        ({"equation": Equation(boundary={}, convection=[1, 0])}, "boundary", "singular"),
        ({"equation": Equation(boundary={"top": {"robn": 1}})}, "boundary.top.robn", "robin"),
        (
            {"equation": Equation(boundary={"top": {"dirichlet": 0, "robin": 1}})},
            "boundary.top",
            "one",
        ),
        (
            {"equation": Equation(boundary={"all": {"dirichlet": 0}} | INSULATED)},
            "boundary.left",
            "overlaps",
        ),
        (
            {"equation": Equation(boundary={"top": {"dirichlet": "1/x"}})},
            "boundary.top.dirichlet",
            "NaN",
        ),
        ({"petsc_options": {"pc_type": "magic"}}, "petsc_options", "magic"),
        ({"petsc_options": {"pc_typo": "lu"}}, "petsc_options", "pc_typo"),
    ],
)
def test_problem(changes, key, told):
    with pytest.raises(femdca.InputError, match=told) as caught:
        named("waves", 4, **changes)
    assert caught.value.key == key


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"gap": 0},
        {"gamma": -1},
        {"epsilon": 0},
        {"max_iterations": 2.5},
        {"start": "1/x"},
        {"progress": True},
        {"resume": True},
    ],
)
def test_options(options):
    with pytest.raises(femdca.InputError) as caught:
        femdca.solve(named("waves", 4), **options)
    assert [caught.value.key] == list(options)


def test_an_unknown_group_lists_the_groups():
    with pytest.raises(femdca.InputError, match=r"Aluminium.*Steel"):
        named("waves", femdca.read_mesh(ROOT / "meshes/plate.msh"), control_region="Copper")


def test_a_floating_piece_of_the_mesh_is_singular():
    domain = box(8)
    apart = mesh.locate_entities(domain, 2, lambda x: np.abs(x[0] - 0.5) > 0.1)
    pieces = mesh.create_submesh(domain, 2, apart)[0]
    with pytest.raises(femdca.InputError, match="singular"):
        named("waves", pieces, equation=Equation(boundary={"left": {"dirichlet": 0}}))


def test_forms_that_do_not_fit():
    domain = box(3)
    for element, key in ((("Lagrange", 1, (2,)), "a"), (("DG", 1), "a"), (("Lagrange", 1), "L")):
        space = fem.functionspace(domain, element)
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
        with pytest.raises(femdca.InputError) as caught:
            named("waves", domain, equation=femdca.WeakForm(form, form))
        assert caught.value.key == key


def test_a_function_that_does_not_cover_the_domain():
    half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.5, 1]], [4, 8])
    with pytest.raises(femdca.InputError, match="covers"):
        named("waves", 8, target=fem.Function(fem.functionspace(half, ("Lagrange", 1))))


def test_a_group_of_cells_is_no_boundary():
    plate = femdca.read_mesh(ROOT / "meshes/plate.msh")
    with pytest.raises(femdca.InputError, match="group of cells"):
        named("waves", plate, equation=Equation(boundary={"Steel": {"dirichlet": 0}}))
