"""Each kind of equation, boundary condition, control and observation, against plain DOLFINx."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import box, improvement, integral, l2_error, named, rates

import femdca

ALPHA = 0.7


@dataclass
class Kind:
    dim: int = 2
    degree: int = 1
    right: str = "dirichlet"  # the condition at x = 1; the other sides hold Dirichlet values
    convection: bool = False
    tensor: bool = False
    control: str | None = None
    observed: str | None = None
    extra: dict = field(default_factory=dict)
    cell: dict = field(default_factory=dict)


KINDS = {
    "dirichlet": Kind(),
    "interval": Kind(dim=1, right="robin", convection=True),
    "cube": Kind(dim=3, right="neumann"),
    "quadrilaterals": Kind(cell={"cell_type": mesh.CellType.quadrilateral}),
    "neumann": Kind(right="neumann"),
    "robin": Kind(right="robin"),
    "lumped": Kind(right="robin", extra={"mass": "lumped"}),
    "convection": Kind(convection=True, tensor=True, right="neumann"),
    "p2": Kind(degree=2, right="robin"),
    "dg0": Kind(extra={"control_space": "DG0"}),
    "subregions": Kind(control="x < 0.5", observed="x > 0.25"),
    "neumann control": Kind(right="neumann", control="right"),
    "robin control": Kind(right="robin", control="right", degree=2),
    "dg0 boundary control": Kind(right="robin", control="right", extra={"control_space": "DG0"}),
    "boundary observation": Kind(right="neumann", observed="right"),
}


class Setup:
    """A problem made so that chosen ȳ and ū = −φ̄/α are optimal for β = 0.

    The adjoint solves a PDE with the misfit as its source, so the target follows from φ̄ only if
    the state is observed everywhere. Elsewhere the target is ȳ, and ū = φ̄ = 0 is the optimum.
    """

    def __init__(self, kind, cells, beta=0.0):
        self.kind, self.mesh = kind, box(cells, kind.dim, **kind.cell)
        x = self.x = ufl.SpatialCoordinate(self.mesh)
        dim, normal = kind.dim, ufl.as_vector([1, 0, 0][: kind.dim])
        diffusion = (
            ufl.as_matrix([[2, 0], [0.5 * x[0] * (1 - x[0]), 1]]) if kind.tensor else 1 + x[0]
        )
        wind = ufl.as_vector([3 * (1 - x[0]), 2, 1][:dim]) if kind.convection else None
        robin = 2.0 if kind.right == "robin" else 0.0
        self.y = ufl.exp(x[0]) * ufl.cos(x[dim - 1]) + 1
        across = np.prod([1, *(ufl.sin(ufl.pi * x[i]) for i in range(1, dim))])
        # φ̄ = x − cx² along x meets the adjoint's condition at x = 1, where the diffusion is 2.
        c = 1 if kind.right == "dirichlet" else (2 + robin) / (4 + robin)
        phi = (x[0] - c * x[0] ** 2) * across * fem.Constant(self.mesh, float(not kind.observed))
        self.u = -phi / ALPHA

        def strong(w, adjoint):
            flux = (diffusion.T if adjoint and kind.tensor else diffusion) * ufl.grad(w)
            if wind is None:
                return -ufl.div(flux) + w
            return (
                -ufl.div(flux) + w + (-ufl.div(wind * w) if adjoint else ufl.dot(wind, ufl.grad(w)))
            )

        self.source = strong(self.y, False)
        self.flux = ufl.dot(diffusion * ufl.grad(self.y), normal) + robin * (self.y - 5)
        if kind.control == "right":
            self.flux -= self.u
        else:
            self.source -= self.u
        self.target = self.y - strong(phi, True)
        right = {"neumann": self.flux} | ({"robin": robin, "ambient": 5} if robin else {})
        boundary = {"default": {"dirichlet": self.y}}
        boundary |= {} if kind.right == "dirichlet" else {"right": right}
        self.coefficients = diffusion, wind, robin
        self.arguments = {
            "target": self.target,
            "alpha": ALPHA,
            "beta": beta,
            "control_region": kind.control,
            "observation_region": kind.observed,
            "equation": femdca.Equation(
                diffusion=diffusion,
                convection=wind,
                reaction=1,
                source=self.source,
                boundary=boundary,
                degree=kind.degree,
            ),
        } | kind.extra

    def problem(self, **changes):
        return femdca.Problem(self.mesh, **self.arguments | changes)

    def measure(self, region, **metadata):
        if self.kind.extra.get("mass") == "lumped":
            metadata = {"quadrature_rule": "vertex", "quadrature_degree": 1}
        metadata = metadata or {"quadrature_degree": 2 * self.kind.degree + 2}
        markers = {
            None: lambda x: x[0] > -1,
            "x < 0.5": lambda x: x[0] < 0.5 + 1e-9,
            "x > 0.25": lambda x: x[0] > 0.25 - 1e-9,
            "right": lambda x: x[0] > 1 - 1e-9,
        }
        dim = self.kind.dim - (region == "right")
        tags = mesh.meshtags(
            self.mesh, dim, mesh.locate_entities(self.mesh, dim, markers[region]), 1
        )
        name = "ds" if region == "right" else "dx"
        return ufl.Measure(name, self.mesh, 1, metadata=metadata, subdomain_data=tags)

    def plain_state(self, control):
        """The state by a script that a DOLFINx user would write."""
        kind, (diffusion, wind, robin) = self.kind, self.coefficients
        space = fem.functionspace(self.mesh, ("Lagrange", kind.degree))
        y, v, ds = ufl.TrialFunction(space), ufl.TestFunction(space), self.measure("right")
        whole = ufl.dx(self.mesh, metadata=ds.metadata())
        exact = ufl.dx(degree=2 * kind.degree + 2)
        a = (
            ufl.dot(diffusion * ufl.grad(y), ufl.grad(v)) * exact
            + y * v * whole
            + robin * y * v * ds
        )
        a += 0 if wind is None else ufl.dot(wind, ufl.grad(y)) * v * exact
        load = self.source * v * whole + (self.flux + 5 * robin) * v * ds
        inside = ufl.conditional(ufl.lt(self.x[0], 0.5), 1, 0) if kind.control == "x < 0.5" else 1
        load += inside * control * v * (ds if kind.control == "right" else whole)
        values = fem.Function(space)
        values.interpolate(fem.Expression(self.y, space.element.interpolation_points))

        def pinned(x):
            rim = np.isclose(x[: kind.dim], 0) | np.isclose(x[: kind.dim], 1)
            rim[0] &= (x[0] < 0.5) | (kind.right == "dirichlet")
            return rim.any(axis=0)

        return LinearProblem(
            a,
            load,
            bcs=[fem.dirichletbc(values, fem.locate_dofs_geometrical(space, pinned))],
            petsc_options_prefix="plain_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        ).solve()


@pytest.mark.parametrize("name", KINDS)
def test_kind(name):
    """One test a kind, so that one worker compiles its forms."""
    kind = KINDS[name]
    _check_manufactured_solution(kind)
    setup = Setup(kind, 8 if kind.dim < 3 else 4)
    problem = setup.problem(target=setup.target + 9 * ufl.sin(7 * setup.x[0]), alpha=0.01)
    result = femdca.solve(problem.replace(beta=femdca.beta_max(problem) / 5))
    assert 0 < result.zero_count < result.control_dofs
    assert result.gap < 1e-2
    plain = setup.plain_state(result.control)
    assert result.state.x.array == pytest.approx(plain.x.array, abs=1e-10)
    _check_gradient(setup, result, setup.target + 9 * ufl.sin(7 * setup.x[0]))


def _check_manufactured_solution(kind):
    states, controls = [], []
    for cells in (8, 16, 32) if kind.dim < 3 else (4, 8, 16):
        setup = Setup(kind, cells)
        result = femdca.solve(setup.problem())
        states.append(l2_error(result.state, setup.y))
        controls.append(
            integral((result.control - setup.u) ** 2 * setup.measure(kind.control)) ** 0.5
        )
    assert rates(states)[-1] > 1.85
    # Averaging by lumped weights is first order at the region's rim: h^(3/2) in L². DG0 has h.
    assert rates(controls)[-1] > (0.95 if "control_space" in kind.extra else 1.4)


def _check_gradient(setup, result, target):
    """A Taylor test of the returned adjoint, on a tracking term that is computed without femdca."""

    def tracking(control):
        return (
            integral(
                (setup.plain_state(control) - target) ** 2 * setup.measure(setup.kind.observed)
            )
            / 2
        )

    assert tracking(result.control) == pytest.approx(result.tracking_error**2 / 2, rel=1e-10)
    direction, moved = result.control.copy(), result.control.copy()
    direction.x.array[:] = np.random.default_rng(0).random(len(direction.x.array))
    slope = integral(result.adjoint * direction * setup.measure(setup.kind.control))
    remainders = []
    for step in (0.1, 0.05, 0.025):
        moved.x.array[:] = result.control.x.array + step * direction.x.array
        remainders.append(abs(tracking(moved) - result.tracking_error**2 / 2 - step * slope))
    assert rates(remainders) == pytest.approx(2, abs=0.01)


def test_a_users_own_forms_give_what_the_coefficients_give():
    domain = box(16)
    space = fem.functionspace(domain, ("Lagrange", 2))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    forms = femdca.WeakForm(
        (2 * ufl.dot(ufl.grad(y), ufl.grad(v)) + 3 * y.dx(1) * v) * ufl.dx,
        4 * v * ufl.dx,
        [fem.dirichletbc(1.5, left, space)],
    )
    coefficients = femdca.Equation(
        diffusion=2, convection=[0, 3], source=4, boundary={"left": {"dirichlet": 1.5}}, degree=2
    )
    own, built = (femdca.solve(named("waves", domain, equation=e)) for e in (forms, coefficients))
    assert own.state.function_space is space
    assert own.cost == pytest.approx(built.cost, rel=1e-11)
    assert own.zero_count == built.zero_count > 0


def test_coefficients_by_region_give_the_exact_layered_solution():
    domain = box(8)
    cells = np.arange(128, dtype=np.int32)
    values = (1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5)).astype(np.int32)
    grouped = femdca.GroupedMesh.from_tags(
        domain, mesh.meshtags(domain, 2, cells, values), names={"Soft": (2, 1)}
    )
    ends = {"left": {"dirichlet": 0}, "right": {"dirichlet": 1}}
    equation = femdca.Equation(diffusion={"soft": 1, 2: "2 + 1"}, boundary=ends)
    state = femdca.solve(
        femdca.Problem(grouped, target=0, alpha=1, beta=9, equation=equation)
    ).state
    x = state.function_space.tabulate_dof_coordinates()[:, 0]
    assert state.x.array == pytest.approx(np.interp(x, [0, 0.5, 1], [0, 0.75, 1]), abs=1e-12)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_every_form_of_data_gives_the_same_answer(mass):
    domain = box(12)
    x = ufl.SpatialCoordinate(domain)
    functions = [fem.Function(fem.functionspace(m, ("Lagrange", 2))) for m in (domain, box(5))]
    for function in functions:
        function.interpolate(lambda x: 1 + x[0] * x[1])
    costs = []
    for datum in ("1 + x*y", lambda x: 1 + x[0] * x[1], 1 + x[0] * x[1], *functions):
        boundary = {"left": {"dirichlet": datum}, "top": {"neumann": datum, "robin": datum}}
        equation = femdca.Equation(diffusion=datum, reaction=datum, source=datum, boundary=boundary)
        problem = femdca.Problem(
            domain, target=datum, alpha=0.01, beta=1e-3, upper=datum, equation=equation, mass=mass
        )
        costs.append(improvement(femdca.solve(problem, method="dca", start=datum)))
    assert costs == pytest.approx([costs[0]] * 5, rel=1e-9)
    assert costs[0] > 0


def test_vectors_and_matrices_as_callables_and_lists():
    domain, costs = box(10), []
    for diffusion, wind in (
        ([["1 + x", 0.2], [0.2, 1]], ["y", "-x"]),
        (
            lambda x: np.array([1 + x[0], 0.2 + 0 * x[0], 0.2 + 0 * x[0], 1 + 0 * x[0]]),
            lambda x: (x[1], -x[0]),
        ),
    ):
        equation = femdca.Equation(diffusion=diffusion, convection=wind)
        costs.append(femdca.solve(named("waves", domain, equation=equation)).cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)


@pytest.mark.parametrize("convection", [None, [20, 5, 0]])
def test_algebraic_multigrid_agrees_with_a_factorisation(convection):
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, 1]], [12, 12, 12])
    equation = femdca.Equation(convection=convection, source=1)
    iterative, direct = (
        femdca.solve(named("stadler", domain, equation=equation, petsc_options={"pc_type": pc}))
        for pc in ("gamg", "lu")
    )
    assert improvement(iterative) == pytest.approx(improvement(direct), rel=1e-5)


def test_a_linear_solver_that_fails_says_so():
    with pytest.raises(femdca.SolverError, match="did not converge"):
        named("waves", 20, petsc_options={"pc_type": "none", "ksp_max_it": 2})


def test_data_that_ufl_simplifies_to_a_number():
    domain = box(6)
    x = ufl.SpatialCoordinate(domain)
    equation = femdca.Equation(source="0*x", reaction=0 * x[0], convection=ufl.as_vector([0, 0]))
    odd = named("waves", domain, target=ufl.as_ufl(9.0), lower=0 * x[0], equation=equation)
    assert femdca.solve(odd).cost == femdca.solve(named("waves", domain, target=9, lower=0)).cost


def test_a_bound_that_jumps_holds_on_its_tighter_side_and_is_read_once():
    domain = box(8)
    upper = fem.Function(fem.functionspace(domain, ("DG", 0)))
    upper.interpolate(lambda x: np.where(x[0] < 0.5, 5.0, 0.0))
    problem = named("waves", domain, target=1, upper=upper)
    upper.x.array[:] = 0
    table = named("waves", domain, target=1, upper={"x < 0.5": 5, "default": 0})
    assert femdca.solve(problem.replace(alpha=0.01)).cost == femdca.solve(table).cost


def test_the_vertex_rule_at_the_ends_of_an_interval():
    equation = femdca.Equation(boundary={"all": {"robin": 2}})
    problem = named(
        "waves", box(9, 1), target=1, equation=equation, control_region="boundary", mass="lumped"
    )
    assert femdca.solve(problem).support_measure == pytest.approx(2)


def test_a_boundary_target_may_use_the_normal():
    domain = box(6)
    equation, normal = femdca.Equation(reaction=1, boundary={}), ufl.FacetNormal(domain)
    problem = named(
        "waves", domain, target=normal[0], observation_region="boundary", equation=equation
    )
    assert femdca.solve(problem).cost_at_zero == pytest.approx(1)
