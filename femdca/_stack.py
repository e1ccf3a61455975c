"""Loads MPI, PETSc and DOLFINx in the order they need, or says what to install."""

import importlib
import os
import platform

from femdca._version import __version__

_CURE = (
    "On Linux x86-64, install femdca with its `bundled` extra, for example "
    "`pip install '.[bundled]'` in a clone. Elsewhere, install DOLFINx with petsc4py "
    "(conda, Spack or Docker) and put femdca into that environment."
)

# With more ranks than cores, MPICH's busy waiting slows a solve tenfold.
_ranks_here = os.environ.get("MPI_LOCALNRANKS", "")
if _ranks_here.isdecimal() and int(_ranks_here) > (os.cpu_count() or 1):
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "50")

# The bundled DOLFINx links against the MPI library that mpi4py has loaded.
for _name in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"):
    try:
        importlib.import_module(_name)
    except (ImportError, RuntimeError) as _error:
        raise ImportError(
            f"femdca needs DOLFINx, PETSc and MPI, but importing {_name} failed: {_error}. {_CURE}"
        ) from None


def versions() -> dict[str, str]:
    """The versions of femdca and of what it computes with."""
    found = {"femdca": __version__, "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy"):
        found[name] = importlib.import_module(name).__version__
    library = importlib.import_module("mpi4py.MPI").Get_library_version()
    found["mpi"] = " ".join(library.strip("\0").splitlines()[0].split())
    return found


def _check_dolfinx() -> None:
    dolfinx = importlib.import_module("dolfinx")
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 10):
        raise ImportError(f"femdca needs DOLFINx 0.10 or newer, not {dolfinx.__version__}. {_CURE}")
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise ImportError(f"femdca needs a DOLFINx built for real double precision. {_CURE}")


_check_dolfinx()
