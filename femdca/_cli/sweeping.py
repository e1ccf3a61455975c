"""The command `sweep`."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca import _checks
from femdca._cli import console
from femdca._cli.common import DONE, NOT_CONVERGED, optionally, read_problem, require_writable
from femdca._cli.problem_file import ProblemFile
from femdca._cli.signals import impatient, stop_requests
from femdca._errors import InputError
from femdca._parallel import on_root
from femdca._problem.problem import Problem
from femdca._results.result import Result
from femdca._results.rows import misses
from femdca._results.sweep import SWEEP_PICTURE, SWEEP_TABLE, Sweep, SweepRow
from femdca._storage import folder, result_folder
from femdca._studies import sweeps
from femdca._studies.options import Options
from femdca._studies.study import Study

_WORLD = MPI.COMM_WORLD


def sweep(arguments: Namespace) -> int:
    out = arguments.out or Path(f"{arguments.problem.stem}-sweep")
    given = {
        k: v
        for k in ("beta", "p", "gamma", "actuators")
        if (v := getattr(arguments, k)) is not None
    }
    if arguments.vary:
        given = {arguments.vary[0]: _numbers(arguments.vary[1:])}
    parameter, values = next(iter(given.items()), ("beta", None))
    number = len(values) if values else _checks.whole(arguments.count, "--count", least=1)
    source, _ = read_problem(
        arguments, *[f"{parameter}={text}" for text in (arguments.vary or [])[1:2]]
    )
    source.require_cost()
    kept = [out / f"{index + 1:03d}" for index in range(number)] if arguments.keep else []
    require_writable(out, [SWEEP_TABLE])
    for path in kept:
        require_writable(path, result_folder.FILES)
    if on_root(_WORLD, (out / f"{len(kept) + 1:03d}").exists):
        console.warn(
            f"the folders from '{out}/{len(kept) + 1:03d}' on are left from an earlier sweep."
        )
    missed: list[bool] = []

    def tell(result: Result, row: SweepRow) -> None:
        error = row.discretization_error
        told = "" if error is None else f", estimated error {error:.1e} on {row.cells:,} cells"
        console.say(console.sweep_line(parameter, row) + told)
        missed.append(misses(row, result.problem["accuracy"]))
        if kept:
            result.save(kept.pop(0))

    with stop_requests() as stop:
        if arguments.vary:
            solves = _varied(arguments, parameter, values or [], stop)
        else:
            solves = _on_one_problem(source, parameter, values, number, stop)
        swept = sweeps.swept(parameter, solves, _WORLD, keep=False, tell=tell)
        swept.save(out)
    if not arguments.no_plot:
        optionally(lambda: _draw(swept, out))
    failed = number - sum(row.status != "not_converged" for row in swept.rows)
    infeasible = sum(row.status == "infeasible" for row in swept.rows)
    told = f"{number - failed - infeasible} of {number} solves converged"
    told += f", and in {infeasible} the limits or the total cannot be met" * (infeasible > 0)
    told += f", and in {sum(missed)} the accuracy is not met" * any(missed)
    console.say(f"{told}; see {out / SWEEP_TABLE}.")
    return NOT_CONVERGED if failed else DONE


def _numbers(texts: list[str]) -> list[float]:
    try:
        if values := [float(text) for text in texts]:
            return values
    except ValueError:
        pass
    raise InputError(
        f"expected a key and its values, such as parameters.film 8 12, not {' '.join(texts)!r}.",
        "--vary",
    )


def _varied(
    arguments: Namespace, key: str, values: list[float], stop: Callable[[], bool]
) -> Iterator[sweeps.Solve]:
    """The file is read with every value before the first is solved."""
    read = [read_problem(arguments, f"{key}={value!r}") for value in values]
    for value, (source, options) in zip(values, read, strict=True):
        yield sweeps.Solve(Study(), _set_up(source), Options(**options, stop=stop), value)


def _on_one_problem(
    source: ProblemFile,
    parameter: str,
    values: list[float] | None,
    number: int,
    stop: Callable[[], bool],
) -> Iterator[sweeps.Solve]:
    """The file need not hold the β or the count that the sweep replaces."""
    cost, defaults = source.tables["cost"], {"method": "dca"} if parameter == "gamma" else {}
    if parameter in ("beta", "actuators"):
        cost.pop("rms_error", None)
    if parameter == "beta":
        cost.pop("support", None)
        cost.setdefault("beta", 0.0)
    if parameter == "actuators" and values:
        if "actuators" not in source.tables:
            raise InputError(
                "needs an [actuators] table in the problem file, which may be empty.", "--actuators"
            )
        source.tables["actuators"]["count"] = values[0]
    given: dict[str, Any] = defaults | source.options()
    options = Options(**given, stop=stop)
    options.require_suited(source.keys | {"p": None})
    problem = _set_up(source)
    return sweeps.solves(
        problem, options, parameter, values or sweeps.default_betas(problem, number)
    )


def _set_up(source: ProblemFile) -> Problem:
    with console.progress("Setting up"), impatient(NOT_CONVERGED):
        return source.problem()


def _draw(swept: Sweep, out: Path) -> None:
    on_root(_WORLD, lambda: folder.require_writable(out, [SWEEP_PICTURE]))
    swept.plot(out / SWEEP_PICTURE)
