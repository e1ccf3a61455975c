"""What a run found."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

from mpi4py import MPI

from dolfinx.fem import Function

from femdca._solvers.journal import Iteration


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """The numbers are the same on every rank. Costs are unregularised."""

    status: Literal["optimal", "stationary", "not_converged"]
    message: str  # how good the answer is, in one sentence
    notes: tuple[str, ...]  # what else the user should know
    method: str
    cost: float
    cost_at_zero: float
    lower_bound: float | None
    gap: float | None
    residual: float
    tracking_error: float
    beta: float
    beta_max: float
    delta: float | None
    control_dofs: int
    zero_count: int
    cells: int
    domain_measure: float
    control_measure: float
    support_measure: float
    mixed_measure: float | None
    dca_iterations: int
    newton_iterations: int
    pde_solves: int
    seconds: float
    ranks: int
    problem: dict[str, Any]
    versions: dict[str, str]

    history: tuple[Iteration, ...]

    control: Function
    state: Function
    adjoint: Function
    target: Function
    relaxed_control: Function | None = None
    mixed: Function | None = None  # 1 at the nodes that had to be rounded
    active: Function | None = None  # −1 and 1 where a nonzero lower and upper bound is met
    zeta: Function | None = None
    w: Function | None = None
    lambda_a: Function | None = None
    lambda_b: Function | None = None

    # Indicators of the regions that are not the whole domain, for pictures.
    _regions: dict[str, Function] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.message}>"


FIELDS = tuple(f.name for f in fields(Solution) if f.type in (Function, Function | None))
FACTS = tuple(f.name for f in fields(Solution) if f.name not in (*FIELDS, "history", "_regions"))


@dataclass(frozen=True)
class Certificate:
    """The global optimum lies between `lower_bound` and `cost`."""

    cost: float
    cost_at_zero: float
    lower_bound: float
    gap: float


def functions(solution: Solution) -> dict[str, Function]:
    """Every field that the solution has, by name."""
    named = {name: getattr(solution, name) for name in FIELDS}
    return {name: f for name, f in named.items() if f is not None} | solution._regions


def comm_of(solution: Solution) -> MPI.Comm:
    return solution.control.function_space.mesh.comm
