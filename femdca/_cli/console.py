"""What the command line prints; rank 0 alone speaks."""

import logging
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TextIO

from mpi4py import MPI

import numpy as np

from femdca._cli import launcher
from femdca._mesh.nodes import spelt
from femdca._results.result import Result
from femdca._results.rows import QuantityRow, breaks_limits, titled
from femdca._results.sweep import SweepRow
from femdca._studies.brief_verdict import objective_unit

_LISTED = 8
_CASES = 4


def say(text: str, stream: TextIO | None = None) -> None:
    if MPI.COMM_WORLD.rank != 0:
        return
    stream = stream or sys.stdout
    try:
        encoding = stream.encoding or "utf-8"
        stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        # Whoever read the progress has left, which is no reason to lose the result.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def warn(text: str) -> None:
    say(f"femdca: {text}", sys.stderr)


class _Relay(logging.Handler):
    def __init__(self, show: Callable[[object], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record.getMessage())


@contextmanager
def progress(activity: str) -> Iterator[Callable[[object], None]]:
    """Yield a function that shows a step. What the library logs of long work is shown too."""
    logger = logging.getLogger("femdca")
    logger.setLevel(logging.INFO)
    with _display(activity) as show:
        logger.addHandler(relay := _Relay(show))
        try:
            yield show
        finally:
            logger.removeHandler(relay)


@contextmanager
def _display(activity: str) -> Iterator[Callable[[object], None]]:
    """One live line on a terminal, else a line for each step."""
    # Open MPI gives its ranks a terminal, wherever their output ends up.
    if launcher.is_launched() or not sys.stdout.isatty():
        yield lambda step: say(str(step))
        return
    from rich.console import Console
    from rich.text import Text

    with Console().status(activity) as status:
        yield lambda step: status.update(Text(str(step).strip(), no_wrap=True, overflow="crop"))


def _table(result: Result) -> str:
    """The strongest actuators, numbered as in the pictures."""
    shown = result.actuators[: _LISTED + (result.actuator_count == _LISTED + 1)]
    axes, units = (
        "xyz"[: result.state.function_space.mesh.geometry.dim],
        result.problem.get("units") or {},
    )
    names = [*axes, "strength", *["measure", "peak"] * any(row.measure for row in shown)]
    cases = list(result.cases or ()) if result.problem.get("shared") == "places" else []
    cases = cases if 1 < len(cases) <= _CASES else []
    names = names[: len(axes) + 1] if cases else names
    lines = [" " * 12 + "".join(f"{name[:12]:>13}" for name in (*names, *cases))]
    lines[0] += (
        "  name"
        if any(row.name for row in shown)
        else "  region" * any(row.region for row in shown)
    )
    for number, row in enumerate(shown, 1):
        values = [
            *(getattr(row, name) for name in names),
            *((row.strengths or {})[name] for name in cases),
        ]
        numbers = "".join(f"{value:13.6g}" for value in values)
        lines.append(f"{number:12d}{numbers}  {row.name or row.region or ''}".rstrip())
    is_balanced = abs(result.control_total) < 1e-7 * sum(abs(row.strength) for row in shown)
    head = (
        f"{result.actuator_count}, with a total of {0 if is_balanced else result.control_total:.6g}"
    )
    if result.times is not None and result.problem["timing"] != "initial":
        head += " over the whole time (schedule.csv has each step)"
    elif "strength" in units:
        head += f" {units['strength']}"
    head += " in the mean over the cases" * (result.problem.get("shared") == "places")
    if result.actuator_count > len(shown):
        head += f"; these are the {len(shown)} strongest of actuators.csv"
    return "\n".join([head, *lines] if shown else [head])


def _quantities(result: Result) -> str:
    """Of a quantity with many rows, those of the least margin, or with the extreme values."""
    by_name: dict[str, list[QuantityRow]] = {}
    for row in result.quantities:
        by_name.setdefault(row.name, []).append(row)
    if by_name.keys() <= {"limits"}:
        return ""
    shown = []
    for rows in by_name.values():
        if len(rows) > _LISTED + 4 and all(row.margin is None for row in rows):
            rows = [pick(rows, key=lambda row: row.value) for pick in (min, max)]
        elif len(rows) > _LISTED + 4:
            rows = sorted(rows, key=lambda row: math.inf if row.margin is None else row.margin)[
                :_CASES
            ]
        shown += rows
    columns = [
        key
        for key in ("value", "at_least", "at_most", "margin", "shadow_price")
        if any(getattr(row, key) is not None for row in shown)
    ]
    titles = [titled(row.name, row.case) + f" [{row.unit}]" * bool(row.unit) for row in shown]
    width, dim = max(map(len, titles)), result.state.function_space.mesh.geometry.dim
    lines = [" " * width + "".join(f"{key.replace('_', ' '):>13}" for key in columns) + "  at"]
    for title, row in zip(titles, shown, strict=True):
        # Rounding errors in a margin would look like a broken limit.
        is_met = row.margin is not None and abs(row.margin) <= 1e-9 * abs(row.value)
        cells = (getattr(replace(row, margin=0.0) if is_met else row, key) for key in columns)
        place = "" if row.x is None else spelt(np.array([row.x, row.y, row.z][:dim]))
        place += "" if row.t is None else f" t = {row.t:.6g}"
        numbers = "".join(" " * 13 if cell is None else f"{cell:13.6g}" for cell in cells)
        lines.append(f"{'':13}{title:<{width}}{numbers}  {place.strip()}".rstrip())
    if len(shown) < len(result.quantities):
        lines.append(f"{'':13}quantities.csv has all {len(result.quantities)} rows")
    return "\n".join(lines)


def _limits(result: Result) -> str:
    if not result.limit_violation or result.problem.get("quantities"):
        return "kept" if result.limits_kept else "broken"
    if breaks_limits(result):
        return f"broken by {result.limit_violation:.4g}"
    return f"kept to within {result.limit_violation:.2g}"


def _objective(result: Result) -> str:
    key = "minimize" if result.problem.get("minimize") else "maximize"
    name = result.problem[key]
    told = f"{result.objective:.8g}{objective_unit(result)}  ({key} {name}"
    told += f", {result.problem['over_cases']} of the cases" * (
        bool(result.cases) and name != "count"
    )
    return (
        told
        + ("" if result.objective_bound is None else f"; bound {result.objective_bound:.8g}")
        + ")"
    )


def report(result: Result) -> None:
    share, problem = result.support_measure / result.control_measure, result.problem
    steps = "" if result.times is None else f" of {len(result.times) - 1} steps"
    unit = (problem.get("units") or {}).get("state", "")
    has_cost = bool(problem["alpha"] or result.beta or result.rms_error is not None)
    rows: dict[str, object] = {
        "objective": result.objective is not None and _objective(result),
        "cost": has_cost
        and f"{result.cost:.10g}"
        + f"  (doing nothing: {result.cost_at_zero:.10g})" * result.zero_allowed,
        "lower bound": has_cost
        and result.status != "evaluated"
        and ("none" if result.lower_bound is None else f"{result.lower_bound:.10g}"),
        "beta": has_cost
        and f"{result.beta:.6g}"
        + f"  (beta_max: {result.beta_max:.6g})" * math.isfinite(result.beta_max),
        "support": f"{share:.2%} of the control region; "
        f"{result.zero_count} of {result.control_dofs} values are zero",
        "state": f"from {result.state_min:.6g} to {result.state_max:.6g} {unit}".rstrip(),
        "error": result.rms_error is not None
        and f"rms {result.rms_error:.4g}, largest {result.max_error:.4g}",
        "limits": result.limits_kept is not None and _limits(result),
        "quantities": _quantities(result),
        "work": f"{result.pde_solves} PDE solves{steps} in {result.seconds:.2f} s on "
        f"{result.ranks} rank{'s' * (result.ranks > 1)}",
        "actuators": _table(result),
    }
    if problem.get("actuators"):
        rows |= {"beta": result.beta and f"{result.beta:.6g}", "support": False}
    if result.status == "evaluated" and not result.actuators:
        rows |= dict.fromkeys(("beta", "support", "actuators"), False)
    say("\n".join(f"{name:<12} {text}" for name, text in rows.items() if text))


def sweep_line(parameter: str, row: SweepRow) -> str:
    line = f"{parameter} {getattr(row, parameter) if row.value is None else row.value:<11.5g} "
    if row.value is not None or row.objective is not None:
        name, value = ("cost", row.cost) if row.objective is None else ("objective", row.objective)
        if breaks_limits(row):
            return line + row.status
        line += (
            f"{name} {value:<13.7g} actuators {row.actuator_count:<4d} total "
            f"{row.control_total:<12.5g} "
        )
        return line + row.status + ("" if row.gap is None else f", gap {row.gap:.1e}")
    if row.actuators is None:
        line += f"support {row.support:7.2%}  tracking error {row.tracking_error:<13.8g} "
        return line + row.status
    line += f"cost {row.cost:<13.7g} total {row.control_total:<12.5g} "
    line += "" if row.rms_error is None else f"rms error {row.rms_error:<11.4g} "
    if row.gap is None:
        is_broken = row.limit_violation and breaks_limits(row)
        return (
            line
            + row.status
            + (f", limits broken by {row.limit_violation:.4g}" if is_broken else "")
        )
    return line + f"{row.status}, gap {row.gap:.1e}"
