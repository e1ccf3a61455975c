"""What the commands that solve have in common."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca._cli import console
from femdca._cli.problem_file import ProblemFile
from femdca._errors import FemdcaError, InputError, OutputError
from femdca._parallel import on_root
from femdca._storage import folder
from femdca._studies.options import Options

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
_WORLD = MPI.COMM_WORLD


def read_problem(arguments: Namespace, *settings: str) -> tuple[ProblemFile, dict[str, Any]]:
    source = ProblemFile.read(arguments.problem, [*arguments.set, *settings], _WORLD)
    options = source.options()
    Options(**options).settings()  # fail before a long set-up
    return source, options


def require_writable(out: Path, names: Iterable[str]) -> None:
    try:
        on_root(_WORLD, lambda: folder.require_writable(out, names))
    except OutputError as error:
        raise InputError(str(error), "--out") from error


def optionally(draw: Callable[[], object]) -> None:
    """A result that is saved stands, with or without its pictures."""
    try:
        draw()
    except FemdcaError as error:
        console.warn(f"pictures are missing: {error}")
