"""The one driver for at most N actuators.

    minimise J(u) over the controls that keep the constraints and are on at N places or fewer

It searches; if no design keeps the limits, it seeks the least violation and searches again from
there; then it proves. A nonlinear equation is a loop round that: choose on the linearisation,
and size the strengths on the true equation.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from femdca._arrays import Floats
from femdca._parallel import count
from femdca._solvers.certificate import Floor
from femdca._solvers.counts.by_programme import ProgrammeChooser
from femdca._solvers.counts.chooser import Chooser, Ledger, Standing, places_of
from femdca._solvers.counts.nonlinear_schedules import NonlinearSchedules
from femdca._solvers.counts.nonlinear_strengths import NonlinearSizer, NonlinearStrengths
from femdca._solvers.counts.on_sketch import SketchChooser
from femdca._solvers.counts.prices import priced
from femdca._solvers.counts.scheduled import ScheduleChooser
from femdca._solvers.counts.tariff import tariff_of
from femdca._solvers.incumbent import Incumbent, Rated
from femdca._solvers.iterate import Iterate
from femdca._solvers.linearisation import Linearisation
from femdca._solvers.monitor import Snapshot
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Outcome, Stages
from femdca._solvers.timed.objective import TimedObjective

_MAX_CHOICES = 8  # of places on a linearisation
_MANY = 100  # candidates; tuned on the demo `wells`
_ROUNDING = 1e-7  # of J(0)


def minimise(stages: Stages, start: Floats | None) -> Outcome:
    """Never worse than `start`, than the design that is resumed, or than doing nothing."""
    objective, monitor = stages.objective, stages.monitor
    start = monitor.snapshot.control if monitor.snapshot else start
    ledger = Ledger(stages)
    given = (
        _rated(objective, start) if start is not None and _is_allowed(objective, start) else None
    )
    if given is not None and given.is_admissible:
        ledger.least = given.value
    start = stages.memory.design if start is None else start
    found = (_chosen if objective.nonlinear_map is None else _nonlinear)(ledger, start)

    incumbent = Incumbent(
        monitor, _rated(objective, found.control) or Rated.of(objective, objective.zero)
    )
    if ledger.best is not None and count(monitor.comm, ledger.best != found.control):
        incumbent.offer(_rated(objective, ledger.best) or incumbent.best)
    if given is not None:
        incumbent.offer(given)
    if objective.admits_zero and (incumbent.best.value > 0 or not incumbent.best.is_admissible):
        incumbent.offer(Rated.of(objective, objective.zero))
    stages.memory.design = incumbent.best.design.control
    monitor.snapshot = Snapshot(control=stages.memory.design)
    outcome = _outcome(stages, incumbent.best, found)
    is_own = not count(monitor.comm, stages.memory.design != found.control)
    if objective.constraints is None or not incumbent.best.is_admissible:
        return outcome
    return replace(
        outcome, multipliers=(is_own and found.multipliers) or priced(stages, outcome.iterate)
    )


def _chosen(ledger: Ledger, start: Floats | None) -> Standing:
    """For a linear equation."""
    objective, monitor = ledger.stages.objective, ledger.stages.monitor
    assert objective.count is not None
    nodes = objective.model.nodes
    places = [] if start is None else places_of(nodes, start)
    chooser = _chooser(ledger)
    found = chooser.search(places)
    if found.keeps_limits:
        return chooser.prove()
    if monitor.cancelled():
        return found
    chooser.search(places_of(nodes, found.control), limits_only=True)
    nearest = chooser.prove()
    if not nearest.keeps_limits:
        return nearest
    found = chooser.search(places_of(nodes, nearest.control))
    found = chooser.prove() if found.keeps_limits else found
    return found if found.keeps_limits else replace(nearest, floor=found.floor)


def _chooser(ledger: Ledger) -> Chooser:
    """By what the strengths of given places are: a linear programme, least squares, or a QP."""
    objective = ledger.stages.objective
    limits, model, tariff = objective.constraints, objective.model, tariff_of(objective)
    has_slots = isinstance(objective, TimedObjective)
    # Limits at the nodes of many steps cost less from pulses than from an adjoint each.
    has_cuts = limits is not None and (limits.rows is not None or not has_slots)
    if limits and not limits.rows and tariff and tariff.cost.q and objective.count:
        # For the least strength under plain limits, the tree of clusters beats switches on many.
        size = model.comm.allreduce(len(model.nodes.weights))
        has_cuts &= size <= max(objective.count.most, _MANY)
    if tariff and tariff.is_linear and has_cuts and not count(model.comm, model.observed):
        return ProgrammeChooser(ledger, tariff)
    if has_slots or objective.has_aim:
        assert tariff is not None
        return ScheduleChooser(ledger, tariff)
    return SketchChooser(ledger)


def _choose(stages: Stages, start: Floats | None) -> Floats:
    return _chosen(Ledger(stages), start).control


def _nonlinear(ledger: Ledger, start: Floats | None) -> Standing:
    """Choose on the linearisation and size on the true equation, while that lowers the cost."""
    stages, monitor = ledger.stages, ledger.stages.monitor
    is_scheduled = isinstance(stages.objective, TimedObjective)
    sizer: NonlinearSizer = (NonlinearSchedules if is_scheduled else NonlinearStrengths)(
        stages, _choose
    )
    at, nodes = sizer.origin(), stages.objective.model.nodes
    incumbent = Incumbent(monitor, Rated(at, 0.0, at.breach))
    for number in range(_MAX_CHOICES):
        at = incumbent.best.design
        u = sizer.chosen(at, at.u if number else start)
        if places_of(nodes, u) == places_of(nodes, at.u) or (there := _near(at, u)) is None:
            break
        there, has_rested = sizer.sized(there)
        if not incumbent.offer(Rated(there, there.value(), there.breach, has_rested)):
            break
        if there.breach <= 1:
            ledger.note("search", partial(getattr, there, "u"), there.value(), None)
        if monitor.cancelled():
            break
    best = incumbent.best
    is_searched = best.converged and not monitor.interrupted
    return Standing(
        best.design.u, best.is_admissible, is_searched, multipliers=best.design.multipliers
    )


def _near(at: Linearisation, u: Floats) -> Linearisation | None:
    """At that design, or at a weaker one if it has no state."""
    return next(filter(None, (at.jumped(u / 4**k) for k in range(8))), None)


def _outcome(stages: Stages, best: Rated[Iterate], found: Standing) -> Outcome:
    objective, iterate = stages.objective, best.design
    outcome = Outcome(iterate, objective.penalty.regularised(math.inf), converged=False)
    if not best.is_admissible:
        return replace(outcome, least_violation=found.least_violation, residual=1.0)
    # A proof is meant to end when the time does, but a search is not.
    outcome = replace(outcome, converged=found.is_searched and not stages.monitor.was_stopped)
    if objective.nonlinear_map is not None:
        return outcome
    bound, _ = Floor(max(found.floor, objective.least_value)).under(objective, iterate)
    # Where nothing can be gained, rounding errors would be the whole of the gap.
    is_nothing = not count(objective.model.comm, iterate.control)
    if is_nothing and abs(found.floor) <= _ROUNDING * objective.size:
        bound = objective.bound(0.0, 0.0)
    return replace(outcome, bound=bound, is_exhaustive=found.is_exhaustive)


def _rated(objective: Objective, u: Floats) -> Rated[Iterate] | None:
    iterate = objective.evaluate(u)
    return None if iterate is None else Rated.of(objective, iterate)


def _is_allowed(objective: Objective, u: Floats) -> bool:
    """Whether it has few enough places, and those far enough apart."""
    nodes, wanted = objective.model.nodes, objective.count
    assert wanted is not None
    is_on = u.reshape(nodes.shape).any(axis=0)
    if count(nodes.comm, is_on) > wanted.most:
        return False
    points = np.vstack(nodes.comm.allgather(nodes.points[is_on]))
    pairs = itertools.combinations(points, 2) if wanted.spacing else ()
    return all(math.dist(*pair) >= wanted.least_distance for pair in pairs)
