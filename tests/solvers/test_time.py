"""Optima and bounds in time, against enumeration on a rod."""

import numpy as np
import pytest
from problems import box
from rod import Rod

import femdca

NODES = [1, 2, 4, 5]  # of six cells
READINGS = [[x, t, np.sin(5 * t + x)] for x in (0.4, 1.0) for t in (0.1, 0.3, 0.55, 0.8)]


@pytest.mark.parametrize(
    "rod",
    [
        Rod(3, 3, beta=0.03, p=2, bounds=(-1.5, 1)),
        Rod(3, 3, beta=0.05, p=1.3, alpha=0, bounds=(-0.5, 3), scheme="crank-nicolson"),
        Rod(3, 2, beta=0.02, p=5, when="end", bounds=(-2, 2)),
        Rod(3, 3, beta=0.04, p=np.inf, bounds=(-2, 0), readings=READINGS),
        Rod(3, 3, beta=0.03, p=1),
        Rod(2, 2, "free", beta=0.04, p=2, bounds=(-2, 1)),
        Rod(4, 3, "constant", beta=0.02, p=3, when="end", bounds=(-2, 1)),
        Rod(4, 3, "initial", beta=0.0005, p=2),
    ],
    ids=lambda rod: f"{rod.timing}-{rod.p}",
)
def test_the_bound_is_below_the_enumerated_optimum(rod):
    least, result = rod.optimum(), femdca.solve(problem := rod.problem())
    possible = result.cost_at_zero - least
    assert possible > 1e-3 * least, "doing nothing is optimal, which would test no bound"
    assert result.status != "not_converged"
    assert result.lower_bound - 1e-9 <= least <= result.cost + 1e-6 * possible
    # With so few places the bound is loose, and a rounding may miss the optimum.
    assert result.cost - least <= (1e-5 if rod.p == 1 else 0.05) * possible
    assert least - result.lower_bound <= (1e-5 if rod.p == 1 else 0.1) * possible
    local = femdca.solve(problem, method="dca")
    assert local.status != "not_converged"
    assert local.lower_bound - 1e-9 <= least <= local.cost + 1e-6 * possible
    assert local.cost == pytest.approx(rod.cost(rod.control_of(local)))


@pytest.mark.parametrize("timing", ["scheduled", "constant", "free", "initial"])
def test_beta_max_is_where_doing_nothing_becomes_optimal(timing):
    problem = Rod(8, 4, timing, bounds=(-1, 2)).problem()
    most = femdca.beta_max(problem)
    above = femdca.solve(problem.replace(beta=1.001 * most))
    below = femdca.certify(problem.replace(beta=0.99 * most), 0)
    assert (above.status, above.actuator_count) == ("optimal", 0)
    assert below.lower_bound < above.cost


@pytest.mark.parametrize(("p", "within"), [(1, 1e-4), (2, 0.1)])
def test_a_ceiling_on_a_field_is_kept_and_priced(p, within):
    rod = Rod(3, 3, beta=0.02, p=p, bounds=(-3, 3))
    least, result = (
        rod.optimum(ceiling=0.3),
        femdca.solve(rod.problem(limits=femdca.Limits(upper=0.3))),
    )
    assert result.status != "not_converged"
    assert result.state_max == pytest.approx(0.3, abs=1e-4)
    assert rod.states(rod.control_of(result))[1:].max() <= 0.3 + 1e-4
    assert result.lower_bound - 1e-9 <= least
    assert (result.cost, result.lower_bound) == pytest.approx((least, least), rel=within / 3)


def test_limits_and_bounds_that_vary_hold_at_each_step():
    rod = Rod(8, 6, "free", beta=0.001, p=1)
    limits = femdca.Limits(lower="0.6 * t", region="x > 0.7")
    result = femdca.solve(rod.problem(limits=limits, upper="2 * (t > 0.3)", total=[-9, 0.05]))
    u = rod.control_of(result)
    room = rod.states(u)[:, -2:] - 0.6 * rod.times[:, None]
    assert result.status == "optimal"
    assert room.min() == pytest.approx(0, abs=1e-4)
    assert (u[:2].max(), result.control_total) == (0, pytest.approx(0.05, rel=1e-4))
    margins = [np.nanmin(result.at(t).limit_margin.x.array) for t in rod.times[1:]]
    assert np.nanmin(result.limit_margin.x.array) == min(margins)


@pytest.mark.parametrize("counted", [False, True])
def test_limits_that_cannot_be_met_are_said_to_be_so(counted):
    rod, limits = (
        Rod(6, 3, beta=0.01, bounds=(0, 0.1)),
        femdca.Limits(lower="2 * t", region="x > 0.9"),
    )
    more = {"actuators": femdca.Actuators(count=2, lower=0, upper=0.1)} if counted else {}
    result = femdca.solve(rod.problem(limits=limits, **more))
    full = np.full((3, 7), 0.1) * (rod.x > 0.7 if counted else 1)
    least = 1.6 - rod.states(full, points=counted)[-1, -2:].min()
    assert result.status == "infeasible"
    assert result.limit_violation == pytest.approx(least, rel=0.01)
    assert "t = 0.8" in result.message


@pytest.mark.parametrize(
    ("rod", "more"),
    [
        (Rod(6, 3, alpha=0, bounds=(0, 0.6)), {}),
        (Rod(6, 4, alpha=0.05, when="end", scheme="crank-nicolson"), {}),
        (Rod(6, 3, readings=READINGS, scheme="crank-nicolson"), {}),
        (Rod(6, 3, readings=READINGS, has_target=False, bounds=(0, np.inf)), {}),
        (Rod(6, 3, beta=0.05, p=1, bounds=(-1, 1)), {}),
        (Rod(6, 3, beta=0.02, p=np.inf), {}),
        (Rod(6, 3, beta=0.03, p=2, bounds=(-0.4, 0.4)), {}),
        (Rod(6, 3, bounds=(-1, 1)), {"ceiling": 0.4}),
        (Rod(6, 3, bounds=(0, 2)), {"total": 0.5}),
        (Rod(6, 3, alpha=0), {"total": 0.05, "ceiling": 0.45}),
        (Rod(6, 3, "constant", alpha=0.1, beta=0.01, p=1), {"total": -0.1}),
        (Rod(6, 3, "constant", alpha=0.1, bounds=(-1, 1)), {"ceiling": 0.35}),
        (Rod(6, 3, "initial", alpha=0.1), {}),
    ],
)
def test_two_actuators_are_those_that_enumeration_finds(rod, more):
    lower, upper = rod.bounds
    actuators = femdca.Actuators(count=2, candidates=rod.x[NODES, None], lower=lower, upper=upper)
    limits = femdca.Limits(upper=more["ceiling"]) if "ceiling" in more else None
    problem = rod.problem(actuators=actuators, limits=limits, total=more.get("total"))
    least, result = rod.optimum(count=2, candidates=NODES, **more), femdca.solve(problem, gap=1e-4)
    assert result.cost == pytest.approx(least, rel=2e-5)
    assert result.lower_bound <= least * (1 + 1e-7)
    assert result.status == "optimal"
    u = np.zeros((rod.slots, len(rod.x)))
    u[:, [round(6 * row.x) for row in result.actuators]] = result.schedule[: rod.slots]
    assert result.cost == pytest.approx(rod.cost(u, points=True), rel=1e-9)


def test_the_bound_for_many_candidates_is_below_the_proved_optimum(monkeypatch):
    from femdca._solvers.counts.scheduled import ScheduleChooser

    actuators = femdca.Actuators(count=2, lower=0, upper=0.3, spacing=0.2)
    problem = Rod(12, 4, alpha=0.05).problem(actuators=actuators)
    proved = femdca.solve(problem)
    monkeypatch.setattr(ScheduleChooser, "_is_provable", lambda *_: False)
    searched = femdca.solve(problem)
    assert proved.status == "optimal"
    assert abs(proved.actuators[0].x - proved.actuators[1].x) >= 0.2
    assert searched.cost == pytest.approx(proved.cost)
    assert 0 < searched.gap < 0.3


def _orbit(cells, steps, **given):
    target = "exp(-30*((x-0.5-0.25*cos(2*pi*t))**2+(y-0.5-0.25*sin(2*pi*t))**2))"
    time, equation = femdca.Time(end=1, steps=steps), femdca.Equation(diffusion=0.1)
    return femdca.Problem(box(cells), target=target, time=time, equation=equation, **given)


def test_a_support_and_an_error_are_searched_for():
    problem = _orbit(16, 6, alpha=1e-3, support=0.1, lower=0)
    covered = femdca.solve(problem, gap=1e-2)
    assert covered.support_measure == pytest.approx(0.1, abs=0.005)
    assert covered.at(1).state.x.array == pytest.approx(covered.state.x.array)
    close = femdca.solve(problem.replace(rms_error=0.17), gap=1e-2)
    assert 0.165 < close.rms_error <= 0.17


def test_the_fewest_scheduled_actuators_for_an_error_are_found():
    rod = Rod(6, 3, alpha=0, bounds=(-2, 2))
    errors = [(2 * rod.optimum(count=n, candidates=NODES) / 0.8) ** 0.5 for n in (1, 2)]
    actuators = femdca.Actuators(candidates=rod.x[NODES, None], lower=-2, upper=2)
    result = femdca.solve(rod.problem(actuators=actuators, rms_error=np.mean(errors)))
    assert (result.actuator_count, result.rms_error) == (2, pytest.approx(errors[1], rel=1e-4))
    assert "fewest that can" in result.notes[-1]


def test_coarser_levels_leave_few_walks_for_the_mesh_itself():
    result = femdca.solve(_orbit(64, 40, alpha=1e-3, beta=0.02, lower=0), gap=1e-3)
    assert result.status == "optimal"
    assert result.pde_solves <= 24
