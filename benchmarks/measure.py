"""Runs whole processes, measures them, and prints the rows of Markdown tables."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

REPEATS = int(os.environ.get("REPEATS", "3"))
MPIRUN = Path(sys.executable).with_name("mpirun")
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ONE_THREAD.pop("PYTHONDONTWRITEBYTECODE", None)  # installed packages have their bytecode


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def python(*words, ranks=1):
    launcher = [MPIRUN if MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *words)]


def once(command, allowed=(0,)):
    started = time.perf_counter()
    process = subprocess.Popen(command, env=ONE_THREAD, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in allowed:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.perf_counter() - started, usage.ru_maxrss / 1024)


def side_by_side(*commands, allowed=(0,)):
    """Medians, from runs that take turns so that a slow spell of the machine hits all alike."""
    rounds = [[once(command, allowed) for command in commands] for _ in range(REPEATS)]
    columns = zip(*rounds, strict=True)
    return [Usage(*map(statistics.median, zip(*runs, strict=True))) for runs in columns]


def output(command):
    done = subprocess.run(command, env=ONE_THREAD, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
