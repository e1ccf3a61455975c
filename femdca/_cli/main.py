"""The `femdca` command: its arguments, and the exit status of each kind of ending."""

import argparse
import gc
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca._api import CHECKPOINT_INTERVAL
from femdca._cli import commands, common, console, examples, launcher, signals, sweeping
from femdca._cli.problem_file import file_keys
from femdca._errors import FemdcaError, InputError, SolverError
from femdca._pictures.catalogue import KINDS
from femdca._studies.sweeps import DEFAULT_COUNT
from femdca._version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # as from Python 3.13 on, for -1e-3

    def _print_message(self, message: str, file: Any = None) -> None:
        console.say(message.rstrip(), file)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="femdca",
        description="Sparse optimal control of PDEs, with a certificate of optimality.",
        epilog="Exit status: 0 solved, 1 failed, 2 bad input, 3 not converged or infeasible.",
    )
    parser.add_argument("--version", action="version", version=f"femdca {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(run=getattr(sweeping if name == "sweep" else commands, name))
        return added

    solve = command("solve", "solve a problem file")
    evaluate = command("evaluate", "tell what a design does, or the state without control")
    sweep = command("sweep", "solve it for a row of values of beta, the count, or any other number")
    for each, ending in ((solve, "result"), (evaluate, "evaluated"), (sweep, "sweep")):
        each.add_argument("problem", type=Path, help="a TOML file, as `femdca init` writes")
        each.add_argument("--out", type=Path, metavar="DIR", help=f"default: PROBLEM-{ending}")
        each.add_argument(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="KEY=VALUE",
            help="change an entry of the file, such as cost.beta=1e-3",
        )
        each.add_argument("--no-plot", action="store_true", help="draw no pictures")
    evaluate.add_argument(
        "design",
        nargs="?",
        help=(
            "a table such as actuators.csv, with or without strengths; a result folder; or a "
            "field's file or formula"
        ),
    )
    solve.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint")
    solve.add_argument(
        "--checkpoint-interval",
        type=float,
        default=CHECKPOINT_INTERVAL,
        metavar="SECONDS",
        help="the least time between checkpoints (default: %(default)g)",
    )
    over = sweep.add_mutually_exclusive_group()
    for name in ("beta", "p", "gamma"):
        over.add_argument(f"--{name}", type=float, nargs="+", metavar="V", help="its values")
    over.add_argument("--actuators", type=int, nargs="+", metavar="N", help="counts of actuators")
    over.add_argument(
        "--vary",
        nargs="+",
        metavar=("KEY V", "V"),
        help="any number of the file, such as parameters.film 8 12",
    )
    over.add_argument(
        "--count",
        type=int,
        default=DEFAULT_COUNT,
        metavar="N",
        help="else N values of beta, from beta_max down (default: %(default)s)",
    )
    sweep.add_argument("--keep", action="store_true", help="save each result, in DIR/001 and on")

    plot = command("plot", "draw a saved result")
    plot.add_argument("folder", type=Path)
    plot.add_argument("--kind", choices=KINDS, nargs="+", help="default: all but the animation")
    plot.add_argument("--out", type=Path, metavar="DIR", help="default: the result's folder")
    plot.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    plot.add_argument("--show", action="store_true", help="open a window; write no files")

    mesh = command("mesh", "list a mesh file's dimension, size and groups")
    mesh.add_argument("file", type=Path)
    mesh.add_argument("--facets", type=Path, metavar="FILE", help="a file of facet tags")
    mesh.add_argument("--merge", action="store_true", help="join nodes at the same place")
    mesh.add_argument("--refine", type=int, default=0, metavar="N", help="halve the cells N times")

    init = command("init", "write a commented problem file, or a demo with its mesh")
    init.add_argument(
        "file", type=Path, nargs="?", help="default: problem.toml, or the demo's name"
    )
    init.add_argument("--example", metavar="NAME", help=f"one of {', '.join(examples.demos())}")
    command("info", "print the stack's versions and check mpirun")
    return parser


def main(words: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(words)
    signals.keep_ignoring()
    try:
        launcher.require_match()
        with file_keys():
            return arguments.run(arguments)
    except FemdcaError as error:
        console.warn(f"error: {error}")
        statuses = {InputError: common.BAD_INPUT, SolverError: common.NOT_CONVERGED}
        return statuses.get(type(error), common.FAILED)
    except KeyboardInterrupt:
        console.warn("interrupted.")
        if MPI.COMM_WORLD.size > 1:
            MPI.COMM_WORLD.Abort(common.NOT_CONVERGED)
        return common.NOT_CONVERGED
    except Exception:
        if MPI.COMM_WORLD.size > 1:
            # Unforeseen, so perhaps on this rank alone: the others must not wait for it.
            traceback.print_exc()
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(common.FAILED)
        raise


def run() -> int:
    """The command as a process of its own."""
    # What is loaded now stays to the end, so the collector need not walk through it again.
    gc.freeze()
    return main()
