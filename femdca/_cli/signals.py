"""Turns SIGINT and SIGTERM into a request to stop, so that the best iterate can be saved."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A launcher may pass on a signal that the rank also got itself; only a later one insists.
_ECHO_SECONDS = 2.0


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether this rank was asked to stop."""
    times: list[float] = []

    def handle(number: int, _: FrameType | None) -> None:
        times.append(time.monotonic())
        if number == signal.SIGINT and times[-1] - times[0] > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    previous = [signal.signal(number, handle) for number in _SIGNALS]
    try:
        yield lambda: bool(times)
    finally:
        for number, handler in zip(_SIGNALS, previous, strict=True):
            signal.signal(number, handler)
