"""Runs scripts and the command line in fresh processes, always with a time limit."""

import contextlib
import io
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import taking_turns

from femdca._cli.main import main

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
# What a script loads first stays to its end, so the collector need not walk through it.
_PRELUDE = "import gc; gc.disable(); import femdca, form_cache; gc.freeze(); gc.enable()\n"


def start(*arguments, ranks=1, cwd=None, env=None):
    """Start Python with `arguments`, in a process group of its own."""
    launcher = [*taking_turns.prefix(), MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    env = dict(env or {})
    # This checkout comes before any femdca that is installed.
    paths = env.get("PYTHONPATH"), ROOT, ROOT / "tests"
    env["PYTHONPATH"] = os.pathsep.join(str(path) for path in paths if path)
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | env,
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
    """In this process, unless it needs more ranks or another environment."""
    if options.get("ranks", 1) == 1 and "env" not in options:
        return here("femdca", *arguments, cwd=options.get("cwd") or ".")
    return python("-m", "femdca", *arguments, **options)


def here(program, *words, cwd):
    """Run `femdca` or a script in this process, which spares loading the stack again."""
    out, err, before = io.StringIO(), io.StringIO(), (sys.argv, sys.path[:])
    sys.argv = [str(word) for word in (program, *words)]
    with contextlib.chdir(cwd), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            if program == "femdca":
                status = main(sys.argv[1:])
            else:
                sys.path.insert(0, str(Path(program).parent))
                runpy.run_path(str(program), run_name="__main__")
                status = 0
        finally:
            sys.argv, sys.path[:] = before
    return subprocess.CompletedProcess(words, status, out.getvalue(), err.getvalue())


def script(source, *arguments, **options):
    """Run `source`, which must succeed, and return the JSON on the last line that it prints."""
    done = python("-c", _PRELUDE + textwrap.dedent(source), *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])
