"""What the command line prints; rank 0 alone speaks."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

from femdca._results.result import Result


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


@contextmanager
def progress(activity: str) -> Iterator[Callable[[object], None]]:
    """Yield a function that shows a step: in one live line on a terminal, else a line each."""
    if MPI.COMM_WORLD.rank != 0 or not sys.stdout.isatty():
        yield lambda step: say(str(step))
        return
    from rich.console import Console
    from rich.text import Text

    with Console().status(activity) as status:
        yield lambda step: status.update(Text(str(step).strip(), no_wrap=True, overflow="crop"))


def report(result: Result) -> None:
    share = result.support_measure / result.control_measure
    rows = {
        "cost": f"{result.cost:.10g}  (doing nothing: {result.cost_at_zero:.10g})",
        "lower bound": "none" if result.lower_bound is None else f"{result.lower_bound:.10g}",
        "beta": f"{result.beta:.6g}  (beta_max: {result.beta_max:.6g})",
        "support": f"{share:.2%} of the control region; "
        f"{result.zero_count} of {result.control_dofs} values are zero",
        "work": f"{result.pde_solves} PDE solves in {result.seconds:.2f} s on "
        f"{result.ranks} rank{'s' * (result.ranks > 1)}",
    }
    say("\n".join(f"{name:<12} {text}" for name, text in rows.items()))
