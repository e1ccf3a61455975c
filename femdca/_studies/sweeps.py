"""Solves one problem for a row of values of β, p, γ, the count, or any other number."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femdca import _checks
from femdca._errors import InputError, suggest
from femdca._problem.problem import Problem, parts_of
from femdca._results.result import Result
from femdca._results.sweep import Sweep, SweepRow, row_of
from femdca._studies.accuracy.solving import solved
from femdca._studies.options import Options
from femdca._studies.readings import unit_of
from femdca._studies.study import Study, require_cost

DEFAULT_COUNT = 20
_DEFAULT_RANGE = 1e-3  # the smallest β, relative to beta_max


class Solve(NamedTuple):
    study: Study
    problem: Problem
    options: Options
    value: float | None = None  # of a key that is varied


def default_betas(problem: Problem, count: int = DEFAULT_COUNT) -> list[float]:
    """From beta_max down over three decades."""
    parts = parts_of(problem)
    if parts.cost.count is not None:
        raise InputError("list the counts to sweep over, as in `--actuators 1 2 3`.", "actuators")
    require_cost(parts)
    if not parts.discretization.weight or parts.spec.aim:
        raise InputError(
            "there is no target to trade against, so no beta is worth trying. Sweep a limit or a "
            "parameter, with `--vary`."
        )
    largest = parts.objective().beta_max
    if largest == 0:
        raise InputError(
            "no control within the bounds lowers the cost, so no beta is worth trying."
        )
    return (largest * np.geomspace(1, _DEFAULT_RANGE, count)).tolist()


def solves(
    problem: Problem, options: Options, parameter: str, values: Iterable[float]
) -> Iterator[Solve]:
    """On one set-up. All values are checked first."""
    listed = listed_values(values, parameter)
    if parameter == "gamma" and options.settings().method != "dca":
        raise InputError('only "dca" has a gamma to sweep over. Choose that method.', "method")
    if parameter == "gamma":
        listed = [_checks.number(v, "gamma", least=0, strict=True, infinite=True) for v in listed]
        cases = [(problem, replace(options, gamma=value)) for value in listed]
    else:
        key = "count" if parameter == "actuators" else parameter
        cases = [(problem.replace(**{key: value}), options) for value in listed]
    study = Study()
    return (Solve(study, *case) for case in cases)


def varied(
    problem: Problem, options: Options, key: str, values: Iterable[float]
) -> Iterator[Solve]:
    """Each on a set-up of its own. The key is a path into the arguments, as in a problem file."""
    parts, path = parts_of(problem), key.split(".")
    path = (
        path[1:]
        if path[0] in ("cost", "control")
        else ["equation", *path]
        if path[0] == "boundary"
        else path
    )
    listed = [
        _checks.number(v, key, least=-np.inf, infinite=True) for v in listed_values(values, key)
    ]
    for value in listed:
        yield Solve(
            Study(),
            Problem(parts.discretization.grouped, **_with(parts.given, path, value, key)),
            options,
            value,
        )


def swept(
    parameter: str,
    each: Iterable[Solve],
    comm: MPI.Comm,
    *,
    keep: bool,
    tell: Callable[[Result, SweepRow], Any],
) -> Sweep:
    rows, kept, title = [], [], None
    for study, problem, options, value in each:
        rows.append(row_of(result := solved(study, problem, options), value))
        kept += [result] * keep
        tell(result, rows[-1])
        if (name := (parts := parts_of(problem)).spec.aim) is not None:
            title = name + (f" [{unit}]" if (unit := unit_of(parts, name)) else "")
        if study.interrupted:
            break
    return Sweep(parameter, tuple(rows), tuple(kept), comm, title)


def listed_values(values: Any, key: str) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise InputError(f"expected a list of values to sweep over, not {values!r}.", key)
    return listed


def _with(whole: Any, path: list[str], value: float, key: str) -> Any:
    if not path:
        return value
    entries = vars(whole) if is_dataclass(whole) else whole if isinstance(whole, Mapping) else {}
    if path[0] not in entries:
        raise InputError(
            f"the problem has no '{path[0]}' there. {suggest(path[0], map(str, entries))}", key
        )
    change = {path[0]: _with(entries[path[0]], path[1:], value, key)}
    return {**whole, **change} if isinstance(whole, Mapping) else replace(whole, **change)
