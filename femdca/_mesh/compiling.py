"""Runs DOLFINx's form compiler so that a failure reaches all ranks and harms no later run."""

import re
import shutil
import sysconfig
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from femdca._errors import FemdcaError
from femdca._parallel import collective

_ABANDONED = 30  # seconds without a change to the cache's lock file


def compiled_in_turn[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Rank 0 compiles, and the others find that in the cache. `work` must not communicate."""
    for is_first in (True, False)[: comm.size]:
        with collective(comm):
            if (comm.rank == 0) == is_first:
                result = _compiled(work)
    return result


def _compiled[T](work: Callable[[], T]) -> T:
    while True:
        try:
            return work()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # some of UFL's errors are no `Exception`
            if not (isinstance(error, TimeoutError) and _may_wait_for_lock(str(error))):
                raise FemdcaError(f"a form could not be compiled: {error}.{_cure()}") from error


def _may_wait_for_lock(message: str) -> bool:
    """A run that died while compiling leaves a lock that would stop all later ones: remove it."""
    if named := re.search(r"remove (.*libffcx_\w+\.c)\)", message):
        with suppress(OSError):
            lock = Path(named[1])
            if not 0 <= time.time() - lock.stat().st_mtime < _ABANDONED:
                lock.unlink()
            return True
    return False


def _cure() -> str:
    compiler = (sysconfig.get_config_var("CC") or "cc").split()[0]
    return "" if shutil.which(compiler) else f" Install a C compiler: {compiler} is not on PATH."
