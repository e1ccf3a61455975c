"""Refuses a mesh, or a run in time, that memory cannot hold, before any of it is made."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca._errors import InputError
from femdca._mesh.cells import cell_count

# The least that a solve needs, by topological dimension.
_BYTES_PER_CELL = {1: 350, 2: 350, 3: 500}


def check_size(cells: int, tdim: int, comm: MPI.Comm) -> None:
    """Raise `InputError` if a solve on so many cells cannot fit in memory. Collective."""
    memory, needed = memory_of(comm), int(cells) * _BYTES_PER_CELL[tdim]
    if needed > memory:
        raise InputError(
            f"a mesh of {_rounded(int(cells))} cells needs at least {_rounded(needed // 10**9)} GB "
            f"of memory, and there are {memory / 1e9:.1f} GB. Use fewer cells, less refinement or "
            "more machines."
        )


def check_steps(mesh: Any, nodes: int, steps: int, arrays: int) -> float:
    """Refuse so many arrays of a value for each node and step; give the bytes that are spare."""
    dim, memory = mesh.topology.dim, memory_of(mesh.comm)
    fixed = cell_count(mesh) * _BYTES_PER_CELL[dim]
    each = 8 * arrays * nodes
    if (needed := fixed + each * (steps + 1)) > memory:
        fitting = {"steps": (memory - fixed) // each - 1, "nodes": nodes * memory // needed}
        cures = [f"at most {size:,} {what}" for what, size in fitting.items() if size > 1]
        raise InputError(
            f"{_rounded(steps)} steps on {nodes:,} nodes need {_rounded(needed // 10**9)} GB "
            f"of memory, and there are {memory / 1e9:.1f} GB. Use "
            f"{' or '.join(cures) or 'fewer of both'}, or more machines.",
            "time.steps",
        )
    return float(memory - needed)


def memory_of(comm: MPI.Comm) -> int:
    """The bytes of all its machines."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), node_memory()))).values())


def check_bytes(size: int) -> None:
    """Refuse, on this rank alone, to unpack or build arrays that cannot fit."""
    if size > node_memory() // 2:
        raise InputError(
            f"it announces {_rounded(size)} bytes of data, more than memory can hold. Use a "
            "coarser mesh or, if the file is damaged, export it again."
        )


def check_grid(points: int) -> None:
    """A structured grid is a few bytes in its file, however many points it has."""
    check_bytes(200 * abs(points))


def _rounded(number: int) -> str:
    # Through the logarithm, because the number may be too large for a float.
    return f"{number:,}" if number < 10**15 else f"about 1e{round(math.log10(number))}"


@cache
def node_memory() -> int:
    """The bytes that this machine has, or that its control groups allow."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *_cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def _cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers:
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    for group in groups:
        for file in root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                yield int(file.read_text())
