"""Reductions, and errors that reach every rank."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from femdca._arrays import Indices
from femdca._errors import FemdcaError, InputError, OutputError, SolverError

_KINDS = {kind.__name__: kind for kind in (SolverError, OutputError)}


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local work; if it fails on any rank, raise on all of them.

    The block must hold no communication, because a rank that fails skips the rest of it.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    kind, reason, key = comm.bcast(_describe(failure) if failure else None, root=first)
    if comm.rank == first and isinstance(failure, FemdcaError):
        raise failure
    if kind == InputError.__name__:
        raise InputError(reason, key) from failure
    raise _KINDS.get(kind, FemdcaError)(reason) from failure


def _describe(error: Exception) -> tuple[str, str, str | None]:
    if isinstance(error, InputError):
        return InputError.__name__, error.reason, error.key
    kind = type(error).__name__
    return kind, str(error) if isinstance(error, FemdcaError) else f"{kind}: {error}", None


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 and give every rank its value or its error."""
    with collective(comm):
        value = work() if comm.rank == 0 else None
    return unbounded(comm).bcast(value)


class RootLed[Question, Answer]:
    """Work that rank 0 does alone, but for questions that all ranks `serve` together."""

    def __init__(self, comm: MPI.Comm, serve: Callable[[Question], Answer]) -> None:
        self._comm, self._serve, self._is_serving = comm, serve, False

    def ask(self, question: Question) -> Answer:
        """On rank 0, within `run`."""
        self._comm.bcast(question)
        self._is_serving = True
        answer = self._serve(question)
        self._is_serving = False
        return answer

    def run[T](self, work: Callable[[], T]) -> T:
        """Every rank gets the value of `work`, or its error."""
        done: Future[T] = Future()
        if self._comm.rank > 0:
            while (question := self._comm.bcast(None)) is not None:
                self._serve(question)
            return on_root(self._comm, done.result)
        try:
            done.set_result(work())
        except Exception as error:
            if self._is_serving:
                raise  # as the other ranks do
            done.set_exception(error)
        self._comm.bcast(None)
        return on_root(self._comm, done.result)


def unbounded(comm: MPI.Comm) -> Any:
    """The communicator, for objects of any size: its own methods fail beyond 2 GB."""
    return pkl5.Intracomm(comm)


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return _reduce(comm, np.asarray(values).sum(), MPI.SUM)


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest entry on any rank; −inf if there is none."""
    return _reduce(comm, np.max(np.asarray(values, dtype=float), initial=-np.inf), MPI.MAX)


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest entry on any rank; inf if there is none."""
    return _reduce(comm, np.min(np.asarray(values, dtype=float), initial=np.inf), MPI.MIN)


def preceding(comm: MPI.Comm, size: int) -> int:
    """The sum of `size` over the ranks before this one."""
    return sum(comm.allgather(size)[: comm.rank])


def count(comm: MPI.Comm, flags: ArrayLike) -> int:
    """The number of nonzero entries on all ranks."""
    return int(_reduce(comm, np.count_nonzero(flags), MPI.SUM))


def reduced(comm: MPI.Comm, values: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
    """Entry by entry, over all ranks."""
    result = np.empty_like(values)
    comm.Allreduce(values, result, operation)
    return result


def _reduce(comm: MPI.Comm, value: ArrayLike, operation: MPI.Op) -> float:
    buffer = np.array([value], dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return float(buffer[0])


def single_threaded(comm: MPI.Comm) -> AbstractContextManager[object]:
    """Keep BLAS from filling all cores in every rank, unless the user has set a number."""
    if comm.size == 1 or "OMP_NUM_THREADS" in os.environ:
        return nullcontext()
    return threadpool_limits(1)


class Fetch:
    """Gets rows of an array of which the ranks hold one run after the other."""

    def __init__(self, comm: MPI.Comm, held: int, wanted: Indices) -> None:
        starts, self._comm = np.cumsum([0, *comm.allgather(held)]), comm
        distinct, self._places = np.unique(wanted, return_inverse=True)
        asked = comm.alltoall(np.split(distinct, np.searchsorted(distinct, starts[1:-1])))
        self._asked = [numbers - starts[comm.rank] for numbers in asked]

    def __call__(self, rows: np.ndarray, some: Indices | slice = slice(None)) -> np.ndarray:
        """For `some` of the wanted numbers."""
        answers = unbounded(self._comm).alltoall([rows[numbers] for numbers in self._asked])
        return np.concatenate(answers)[self._places[some]]
