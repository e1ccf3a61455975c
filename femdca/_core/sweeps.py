"""Solves one problem for a row of values of β, p or γ."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from femdca import _checks
from femdca._core.options import Options
from femdca._core.problem import Problem
from femdca._core.runner import Runner, objective_of
from femdca._core.solution import Solution
from femdca._errors import InputError
from femdca._solvers.certificate import beta_max

DEFAULT_COUNT = 20
_DEFAULT_RANGE = 1e-3  # the smallest β, relative to beta_max


@dataclass(frozen=True)
class SweepRow:
    """One solve of a sweep. `support` is the share of the control region that is covered."""

    beta: float
    p: float
    gamma: float | None
    status: str
    cost: float
    lower_bound: float | None
    gap: float | None
    tracking_error: float
    support: float
    support_measure: float
    zero_count: int
    dca_iterations: int
    pde_solves: int
    seconds: float


def row_of(solution: Solution) -> SweepRow:
    derived: dict[str, Any] = {
        "p": float(solution.problem["p"]),
        "gamma": float(solution.problem["solver"]["gamma"]) if solution.method == "dca" else None,
        "support": solution.support_measure / solution.control_measure,
    }
    copied = {f.name: getattr(solution, f.name) for f in fields(SweepRow) if f.name not in derived}
    return SweepRow(**derived, **copied)


def default_betas(problem: Problem, count: int = DEFAULT_COUNT) -> list[float]:
    """From beta_max down over three decades."""
    largest = beta_max(objective_of(problem))
    if largest == 0:
        raise InputError(
            "no control within the bounds lowers the cost, so no beta is worth trying."
        )
    return (largest * np.geomspace(1, _DEFAULT_RANGE, count)).tolist()


def solutions[S: Solution](
    runner: Runner[S], problem: Problem, options: Options, parameter: str, values: Iterable[float]
) -> Iterator[S]:
    """Check all values first, then solve for each in the order given."""
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise InputError(f"expected a list of values to sweep over, not {values!r}.", parameter)
    if parameter == "gamma" and options.settings().method != "dca":
        raise InputError('only "dca" has a gamma to sweep over. Choose that method.', "method")
    if parameter == "gamma":
        listed = [_checks.number(v, "gamma", least=0, strict=True, infinite=True) for v in listed]
        cases = [(problem, replace(options, gamma=value)) for value in listed]
    else:
        cases = [(problem.replace(**{parameter: value}), options) for value in listed]
    for case in cases:
        yield runner.solve(*case)
        if runner.interrupted:
            return
