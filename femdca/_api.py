"""The public functions."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from femdca import _checks
from femdca._errors import InputError
from femdca._parallel import largest
from femdca._problem.fingerprint import Fingerprint
from femdca._problem.problem import Problem, parts_of
from femdca._results.result import Certificate, PathLike, Result
from femdca._results.sweep import Sweep, row_of
from femdca._solvers.monitor import Iteration
from femdca._statement.data import Data
from femdca._storage.checkpoint import CheckpointFile
from femdca._storage.checkpoint_place import Place
from femdca._studies import sweeps
from femdca._studies.accuracy.solving import solved
from femdca._studies.options import Options
from femdca._studies.study import Study

CHECKPOINT_INTERVAL = 5.0


def solve(
    problem: Problem,
    *,
    method: str = Options.method,
    gap: float = Options.gap,
    gamma: float = Options.gamma,
    epsilon: float = Options.epsilon,
    start: Data | Result | None = None,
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
            from any mesh of the domain, also starts "auto".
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
    if checkpoint is None:
        if resume:
            raise InputError("needs `checkpoint`, the file to resume from.", "resume")
        return solved(Study(), problem, options)
    interval = _checks.number(checkpoint_interval, "checkpoint_interval", least=0, infinite=True)
    place = Place(Path(checkpoint), Fingerprint(parts_of(problem)), resume)
    return solved(Study(CheckpointFile(place, interval)), problem, options)


def sweep(
    problem: Problem,
    *,
    beta: Iterable[float] | None = None,
    p: Iterable[float] | None = None,
    gamma: Iterable[float] | float | None = None,
    actuators: Iterable[int] | None = None,
    keep: bool = False,
    each: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Sweep:
    """Solve for each value of one parameter; by default for 20 values of β from `beta_max` down.

    The solves share one set-up and start each other. `options` are those of `solve`, without
    checkpoints; a sweep over `gamma` uses "dca", and `actuators` lists counts. `each` is called on
    every rank with each result, and `keep` holds them all in memory.
    """
    lists = {"beta": beta, "p": p, "gamma": gamma, "actuators": actuators}
    given: dict[str, Any] = {key: values for key, values in lists.items() if values is not None}
    if isinstance(gamma, Real):
        options["gamma"] = given.pop("gamma")
    if len(given) > 1:
        raise InputError(f"sweep over one parameter at a time, not {' and '.join(given)}.")
    parameter, values = given.popitem() if given else ("beta", sweeps.default_betas(problem))
    defaults: dict[str, Any] = {"method": "dca"} if parameter == "gamma" else {}
    checked = Options(**defaults | _checks.table(options, "", Options.__dataclass_fields__))
    rows, kept = [], []
    for result in sweeps.results(Study(), problem, checked, parameter, values):
        rows.append(row_of(result))
        kept += [result] if keep else []
        if each is not None:
            each(result)
    return Sweep(parameter, tuple(rows), tuple(kept), problem.mesh.comm)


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
