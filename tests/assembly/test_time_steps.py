"""The steps in time against a rod's own matrices, exact solutions and Taylor's theorem."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from problems import box, integral, rates
from rod import END, Rod

import femdca
from femdca._problem.problem import parts_of

TIMINGS = "scheduled", "constant", "free", "initial"
SCHEMES = "backward-euler", "crank-nicolson"
READINGS = [[0.3, 0.0, 0.5], [0.3, 0.37, 1.0], [0.9, END, -0.4]]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("when", ["always", "end"])
@pytest.mark.parametrize("timing", TIMINGS)
def test_a_result_is_what_a_rods_own_matrices_give(timing, when, scheme):
    rod = Rod(6, 5, timing, when, scheme, beta=0.01, bounds=(-3, 2), readings=READINGS)
    result = femdca.solve(rod.problem(), gap=1e-2)
    u = rod.control_of(result)
    y = rod.states(u)
    assert u.any()
    assert result.cost == pytest.approx(rod.cost(u), rel=1e-10)
    assert result.cost_at_zero == pytest.approx(rod.cost(0 * u), rel=1e-10)
    assert np.array([rod.sorted(result.at(t).state) for t in rod.times]) == pytest.approx(y)
    assert (result.state_min, result.state_max) == pytest.approx((y.min(), y.max()))
    assert [row.error for row in result.sensors] == pytest.approx(rod.misfit(y)[-3:])
    amounts = u @ rod.mass.sum(axis=0)
    assert result.schedule.sum(axis=1)[: len(u)] == pytest.approx(amounts)
    total = amounts.mean() * (1 if timing == "initial" else END)
    assert result.control_total == pytest.approx(total)
    assert sum(row.strength for row in result.actuators) == pytest.approx(total)
    assert femdca.certify(rod.problem(), result).cost == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parametrize(
    "more",
    [
        *({"timing": timing} for timing in TIMINGS),
        {"timing": "initial", "control_space": "DG0", "when": "end"},
        {"control_region": "right", "observation_region": "top"},
        {"sensors": [[0.3, 0.4, 0.33, 1.0], [0.6, 0.2, 1.0, 2.0]], "timing": "constant"},
        {"actuators": femdca.Actuators(count=2, candidates=[[0.3, 0.3], [0.5, 0.8]]), "beta": 0},
    ],
)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_gradient_passes_a_taylor_test(more, scheme):
    equation = femdca.Equation(convection=[1, 2], capacity=2, boundary={"left": {"dirichlet": "t"}})
    given = {"target": "t * x", "alpha": 1, "beta": 1, "equation": equation}
    problem = femdca.Problem(
        box(5), time=femdca.Time(end=1, steps=4, scheme=scheme), **given | more
    )
    model = parts_of(problem).discretization.model
    u, step = np.random.default_rng(0).normal(size=(2, len(model.nodes.zeros())))
    z = model.equation.state(u)
    slope = model.nodes.integral(step * model.equation.gradient(model.adjoint(z, z)))
    sizes = 0.5 ** np.arange(4)
    values = np.array([model.fit_change(model.equation.state(u + s * step)) for s in sizes])
    assert rates(values - model.fit_change(z) - sizes * slope) == pytest.approx(2, abs=1e-5)


def _first(steps, scheme):
    """∂y/∂t − Δy = 2u with a constant control, and a target at the end."""
    time = femdca.Time(end=1, steps=steps, initial="sin(x) * sin(y)", scheme=scheme)
    given = {"target": "(2*e^2 - 1) / (e^2 - 1) * sin(x) * sin(y)", "when": "end", "alpha": 1}
    return {"capacity": 0.5, "diffusion": 0.5}, given | {"time": time, "timing": "constant"}


def _second(steps, scheme):
    """The best control is (1 − t) sin x sin y, whose shape has the square norm π²/4."""
    shape = "((3 - 2*t - 3*exp(-2*t)) / 4 + (4 + 8*(1 - t)) / pi^2) * sin(x) * sin(y)"
    time = femdca.Time(end=1, steps=steps, scheme=scheme)
    return {}, {"target": shape, "alpha": 4 / np.pi**2, "time": time, "timing": "free"}


@pytest.mark.parametrize(("scheme", "order"), [(SCHEMES[0], 1), (SCHEMES[1], 2)])
@pytest.mark.parametrize(
    ("stated", "exact"), [(_first, (2.88381582, 4)), (_second, (1.04478359, 2))]
)
def test_exact_solutions_are_reached_at_the_schemes_order(stated, exact, scheme, order):
    def found(cells, steps):
        domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [np.pi] * 2], [cells] * 2)
        coefficients, given = stated(steps, scheme)
        problem = femdca.Problem(domain, equation=femdca.Equation(**coefficients), beta=0, **given)
        result = femdca.solve(problem, gap=1e-10)
        return result.cost, result.control_total

    fine = np.array([found(24, steps) for steps in (8, 16, 32)])
    changes = np.diff(fine, axis=0)
    # The first solution does not vary in time, so the steps show in its control alone.
    assert rates(changes[:, int(stated is _first)]) == pytest.approx(order, abs=0.1)
    # Richardson's rule takes out the errors of the mesh and of the steps.
    limit = fine[-1] + (fine[-1] - found(12, 32)) / 3 + changes[-1] / (2**order - 1)
    assert limit == pytest.approx(exact, rel=2e-3)


def test_a_long_run_with_steady_data_tends_to_the_steady_answer():
    equation = femdca.Equation(source=1, boundary={"left": {"dirichlet": 0.2}, "top": {"robin": 2}})
    given = {"target": "sin(3*x) * y", "alpha": 1e-2, "beta": 0.01, "p": 1, "equation": equation}
    steady = femdca.solve(femdca.Problem(box(8), **given))
    errors = []
    for end in (10, 100):
        time = femdca.Time(end=end, steps=20)
        # A schedule that does not vary has r = √end |u|.
        long = femdca.solve(femdca.Problem(box(8), time=time, **given | {"beta": 0.01 * end**0.5}))
        errors.append(abs(long.cost / end / steady.cost - 1))
    assert errors[1] < min(errors[0] / 5, 5e-3)
    for name in ("control", "state"):
        found, wanted = (getattr(each, name).x.array for each in (long.at(50), steady))
        assert found == pytest.approx(wanted, abs=0.02 * np.abs(wanted).max())


def test_a_steady_start_stays_until_the_data_moves():
    boundary = {"left": {"dirichlet": 1}, "right": {"robin": 3, "ambient": "2 + 5 * (t > 0.55)"}}
    time = femdca.Time(end=1, steps=10, initial="steady")
    given = {"target": 0, "alpha": 1, "beta": 1e9, "equation": femdca.Equation(boundary=boundary)}
    result = femdca.solve(femdca.Problem(box(4, 1), time=time, **given))
    x = result.state.function_space.tabulate_dof_coordinates()[:, 0]
    assert result.at(0.5).state.x.array == pytest.approx(1 + 0.75 * x)
    assert result.state_max > 4


def test_heat_is_conserved_in_an_insulated_body():
    equation = femdca.Equation(
        capacity={"x < 0.5": 2, "default": 5}, boundary={"all": {"neumann": "t"}}
    )
    time = femdca.Time(end=2, steps=8, initial=1, scheme="crank-nicolson")
    actuators = femdca.Actuators(count=2, candidates=["x < 0.25", "x > 0.75"])
    given = {"target": "3 + t * x", "equation": equation, "time": time, "actuators": actuators}
    result = femdca.solve(femdca.Problem(box(4), **given))
    capacity = ufl.conditional(
        ufl.SpatialCoordinate(result.state.function_space.mesh)[0] < 0.5, 2, 5
    )
    gained = integral(capacity * (result.state - 1) * ufl.dx)
    assert (result.status, result.schedule.shape) == ("optimal", (8, 2))
    assert gained == pytest.approx(result.control_total + 4 * 2**2 / 2)


def test_every_way_of_giving_data_in_time_means_the_same(tmp_path):
    domain, time = box(4), femdca.Time(end=1, steps=4, scheme="crank-nicolson")
    space, table = fem.functionspace(domain, ("Lagrange", 1)), tmp_path / "data.csv"
    rows = [f"{x},{y},{t},{1 + t * x}" for t in (0, 1) for x in (0, 1) for y in (0, 1)]
    table.write_text("\n".join(["x,y,t,value", *rows]))
    stored = fem.Function(space, name="value")
    with io.XDMFFile(domain.comm, tmp_path / "data.xdmf", "w") as file:
        file.write_mesh(domain)
        for t in (0.0, 0.4, 1.0):
            stored.interpolate(lambda x, t=t: 1 + t * x[0])
            file.write_function(stored, t)

    def cost(data, equation=None):
        boundary = {"left": {"dirichlet": data}, "top": {"neumann": data}}
        equation = equation or femdca.Equation(source=data, capacity=2, boundary=boundary)
        given = {"target": data, "upper": data, "alpha": 0.01, "beta": 0, "time": time}
        return femdca.solve(femdca.Problem(domain, equation=equation, **given), gap=1e-9).cost

    y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    left = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    weak = femdca.WeakForm(
        ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        lambda t: (
            (1 + t * x[0]) * v * ufl.dx
            + ufl.conditional(x[1] > 1 - 1e-9, 1 + t * x[0], 0) * v * ufl.ds
        ),
        lambda t: [fem.dirichletbc(1.0, left, space)],
        mass=2 * y * v * ufl.dx,
    )
    files = map(femdca.read_field, (table, tmp_path / "data.xdmf"))
    costs = [*map(cost, (lambda x, t: 1 + t * x[0], *files)), cost("1 + t * x + 0 * t", weak)]
    assert costs == pytest.approx([cost("1 + t * x")] * 4, rel=1e-8)
