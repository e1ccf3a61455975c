"""What a sweep found."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from femdca._parallel import collective, on_root
from femdca._pictures import catalogue
from femdca._results.result import PathLike, Result
from femdca._storage import tables
from femdca._storage.blocks import writing
from femdca._storage.folder import replacing

SWEEP_TABLE, SWEEP_PICTURE = "sweep.csv", "sweep.png"


@dataclass(frozen=True)
class SweepRow:
    """One solve of a sweep. `support` is the share of the control region that is covered."""

    beta: float
    p: float
    gamma: float | None
    status: str
    cost: float
    lower_bound: float | None
    gap: float | None
    tracking_error: float
    support: float
    support_measure: float
    zero_count: int
    dca_iterations: int
    pde_solves: int
    seconds: float
    actuators: int | None = None  # the count that was allowed
    actuator_count: int = 0
    control_total: float = 0.0
    rms_error: float | None = None
    max_error: float | None = None
    cost_gap: float | None = None
    limit_violation: float | None = None
    cells: int = 0
    discretization_error: float | None = field(default=None, metadata={"optional": True})
    value: float | None = field(
        default=None, metadata={"optional": True}
    )  # of the key that is varied
    objective: float | None = field(default=None, metadata={"optional": True})
    objective_bound: float | None = field(default=None, metadata={"optional": True})
    limits_kept: bool | None = field(default=None, metadata={"optional": True})
    # Those that have one value, under "name" or "name:case".
    quantities: dict[str, float] | None = field(
        default=None, hash=False, metadata={"columns": "quantity:"}
    )


def row_of(result: Result, value: float | None = None) -> SweepRow:
    names = [
        row.name + f":{row.case}" * bool(row.case)
        for row in result.quantities
        if row.name != "limits"
    ]
    pairs, repeats = zip(names, result.quantities, strict=False), Counter(names)
    return SweepRow(
        beta=result.beta,
        p=float(result.problem["p"]),
        gamma=float(result.problem["solver"]["gamma"]) if result.method == "dca" else None,
        status=result.status,
        cost=result.cost,
        lower_bound=result.lower_bound,
        gap=result.gap,
        tracking_error=result.tracking_error,
        support=result.support_measure / result.control_measure,
        support_measure=result.support_measure,
        zero_count=result.zero_count,
        dca_iterations=result.dca_iterations,
        pde_solves=result.pde_solves,
        seconds=result.seconds,
        actuators=(result.problem.get("actuators") or {}).get("count"),
        actuator_count=result.actuator_count,
        control_total=result.control_total,
        rms_error=result.rms_error,
        max_error=result.max_error,
        cost_gap=result.cost_gap,
        limit_violation=result.limit_violation,
        cells=result.cells,
        discretization_error=result.discretization_error,
        value=value,
        objective=result.objective,
        objective_bound=result.objective_bound,
        limits_kept=result.limits_kept,
        quantities={name: row.value for name, row in pairs if repeats[name] == 1} or None,
    )


@dataclass(frozen=True, eq=False)
class Sweep:
    """A row for each value of `parameter`, and the `results` if they were kept."""

    parameter: str
    rows: tuple[SweepRow, ...]
    results: tuple[Result, ...]
    _comm: MPI.Comm = field(repr=False)
    _aim: str | None = field(default=None, repr=False)  # the objective's title

    def save(self, folder: PathLike) -> None:
        """Write the rows to sweep.csv."""
        path, comm = Path(folder), self._comm
        staged = replacing(comm, path, [SWEEP_TABLE], [SWEEP_PICTURE])
        with staged as staging, collective(comm), writing(path):
            if comm.rank == 0:
                tables.write(staging / SWEEP_TABLE, SweepRow, self.rows, {"value": self.parameter})

    def plot(self, file: PathLike | None = None) -> None:
        """Draw the trade-off: the objective or the cost, or the error and the support."""
        path = None if file is None else Path(file)
        on_root(
            self._comm, lambda: catalogue.draw_sweep(self.parameter, self.rows, self._aim, path)
        )
