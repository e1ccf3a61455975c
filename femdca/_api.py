"""The public functions, and the results that tie the numerics to files and pictures."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca import _checks
from femdca._core import sweeps
from femdca._core.options import Options
from femdca._core.problem import Problem
from femdca._core.runner import Runner, objective_of
from femdca._core.solution import Certificate, Solution
from femdca._core.sweeps import SweepRow
from femdca._errors import InputError
from femdca._fem.data import Data
from femdca._files import results
from femdca._files.blocks import writing
from femdca._files.checkpoint import CheckpointFile
from femdca._files.folder import replacing
from femdca._parallel import collective, largest, on_root
from femdca._pictures import catalogue
from femdca._solvers import certificate
from femdca._solvers.journal import Iteration

type PathLike = str | os.PathLike[str]
SWEEP_TABLE, SWEEP_PICTURE = "sweep.csv", "sweep.png"
CHECKPOINT_INTERVAL = 5.0


class Result(Solution):
    """A control with its state, its certificate and the history of its run."""

    def save(self, folder: PathLike) -> None:
        """Write summary.json, history.csv and solution.vtu, replacing an earlier result whole."""
        results.save(self, Path(folder), outdated=catalogue.FILES)

    def plot(self, file: PathLike | None = None, *, kind: str = "overview") -> None:
        """Draw the whole domain on screen, in a notebook, or to a PNG, PDF or SVG file.

        `kind` is overview, control, support, state, magnitude, surface (2D), slices (3D),
        convergence or penalty. Call it on all ranks; rank 0 draws.
        """
        catalogue.draw(self, {kind: None if file is None else Path(file)})


@dataclass(frozen=True, eq=False)
class Sweep:
    """A row for each value of `parameter`, and the `results` if they were kept."""

    parameter: str
    rows: tuple[SweepRow, ...]
    results: tuple[Result, ...]
    _comm: MPI.Comm = field(repr=False)

    def save(self, folder: PathLike) -> None:
        """Write the rows to sweep.csv."""
        path, comm = Path(folder), self._comm
        staged = replacing(comm, path, [SWEEP_TABLE], [SWEEP_PICTURE])
        with staged as staging, collective(comm), writing(path):
            if comm.rank == 0:
                results.write_table(staging / SWEEP_TABLE, SweepRow, self.rows)

    def plot(self, file: PathLike | None = None) -> None:
        """Draw tracking error against support, and both against the parameter."""
        path = None if file is None else Path(file)
        on_root(self._comm, lambda: catalogue.draw_sweep(self.parameter, self.rows, path))


def solve(
    problem: Problem,
    *,
    method: str = Options.method,
    gap: float = Options.gap,
    gamma: float = Options.gamma,
    epsilon: float = Options.epsilon,
    start: Data | Result | None = None,
    tolerance: float | None = None,
    max_iterations: int = Options.max_iterations,
    progress: Callable[[Iteration], Any] | None = None,
    stop: Callable[[], bool] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = CHECKPOINT_INTERVAL,
    resume: bool = False,
) -> Result:
    """Solve `problem` on all ranks of its mesh. Look at the result's `status` before using it.

    Args:
        method: "auto" finds the global optimum; "dca" and "pda" are the paper's local methods.
        gap: the share of the possible improvement that an "optimal" result may miss.
        gamma: DCA's Huber parameter.
        epsilon: PDA's smoothing parameter.
        start: the first iterate of "dca" and "pda", by default the solution for β = 0. A result,
            from any mesh of the domain, also starts "auto".
        tolerance: the relative residual of the optimality system at which DCA and PDA stop.
        max_iterations: the most rows that the history may have.
        progress: called on rank 0 with each row of the history; `print` will do.
        stop: asked often on every rank; when it says True on any, the best iterate is returned.
        checkpoint: a file to save the run to every `checkpoint_interval` seconds.
        resume: go on from that file, if it exists.
    """
    options = Options(
        method=method,
        gap=gap,
        gamma=gamma,
        epsilon=epsilon,
        start=start,
        tolerance=tolerance,
        max_iterations=max_iterations,
        progress=progress,
        stop=stop,
    )
    if checkpoint is None:
        if resume:
            raise InputError("needs `checkpoint`, the file to resume from.", "resume")
        return Runner(Result).solve(problem, options)
    interval = _checks.number(checkpoint_interval, "checkpoint_interval", least=0, infinite=True)
    checkpoints = CheckpointFile(Path(checkpoint), problem, resume=resume, interval=interval)
    return Runner(Result).solve(problem, options, checkpoints)


def sweep(
    problem: Problem,
    *,
    beta: Iterable[float] | None = None,
    p: Iterable[float] | None = None,
    gamma: Iterable[float] | float | None = None,
    keep: bool = False,
    each: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Sweep:
    """Solve for each value of one parameter; by default for 20 values of β from `beta_max` down.

    The solves share one set-up and start each other. `options` are those of `solve`, without
    checkpoints; a sweep over `gamma` uses "dca". `each` is called on every rank with each result,
    and `keep` holds them all in memory.
    """
    given: dict[str, Any] = {
        k: v for k, v in (("beta", beta), ("p", p), ("gamma", gamma)) if v is not None
    }
    if isinstance(gamma, Real):
        options["gamma"] = given.pop("gamma")
    if len(given) > 1:
        raise InputError(f"sweep over one parameter at a time, not {' and '.join(given)}.")
    parameter, values = given.popitem() if given else ("beta", sweeps.default_betas(problem))
    defaults: dict[str, Any] = {"method": "dca"} if parameter == "gamma" else {}
    checked = Options(**defaults | _checks.table(options, "", Options.__dataclass_fields__))
    rows, kept = [], []
    for result in sweeps.solutions(Runner(Result), problem, checked, parameter, values):
        rows.append(sweeps.row_of(result))
        kept += [result] if keep else []
        if each is not None:
            each(result)
    return Sweep(parameter, tuple(rows), tuple(kept), problem.mesh.comm)


def certify(problem: Problem, control: Data | Result, *, gap: float = Options.gap) -> Certificate:
    """The cost of any admissible control, and a lower bound on the global optimum.

    The bound is worked out until it is sharp to within `gap`.
    """
    given = control.control if isinstance(control, Solution) else control
    return Runner(Result).certify(problem, given, gap)


def beta_max(problem: Problem) -> float:
    """The least β from which u = 0 is certified as the global optimum."""
    return certificate.beta_max(objective_of(problem))


def beta_zero(problem: Problem, *, radius: float | None = None) -> float:
    """The paper's β₀: from it on, u = 0 is the best control with |u| ≤ `radius`.

    The radius defaults to the largest bound.
    """
    objective = objective_of(problem)
    comm, cost = objective.model.comm, objective.cost
    if radius is None:
        radius = largest(comm, np.maximum(cost.upper, np.negative(cost.lower)))
        if np.isinf(radius) and cost.p > 1:
            raise InputError("is needed where the control is unbounded.", "radius")
    radius = _checks.number(radius, "radius", least=0, infinite=True)
    return radius ** (1 - cost.q) * largest(comm, np.abs(objective.zero.phi))


def load(folder: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """A saved result with its fields, on a mesh distributed over `comm`."""
    return results.load(Result, Path(folder), comm)
