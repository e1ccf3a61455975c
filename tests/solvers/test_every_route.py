"""What the two drivers promise, whichever solver they work with."""

import gc
import weakref
from functools import cache

import numpy as np
import pytest
from problems import box
from routes import ROUTES, Looks, on_route

import femdca
from femdca._problem.problem import parts_of
from femdca._solvers.bound import Bound
from femdca._solvers.counts.on_sketch import SketchChooser
from femdca._solvers.counts.scheduled import ScheduleChooser

routes = pytest.mark.parametrize("route", ROUTES)
_UNPROVED = "gradient", "nonlinear count", "nonlinear schedule"


@cache
def _whole(route):
    """The result of a run that is left alone, and the PDE solves done at each look at the clock."""
    space = parts_of(on_route(route)).discretization
    looks = Looks(seen=lambda: space.solves)
    looks()
    return femdca.solve(on_route(route), stop=looks), looks.log


def _cuts(route):
    looks = len(_whole(route)[1]) - 1
    return sorted({1, *(max(int(looks * share), 1) for share in (0.2, 0.5, 0.8, 0.95))})


def _keeps_limits(result):
    return (result.limit_violation or 0) <= 1e-4


@routes
def test_a_run_that_is_cut_off_says_so(route):
    result = femdca.solve(on_route(route), time_limit=1e-9)
    assert result.status == "not_converged"
    assert "time_limit" in result.message
    assert _whole(route)[0].status in ("optimal", "stationary")


@routes
def test_the_best_design_outlasts_every_cut_and_resume(route, tmp_path):
    whole, problem = _whole(route)[0], on_route(route)
    for nth in _cuts(route):
        file = tmp_path / f"{nth}.bin"
        cut = femdca.solve(problem, stop=Looks(nth), checkpoint=file)
        if cut.zero_allowed:
            assert _keeps_limits(cut) and cut.cost <= cut.cost_at_zero
        if cut.status == "optimal":
            continue
        assert cut.status == "not_converged"
        assert file.exists() or not (cut.history or "actuators" in ROUTES[route])
        again = femdca.solve(problem, time_limit=1e-9, checkpoint=file, resume=True)
        if _keeps_limits(cut):
            assert _keeps_limits(again) and again.cost <= cut.cost * (1 + 1e-7)
        ended = femdca.solve(problem, checkpoint=file, resume=True)
        assert ended.history[: len(cut.history)] == cut.history
        assert _keeps_limits(ended) and ended.status != "not_converged"
        assert ended.cost <= whole.cost + max(whole.gap or 0, 1e-3) * whole.cost_at_zero


@routes
def test_a_start_is_a_design_that_no_cut_loses(route):
    whole = _whole(route)[0]
    again = femdca.solve(on_route(route), start=whole, time_limit=1e-9)
    assert _keeps_limits(again) and again.cost <= whole.cost * (1 + 1e-7)


@pytest.mark.parametrize("route", [name for name in ROUTES if "actuators" not in ROUTES[name]])
def test_dca_that_is_cut_off_says_so(route):
    assert femdca.solve(on_route(route), method="dca", time_limit=1e-9).status == "not_converged"


def test_a_start_is_held_to_the_bounds():
    weak = femdca.Actuators(count=2, lower=0, upper=0.2)
    problem = femdca.Problem(box(6), target=1, actuators=weak)
    result = femdca.solve(problem, start=_whole("count")[0])
    assert [row.strength for row in result.actuators] == pytest.approx([0.2, 0.2])


def test_a_search_that_is_resumed_without_time_keeps_its_last_trial(tmp_path):
    problem = on_route("count").replace(count=6).replace(rms_error=1e-3)
    looks, file = Looks(), tmp_path / "run.bin"
    femdca.solve(problem, stop=looks)
    cut = femdca.solve(problem, stop=Looks(len(looks.log) // 2), checkpoint=file)
    again = femdca.solve(problem, time_limit=1e-9, checkpoint=file, resume=True)
    assert again.actuator_count == cut.actuator_count > 1
    assert again.cost <= cut.cost * (1 + 1e-9)


@pytest.mark.parametrize(("route", "error"), [("field", 0.2), ("count", 0.14), ("schedule", 0.17)])
def test_a_halted_search_keeps_its_start_and_its_best_trial(route, error, tmp_path):
    problem = on_route(route).replace(count=4) if route != "field" else on_route(route)
    problem, looks = problem.replace(rms_error=error), Looks()
    whole = femdca.solve(problem, stop=looks)
    assert femdca.solve(problem, start=whole, time_limit=1e-9).rms_error <= error
    for share in (0.5, 0.8, 0.97):
        file = tmp_path / f"{share}.bin"
        cut = femdca.solve(problem, stop=Looks(int(share * len(looks.log))), checkpoint=file)
        again = femdca.solve(problem, time_limit=1e-9, checkpoint=file, resume=True)
        assert again.rms_error <= max(cut.rms_error * (1 + 1e-6), error)


@pytest.mark.parametrize("route", ["count", "schedule"])
def test_a_count_whose_proof_runs_out_of_time_leaves_a_checkpoint(route, tmp_path, monkeypatch):
    problem, file = on_route(route).replace(count=4), tmp_path / "run.bin"
    for chooser in (SketchChooser, ScheduleChooser):

        def late(self, prove=chooser.prove):
            self._monitor.time_limit = 1e-9
            assert self._monitor.cancelled()
            return prove(self)

        monkeypatch.setattr(chooser, "prove", late)
    cut = femdca.solve(problem, checkpoint=file, checkpoint_interval=np.inf)
    assert cut.status != "not_converged" and file.exists()
    again = femdca.solve(problem, time_limit=1e-9, checkpoint=file, resume=True)
    assert again.cost <= cut.cost * (1 + 1e-7)


@routes
def test_no_design_in_the_history_beats_the_result(route):
    result = _whole(route)[0]
    designs = [row for row in result.history if row.stage != "relaxation" and row.residual < 1]
    if "limits" in route:  # a row does not tell whether a field in time keeps them
        designs = [row for row in designs if "time" not in route]
    assert result.cost <= min((row.cost for row in designs), default=np.inf) * (1 + 1e-6)
    assert _keeps_limits(result)


@routes
def test_the_clock_is_never_long_out_of_sight(route):
    strides, most = np.diff(_whole(route)[1]), 8 if "time" in route or "sched" in route else 40
    assert strides.max() <= most
    space = parts_of(on_route(route)).discretization
    for nth in _cuts(route):
        looks = Looks(nth, lambda: space.solves)
        femdca.solve(on_route(route), stop=looks)
        assert space.solves - looks.log[-1] <= 2 * most


@routes
def test_a_problem_is_freed_without_the_garbage_collector(route):
    """In parallel its communicators would otherwise be lost."""
    problem = on_route.__wrapped__(route)
    solver = weakref.ref(parts_of(problem).discretization.solver)
    gc.disable()
    try:
        femdca.solve(problem, gap=0.1)
        del problem
        assert solver() is None
    finally:
        gc.enable()


@pytest.mark.wrong_bound
@pytest.mark.parametrize("route", [name for name in ROUTES if name not in _UNPROVED])
def test_a_bound_that_is_too_high_is_withdrawn(route, monkeypatch):
    below = Bound.below

    def wrong(value, slack, cost_at_zero, **more):
        return below(value, -5e-5 * cost_at_zero, cost_at_zero, **more)

    monkeypatch.setattr(Bound, "below", wrong)
    result = femdca.solve(on_route(route))
    assert result.status != "optimal"
    assert (result.lower_bound, result.gap) == (None, None)
    assert any("withdrawn" in note for note in result.notes)


def test_a_resumed_run_under_limits_takes_fewer_steps_than_a_new_one(tmp_path):
    whole, file = _whole("limits")[0], tmp_path / "run.bin"
    steps = sum(row.stage == "relaxation" for row in whole.history)
    femdca.solve(on_route("limits"), max_iterations=steps - 2, checkpoint=file)
    ended = femdca.solve(on_route("limits"), checkpoint=file, resume=True)
    assert sum(row.stage == "relaxation" for row in ended.history[steps - 2 :]) < 0.7 * steps
    assert ended.lower_bound == pytest.approx(whole.lower_bound, rel=1e-4)


def test_a_constant_control_is_proved_as_far_as_its_steady_twin():
    """One implicit step of length 1 from rest is the steady equation with a reaction of 1."""
    given = {"target": "exp(-20*((x-0.3)^2 + (y-0.35)^2)) + 0.5*x*(1-y)", "alpha": 1e-4}
    given |= {"beta": 2e-3, "lower": -50, "upper": 50}
    steady = femdca.Problem(box(16), equation=femdca.Equation(reaction=1), **given)
    timed = femdca.Problem(box(16), time=femdca.Time(end=1, steps=1), timing="constant", **given)
    steady, timed = (femdca.solve(problem, gap=1e-6) for problem in (steady, timed))
    assert steady.status == timed.status == "optimal"
    assert timed.cost == pytest.approx(steady.cost, rel=1e-8)
