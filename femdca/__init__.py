"""Sparse optimal control of elliptic PDEs with nonconvex L^q costs, with a certificate."""

from femdca import _stack  # noqa: F401  (first: it loads MPI ahead of DOLFINx)
from femdca._api import Result, Sweep, beta_max, beta_zero, certify, load, solve, sweep
from femdca._core.problem import Problem
from femdca._core.solution import Certificate
from femdca._core.sweeps import SweepRow
from femdca._errors import FemdcaError, InputError, OutputError, SolverError
from femdca._fem.equation import Equation, WeakForm
from femdca._fem.groups import Group, GroupedMesh
from femdca._files.fields import read_field
from femdca._files.meshes import read_mesh
from femdca._solvers.journal import Iteration
from femdca._version import __version__

__all__ = [
    "Certificate",
    "Equation",
    "FemdcaError",
    "Group",
    "GroupedMesh",
    "InputError",
    "Iteration",
    "OutputError",
    "Problem",
    "Result",
    "SolverError",
    "Sweep",
    "SweepRow",
    "WeakForm",
    "__version__",
    "beta_max",
    "beta_zero",
    "certify",
    "load",
    "read_field",
    "read_mesh",
    "solve",
    "sweep",
]
