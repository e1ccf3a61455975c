"""The public functions."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from femdca import _checks
from femdca._errors import InputError
from femdca._parallel import largest, single_threaded
from femdca._problem.fingerprint import Fingerprint
from femdca._problem.problem import Problem, parts_of
from femdca._results.response import Response
from femdca._results.result import Certificate, PathLike, Result
from femdca._results.sweep import Sweep
from femdca._solvers.monitor import Iteration
from femdca._statement.data import Data
from femdca._storage.checkpoint import CheckpointFile
from femdca._storage.checkpoint_place import Place
from femdca._studies import evaluation, sweeps
from femdca._studies.accuracy.solving import solved
from femdca._studies.options import Options
from femdca._studies.responding import response_of
from femdca._studies.study import Study, require_cost

CHECKPOINT_INTERVAL = 5.0


def solve(
    problem: Problem,
    *,
    method: str = Options.method,
    gap: float = Options.gap,
    gamma: float = Options.gamma,
    epsilon: float = Options.epsilon,
    start: Data | Result | PathLike | None = None,
    tolerance: float | None = None,
    max_iterations: int = Options.max_iterations,
    time_limit: float | None = None,
    estimate: bool = False,
    progress: Callable[[Iteration], Any] | None = None,
    stop: Callable[[], bool] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = CHECKPOINT_INTERVAL,
    resume: bool = False,
) -> Result:
    """Solve `problem` on all ranks of its mesh. Look at the result's `status` before using it.

    Args:
        method: "auto" finds the global optimum; "dca" and "pda" are the paper's local methods.
        gap: the share of the possible improvement that an "optimal" result may miss. For a
            problem with an `accuracy`, it defaults to that.
        gamma: DCA's Huber parameter.
        epsilon: PDA's smoothing parameter.
        start: the first iterate of "dca" and "pda", by default the solution for β = 0. A result,
            from any mesh of the domain, also starts "auto". So does a table of actuators, and a
            note then says how much better the result is.
        tolerance: the relative residual of the optimality system at which DCA and PDA stop.
        max_iterations: the most rows that the history may have.
        time_limit: the seconds after which the best design so far is returned, with its gap. For
            a count it replaces the default effort.
        estimate: also estimate the discretisation error, from the same problem on the halved mesh.
        progress: called on rank 0 with each row of the history; `print` will do.
        stop: asked often on every rank; when it says True on any, the best iterate is returned.
        checkpoint: a file to save the run to every `checkpoint_interval` seconds.
        resume: go on from that file, if it exists.
    """
    options = Options(
        method=method,
        gap=gap,
        gamma=gamma,
        epsilon=epsilon,
        start=start,
        tolerance=tolerance,
        max_iterations=max_iterations,
        time_limit=time_limit,
        estimate=estimate,
        progress=progress,
        stop=stop,
    )
    study, parts, given = Study(), parts_of(problem), None
    require_cost(parts)
    if checkpoint is not None:
        interval = _checks.number(
            checkpoint_interval, "checkpoint_interval", least=0, infinite=True
        )
        study.checkpoints = CheckpointFile(
            Place(Path(checkpoint), Fingerprint(parts), resume), interval
        )
    elif resume:
        raise InputError("needs `checkpoint`, the file to resume from.", "resume")
    if evaluation.is_table(parts, start):
        given = evaluation.evaluated(
            problem, start, replace(options, start=None, progress=None), "start"
        )
        options = replace(options, start=given)
    elif isinstance(start, Result) and start.status == "evaluated":
        given = evaluation.evaluated(problem, start, options, "start")
    result = solved(study, problem, options)
    return result if given is None else evaluation.compared(result, given)


def evaluate(problem: Problem, design: Any = None) -> Result:
    """What a design does, as a result with the status "evaluated". Call it on all ranks.

    The design is a table such as actuators.csv, or rows of coordinates and a strength, at any
    places; where it has no strengths the best are found. For a field it is data. It may also be a
    result or its folder. Without one, the result is the state without control.
    """
    return evaluation.evaluated(problem, design, Options())


def response(problem: Problem) -> Response:
    """The matrix from the candidates' strengths to the sensors and the quantities, with labels.

    For a nonlinear equation it is that of small changes from the state without control.
    """
    space = parts_of(problem).discretization
    with single_threaded(space.model.comm):
        return response_of(space)


def sweep(
    problem: Problem,
    *,
    beta: Iterable[float] | None = None,
    p: Iterable[float] | None = None,
    gamma: Iterable[float] | float | None = None,
    actuators: Iterable[int] | None = None,
    vary: Mapping[str, Iterable[float]] | None = None,
    keep: bool = False,
    each: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Sweep:
    """Solve for each value of one parameter; by default for 20 values of β from `beta_max` down.

    The solves share one set-up and start each other. `options` are those of `solve`, without
    checkpoints; a sweep over `gamma` uses "dca", and `actuators` lists counts. `each` is called on
    every rank with each result, and `keep` holds them all in memory.

    `vary` gives the values of any other number, such as {"parameters.film": [8, 12]} or
    {"quantities.Hottest.at_most": [60, 70]}; each solve then has its own set-up.
    """
    lists = {"beta": beta, "p": p, "gamma": gamma, "actuators": actuators}
    given: dict[str, Any] = {key: values for key, values in lists.items() if values is not None}
    if isinstance(gamma, Real):
        options["gamma"] = given.pop("gamma")
    if not isinstance(vary, Mapping | None):
        raise InputError(
            f"expected a key with its values, such as {{'alpha': [1, 2]}}, not {vary!r:.60}.",
            "vary",
        )
    given |= vary or {}
    if len(given) > 1:
        raise InputError(f"sweep over one parameter at a time, not {' and '.join(given)}.")
    parameter, values = given.popitem() if given else ("beta", sweeps.default_betas(problem))
    defaults: dict[str, Any] = {"method": "dca"} if parameter == "gamma" else {}
    checked = Options(**defaults | _checks.table(options, "", Options.__dataclass_fields__))
    solves = (sweeps.varied if vary else sweeps.solves)(problem, checked, parameter, values)
    return sweeps.swept(
        parameter,
        solves,
        problem.mesh.comm,
        keep=keep,
        tell=lambda result, _: each and each(result),
    )


def certify(problem: Problem, control: Data | Result, *, gap: float = Options.gap) -> Certificate:
    """The cost of any admissible control, and a lower bound on the global optimum.

    The bound is worked out until it is sharp to within `gap`.
    """
    return Study().certify(problem, control, gap)


def beta_max(problem: Problem) -> float:
    """The least β from which u = 0 is certified as the global optimum."""
    objective = parts_of(problem).objective()
    return objective.beta_max if objective.admits_zero else math.inf


def beta_zero(problem: Problem, *, radius: float | None = None) -> float:
    """The paper's β₀: from it on, u = 0 is the best control with |u| ≤ `radius`.

    The radius defaults to the largest bound.
    """
    parts = parts_of(problem)
    objective, cost = parts.objective(), parts.penalty
    comm = objective.model.comm
    if parts.spec.timing == "scheduled":
        raise InputError('β₀ is for a cost at each value, not "scheduled". Use beta_max.', "timing")
    if radius is None:
        radius = largest(comm, np.maximum(cost.upper, np.negative(cost.lower)))
        if np.isinf(radius) and cost.p > 1:
            raise InputError("is needed where the control is unbounded.", "radius")
    radius = _checks.number(radius, "radius", least=0, infinite=True)
    return radius ** (1 - cost.q) * largest(comm, np.abs(objective.zero.phi))
