"""What a solve found."""

import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._errors import InputError, suggest
from femdca._mesh.series import Series
from femdca._pictures import catalogue
from femdca._pictures.subject import Subject
from femdca._results.cases import of_case
from femdca._results.frame import Frame, frame_at
from femdca._results.rows import ActuatorRow, LevelRow, QuantityRow, SensorRow, breaks_limits
from femdca._results.upgrade import upgraded
from femdca._solvers.monitor import Iteration
from femdca._storage import result_folder
from femdca._storage.reading import reading

type PathLike = str | os.PathLike[str]
type Status = Literal["optimal", "stationary", "not_converged", "infeasible", "evaluated"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A control with its state, its certificate and the history of its run.

    The numbers are the same on every rank. Costs are unregularised. In time, `control` and
    `adjoint` are means, `state` and `target` are those at the end, and `at` gives any time.
    With cases the fields are those of the first, and `case` gives any other's.
    """

    status: Status
    message: str  # how good the answer is, in one sentence
    notes: tuple[str, ...]  # what else the user should know
    method: str
    cost: float
    cost_at_zero: float
    lower_bound: float | None
    gap: float | None
    objective: float | None = None  # what was minimised or maximised, in its own unit
    objective_bound: float | None = None  # the best that any design could reach
    limits_kept: bool | None = None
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
    mixed_region: bool = False
    actuator_count: int = 0
    control_total: float = 0.0
    state_min: float = 0.0
    state_max: float = 0.0
    rms_error: float | None = None
    max_error: float | None = None
    cost_gap: float | None = None
    limit_violation: float | None = None
    certified_range: tuple[float, float] | None = None  # of the states that the bound holds for
    discretization_error: float | None = None  # an estimate, as a share of the improvement
    zero_allowed: bool = True  # whether u = 0 keeps the limits and the total
    cases: dict[str, dict[str, Any]] | None = None  # each one's weight, and its own numbers
    dca_iterations: int
    newton_iterations: int
    pde_solves: int
    seconds: float
    ranks: int
    problem: dict[str, Any]
    versions: dict[str, str]

    history: tuple[Iteration, ...]
    actuators: tuple[ActuatorRow, ...] = ()
    sensors: tuple[SensorRow, ...] = ()
    quantities: tuple[QuantityRow, ...] = ()
    levels: tuple[LevelRow, ...] = ()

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
    limit_margin: Function | None = None  # the room to the nearest limit; NaN where there is none
    error_indicator: Function | None = None  # each cell's part of `discretization_error`

    # The fields of the cases, and indicators of the regions that are not the whole domain.
    _others: dict[str, Function] = field(default_factory=dict)
    _series: Series | None = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.message}>"

    @property
    def times(self) -> Floats | None:
        """0 and the end of each step; None for a steady problem."""
        return None if self._series is None else self._series.times.copy()

    @property
    def schedule(self) -> Floats | None:
        """Each actuator's strength in a column, with a row for each step; None if steady."""
        return None if self._series is None else self._series.schedule.copy()

    def at(self, t: float) -> Frame:
        """The fields at any time from 0 to the end. Call it on all ranks."""
        if self._series is None:
            raise InputError("the problem has no `time`. Use the result's own fields.", "t")
        return frame_at(self._series, t)

    def case(self, name: str) -> "Result":
        """With the fields, the strengths, the quantities and the errors of one case."""
        if (name := str(name)) not in (self.cases or ()):
            cure = suggest(name, self.cases) if self.cases else "Use the result's own fields."
            raise InputError(f"there is no case '{name}'. {cure}", "name")
        assert self.cases is not None
        own, series = of_case(functions(self), name), self._series
        if series is not None:
            frame = series.frame
            series = Series(
                series.times,
                lambda k: of_case(frame(k), name),
                series.of_cases[name],
                series.is_initial,
            )
        return replace(
            self,
            **{key: value for key, value in self.cases[name].items() if key != "weight"},
            **{key: own.pop(key, None) for key in FIELDS},
            cases=None,
            problem=self.problem | {"case": name},
            actuators=tuple(
                replace(row, strength=(row.strengths or {})[name], strengths=None)
                for row in self.actuators
            ),
            sensors=tuple(row for row in self.sensors if row.case == name),
            quantities=tuple(row for row in self.quantities if row.case == name),
            _others=own,
            _series=series,
        )

    def save(self, folder: PathLike) -> None:
        """Write summary.json, the fields and the tables, replacing an earlier result whole."""
        facts = {name: getattr(self, name) for name in FACTS}
        tables = {name: getattr(self, name) for name in _ROWS}
        contents = result_folder.Contents(facts, tables, functions(self), self._series)
        result_folder.write(Path(folder), contents, _ROWS, outdated=catalogue.FILES)

    def plot(self, file: PathLike | None = None, *, kind: str = "overview") -> None:
        """Draw the whole domain on screen, in a notebook, or to a PNG, PDF or SVG file.

        `kind` is overview, control, support, state, error, magnitude, surface (2D), slices (3D),
        convergence or penalty; after an estimate also mesh; in time also schedule, and animation,
        which needs a GIF file. Call it on all ranks; rank 0 draws.
        """
        catalogue.draw(subject_of(self), {kind: None if file is None else Path(file)})


_ROWS: dict[str, Any] = {"history": Iteration, "actuators": ActuatorRow, "sensors": SensorRow}
_ROWS |= {"levels": LevelRow, "quantities": QuantityRow}
FIELDS = tuple(f.name for f in fields(Result) if f.type in (Function, Function | None))
FACTS = tuple(
    f.name for f in fields(Result) if f.name not in (*FIELDS, *_ROWS) and f.name[0] != "_"
)


@dataclass(frozen=True)
class Certificate:
    """The global optimum lies between `lower_bound` and `cost`."""

    cost: float
    cost_at_zero: float
    lower_bound: float
    gap: float


def load(folder: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """A saved result with its fields, on a mesh distributed over `comm`."""
    stored = result_folder.read(Path(folder), comm, _ROWS)
    with reading(Path(folder, result_folder.SUMMARY)):
        stored = upgraded(stored)
        facts = {name: stored.facts[name] for name in FACTS}
    named: dict[str, Any] = {k: f for k, f in stored.functions.items() if k in FIELDS}
    others = {k: f for k, f in stored.functions.items() if k not in FIELDS}
    return Result(**facts, **named, **stored.tables, _others=others, _series=stored.series)


def functions(result: Result) -> dict[str, Function]:
    """Every field that the result has, by name."""
    named = {name: getattr(result, name) for name in FIELDS}
    return {name: f for name, f in named.items() if f is not None} | result._others


def subject_of(result: Result) -> Subject:
    return Subject(
        functions=of_case(functions(result), None),
        history=result.history,
        cost_at_zero=result.cost_at_zero,
        lower_bound=result.lower_bound,
        beta=result.beta,
        problem=result.problem,
        mixed_region=result.mixed_region,
        actuators=result.actuators,
        sensors=result.sensors,
        levels=result.levels,
        broken_by=(result.limit_violation or 0.0) * breaks_limits(result),
        series=result._series
        and replace(result._series, frame=lambda k: of_case(result._series.frame(k), None)),  # type: ignore[union-attr]
        is_given=result.status == "evaluated",
        case=result.problem.get("case") or next(iter(result.cases or [""])),
    )
