"""Turns signals into a request to stop, so that the best iterate can be saved."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from mpi4py import MPI

# A launcher may pass on a signal that the rank also got itself; only a later one insists.
_ECHO_SECONDS = 2.0
_SHOW_CURSOR = b"\x1b[?25h\n"
_ABANDONED = b"femdca: interrupted before the solve began; nothing was changed.\n"
_STOPPING = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_RANK = MPI.COMM_WORLD.rank


def keep_ignoring() -> None:
    """PETSc takes a closed pipe for a crash, and a hang-up too, even under nohup."""
    for number in (signal.SIGPIPE, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, signal.SIG_IGN)


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether this rank was asked to stop."""
    times: list[float] = []

    def handle(number: int, _: FrameType | None) -> None:
        times.append(time.monotonic())
        if len(times) == 1 and _RANK == 0:
            with suppress(OSError):
                os.write(2, b"\nfemdca: stopping; Ctrl-C again ends the run without saving.\n")
        if number == signal.SIGINT and times[-1] - times[0] > _ECHO_SECONDS:
            if os.isatty(1):
                os.write(1, _SHOW_CURSOR)
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    numbers += [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    previous = [signal.signal(number, handle) for number in numbers]
    try:
        yield lambda: bool(times)
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def impatient(status: int) -> Iterator[None]:
    """Exit with `status` if work that has nothing to save goes on long after a signal.

    Python's handlers wait for compiled code to return, so a thread does the listening.
    """
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    has_ended = threading.Event()

    def listen() -> None:
        while number := os.read(reading, 1):
            if number[0] in _STOPPING and not has_ended.wait(_ECHO_SECONDS):
                with suppress(OSError):
                    os.write(2, _ABANDONED * (_RANK == 0) + _SHOW_CURSOR * os.isatty(1))
                os._exit(status)
        os.close(reading)

    previous = signal.set_wakeup_fd(writing)
    threading.Thread(target=listen, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()
        signal.set_wakeup_fd(previous)
        os.close(writing)
