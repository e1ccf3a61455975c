"""Solves one problem for a row of values of β, p, γ or the count."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from femdca import _checks
from femdca._errors import InputError
from femdca._problem.problem import Problem, parts_of
from femdca._results.result import Result
from femdca._studies.accuracy.solving import solved
from femdca._studies.options import Options
from femdca._studies.study import Study

DEFAULT_COUNT = 20
_DEFAULT_RANGE = 1e-3  # the smallest β, relative to beta_max


def default_betas(problem: Problem, count: int = DEFAULT_COUNT) -> list[float]:
    """From beta_max down over three decades."""
    parts = parts_of(problem)
    if parts.cost.count is not None:
        raise InputError("list the counts to sweep over, as in `--actuators 1 2 3`.", "actuators")
    if not parts.discretization.weight:
        raise InputError("there is no target to trade against, so no beta is worth trying.")
    largest = parts.objective().beta_max
    if largest == 0:
        raise InputError(
            "no control within the bounds lowers the cost, so no beta is worth trying."
        )
    return (largest * np.geomspace(1, _DEFAULT_RANGE, count)).tolist()


def results(
    study: Study, problem: Problem, options: Options, parameter: str, values: Iterable[float]
) -> Iterator[Result]:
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
        key = "count" if parameter == "actuators" else parameter
        cases = [(problem.replace(**{key: value}), options) for value in listed]
    for case in cases:
        yield solved(study, *case)
        if study.interrupted:
            return
