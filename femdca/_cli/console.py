"""What the command line prints; rank 0 alone speaks."""

import logging
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

from femdca._cli import launcher
from femdca._results.result import Result
from femdca._results.rows import breaks_limits
from femdca._results.sweep import SweepRow

_LISTED = 8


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
    axes = "xyz"[: result.state.function_space.mesh.geometry.dim]
    names = [*axes, "strength", *["measure", "peak"] * any(row.measure for row in shown)]
    lines = [" " * 12 + "".join(f"{name:>13}" for name in names)]
    lines[0] += "  region" * any(row.region for row in shown)
    for number, row in enumerate(shown, 1):
        numbers = "".join(f"{getattr(row, name):13.6g}" for name in names)
        lines.append(f"{number:12d}{numbers}  {row.region or ''}".rstrip())
    is_balanced = abs(result.control_total) < 1e-7 * sum(abs(row.strength) for row in shown)
    head = (
        f"{result.actuator_count}, with a total of {0 if is_balanced else result.control_total:.6g}"
    )
    if result.times is not None and result.problem["timing"] != "initial":
        head += " over the whole time (schedule.csv has each step)"
    if result.actuator_count > len(shown):
        head += f"; these are the {len(shown)} strongest of actuators.csv"
    return "\n".join([head, *lines] if shown else [head])


def _limits(result: Result) -> str:
    if breaks_limits(result):
        return f"broken by {result.limit_violation:.4g}"
    return f"kept to within {result.limit_violation:.2g}" if result.limit_violation else "kept"


def report(result: Result) -> None:
    share = result.support_measure / result.control_measure
    steps = "" if result.times is None else f" of {len(result.times) - 1} steps"
    rows: dict[str, object] = {
        "cost": f"{result.cost:.10g}"
        + f"  (doing nothing: {result.cost_at_zero:.10g})" * result.zero_allowed,
        "lower bound": "none" if result.lower_bound is None else f"{result.lower_bound:.10g}",
        "beta": f"{result.beta:.6g}"
        + f"  (beta_max: {result.beta_max:.6g})" * math.isfinite(result.beta_max),
        "support": f"{share:.2%} of the control region; "
        f"{result.zero_count} of {result.control_dofs} values are zero",
        "state": f"from {result.state_min:.6g} to {result.state_max:.6g}",
        "error": result.rms_error is not None
        and f"rms {result.rms_error:.4g}, largest {result.max_error:.4g}",
        "limits": result.limit_violation is not None and _limits(result),
        "work": f"{result.pde_solves} PDE solves{steps} in {result.seconds:.2f} s on "
        f"{result.ranks} rank{'s' * (result.ranks > 1)}",
        "actuators": _table(result),
    }
    if result.problem.get("actuators"):
        rows |= {"beta": result.beta and f"{result.beta:.6g}", "support": False}
    say("\n".join(f"{name:<12} {text}" for name, text in rows.items() if text))


def sweep_line(parameter: str, row: SweepRow) -> str:
    line = f"{parameter} {getattr(row, parameter):<11.5g} "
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
