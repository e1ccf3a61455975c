"""The way into the solvers: a field or a count, to an outcome whose bound has been audited."""

import math

from femdca._arrays import Floats
from femdca._solvers import relaxation
from femdca._solvers.audit import audited
from femdca._solvers.fields import driver
from femdca._solvers.fields.solver import Outline
from femdca._solvers.iterate import Iterate
from femdca._solvers.objective import Objective
from femdca._solvers.stages import Outcome, Stages
from femdca._solvers.timed.objective import TimedObjective


def outcome_of(stages: Stages, start: Floats | None) -> Outcome:
    """From `start`, or from the monitor's snapshot if it has one."""
    if stages.objective.count is None:
        return audited(stages, driver.minimise(stages, start))
    # SciPy takes half a second to load.
    from femdca._solvers.counts.driver import minimise

    return audited(stages, minimise(stages, start))


def certify(stages: Stages, iterate: Iterate) -> Outcome:
    """Any control that keeps the constraints, as it is, with a bound that holds for all others."""
    bound, validity = driver.certify(stages, iterate)
    is_global = validity is None or validity.is_global
    outcome = Outcome(iterate, stages.regularised(math.inf), False, bound if is_global else None)
    return audited(stages, outcome)


def outline(stages: Stages, gap: float) -> Outline:
    return driver.solver_for(stages).outline(gap)


def coarser(objective: Objective) -> Objective | None:
    if not isinstance(objective, TimedObjective):
        return relaxation.coarser(objective)
    found = objective.coarser()
    return found and found[0]
