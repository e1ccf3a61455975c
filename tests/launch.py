"""Runs scripts and the command line in fresh processes, always with a time limit."""

import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def start(*arguments, ranks=1, cwd=None, env=None):
    """Start Python with `arguments`, in a process group of its own."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT / "tests"), **(env or {})},
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )


def finish(process, limit=300):
    try:
        out, err = process.communicate(timeout=limit)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert "bound is withdrawn" not in out + err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, limit=300, **options):
    return finish(start(*arguments, **options), limit)


def cli(*arguments, **options):
    return python("-m", "femdca", *arguments, **options)


def script(source, *arguments, **options):
    """Run `source`, which must succeed, and return the JSON on the last line that it prints."""
    done = python("-c", textwrap.dedent(source), *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])
