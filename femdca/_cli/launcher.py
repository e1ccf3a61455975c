"""Checks that `mpirun` belongs to the MPI library in use. A foreign one starts lone copies."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

from femdca._errors import InputError

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_SLURM_TASKS = "SLURM_STEP_NUM_TASKS"
_PROBE = "from mpi4py import MPI; print(f'<size {MPI.COMM_WORLD.size}>')"
_AS_ANY_USER = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def _cure() -> str:
    own = shutil.which("mpirun", path=Path(sys.executable).parent)
    return f"Use {own}." if own else "Use the mpirun of the MPI that mpi4py was built with."


def _launched(*variables: str) -> int:
    """The number of ranks that a launcher says it started; 0 without one."""
    told = (os.environ.get(name, "") for name in variables)
    return max((int(size) for size in told if size.isdecimal()), default=0)


def is_launched() -> bool:
    return MPI.COMM_WORLD.size > 1 or _launched(*_SIZE_VARIABLES) > 0


def require_match() -> None:
    if MPI.COMM_WORLD.size > 1:
        return
    if (ranks := _launched(*_SIZE_VARIABLES)) > 1:
        raise InputError(
            f"mpirun started {ranks} processes, but each runs alone: it does not match the MPI "
            f"library in use. {_cure()}"
        )
    # An mpirun within a job has a step of its own, with a task for each machine.
    if not ranks and (tasks := _launched(_SLURM_TASKS)) > 1:
        raise InputError(
            f"srun started {tasks} processes, but each runs alone, and all would write the same "
            "files. Give srun the --mpi that the MPI library was built for (see srun --mpi=list), "
            f"or use mpirun. For runs that are meant to be apart, unset {_SLURM_TASKS}."
        )


def check() -> tuple[bool, str]:
    """Whether the launcher is fine, and a line about it. Rank-local."""
    if MPI.COMM_WORLD.size > 1:
        return True, f"matches the MPI library: this run has {MPI.COMM_WORLD.size} ranks"
    found = shutil.which("mpirun") or shutil.which("mpiexec")
    if found is None:
        return True, f"is not on PATH; serial runs need none. {_cure()}"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "HYDRA_"))}
    try:
        done = subprocess.run(
            [found, "-n", "2", sys.executable, "-c", _PROBE],
            env=environment | _AS_ANY_USER,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, f"{found} could not start two ranks: {error}. {_cure()}"
    if done.returncode == 0 and done.stdout.count("<size 2>") == 2:
        return True, f"{found} matches the MPI library"
    return False, f"{found} does not match the MPI library: it did not join two ranks. {_cure()}"
