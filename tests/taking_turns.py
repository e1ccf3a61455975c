"""Lets the ranks of one launch take turns on their worker's share of the cores.

A rank that waits for another yields its core. But MPICH gives each rank a session of its own,
and Linux does not yield from one session to another, so it would spin through its time slice.
"""

import atexit
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

# A process group is all that the launcher needs to signal a rank.
_SOURCE = """
#include <unistd.h>
pid_t setsid(void) { return setpgid(0, 0) ? -1 : getpid(); }
"""


@cache
def prefix():
    """The words to put before `mpirun`; none where the means are missing."""
    compiler, taskset = shutil.which("cc"), shutil.which("taskset")
    if not (compiler and taskset):
        return ()
    library = Path(tempfile.mkdtemp(prefix="femdca-tests-"), "one_session.so")
    atexit.register(shutil.rmtree, library.parent, ignore_errors=True)
    build = [compiler, "-shared", "-fPIC", "-o", library, "-x", "c", "-"]
    subprocess.run(build, input=_SOURCE, text=True, check=True)
    preloaded = f"{library} {os.environ.get('LD_PRELOAD', '')}".strip()

    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    own = cores[worker % len(cores) :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))]
    return taskset, "-c", ",".join(map(str, own)), shutil.which("env"), f"LD_PRELOAD={preloaded}"
