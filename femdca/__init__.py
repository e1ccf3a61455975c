"""Sparse optimal control of PDEs with nonconvex L^q costs, with a certificate."""

from femdca import _stack  # noqa: F401  (first: it loads MPI ahead of DOLFINx)
from femdca._api import beta_max, beta_zero, certify, evaluate, response, solve, sweep
from femdca._errors import FemdcaError, InputError, OutputError, SolverError
from femdca._mesh.groups import Group, GroupedMesh
from femdca._problem.problem import Problem
from femdca._readers.fields import read_field
from femdca._readers.meshes import read_mesh
from femdca._results.frame import Frame
from femdca._results.response import Label, Response
from femdca._results.result import Certificate, Result, load
from femdca._results.rows import ActuatorRow, LevelRow, QuantityRow, SensorRow
from femdca._results.sweep import Sweep, SweepRow
from femdca._solvers.monitor import Iteration
from femdca._statement.brief import Actuators, Case, Limits, Quantity, Time
from femdca._statement.equation import Equation, ResidualForm, WeakForm
from femdca._version import __version__

__all__ = [
    "ActuatorRow",
    "Actuators",
    "Case",
    "Certificate",
    "Equation",
    "FemdcaError",
    "Frame",
    "Group",
    "GroupedMesh",
    "InputError",
    "Iteration",
    "Label",
    "LevelRow",
    "Limits",
    "OutputError",
    "Problem",
    "Quantity",
    "QuantityRow",
    "ResidualForm",
    "Response",
    "Result",
    "SensorRow",
    "SolverError",
    "Sweep",
    "SweepRow",
    "Time",
    "WeakForm",
    "__version__",
    "beta_max",
    "beta_zero",
    "certify",
    "evaluate",
    "load",
    "read_field",
    "read_mesh",
    "response",
    "solve",
    "sweep",
]
