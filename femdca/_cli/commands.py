"""What each command does. Each returns its exit status."""

import importlib
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca import _api, _checks, _stack
from femdca._cli import console, examples, launcher
from femdca._cli.problem_file import ProblemFile
from femdca._cli.signals import impatient, stop_requests
from femdca._errors import FemdcaError, InputError, OutputError
from femdca._linalg.options import has_package
from femdca._parallel import count, on_root
from femdca._pictures import catalogue
from femdca._readers import meshes
from femdca._results.result import Result, load, subject_of
from femdca._results.rows import has_design, misses
from femdca._results.sweep import SWEEP_PICTURE, SWEEP_TABLE, Sweep, row_of
from femdca._storage import checkpoint_place, folder, result_folder, series
from femdca._studies import sweeps
from femdca._studies.options import Options

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
_SOLVED = ("optimal", "stationary")
_WORLD = MPI.COMM_WORLD
_LIBRARIES = {"pyvista": "pictures", "h5py": "HDF5 files", "scipy": "data files and counts"}
_PACKAGES = "mumps", "superlu_dist", "hypre"


def solve(arguments: Namespace) -> int:
    source, options = _read(arguments)
    out = arguments.out or Path(f"{arguments.problem.stem}-result")
    Options(**options).require_suited(source.tables | source.tables["cost"])
    saved = out / checkpoint_place.NAME
    _require_writable(out, [*result_folder.FILES, checkpoint_place.NAME])
    if "time" in source.tables:
        _require_writable(out, on_root(_WORLD, lambda: series.stored_files(out)))
    _checks.number(arguments.checkpoint_interval, "--checkpoint-interval", least=0, infinite=True)
    if arguments.resume and on_root(_WORLD, lambda: _is_finished(source, out)):
        return DONE
    earlier = None
    if arguments.resume and on_root(_WORLD, lambda: _has_only_result(source, out)):
        options["start"] = earlier = load(out)
    with stop_requests() as stop:
        try:
            if not on_root(_WORLD, saved.exists):
                # Marks that a run has begun, so that it can be resumed however early it dies.
                checkpoint_place.write_blank(_WORLD, saved)
            with console.progress("Setting up") as show:
                with impatient(NOT_CONVERGED):
                    problem = source.problem()
                if count(_WORLD, stop()):
                    console.warn("interrupted before the solve began; nothing was changed.")
                    return NOT_CONVERGED
                result = _api.solve(
                    problem,
                    **options,
                    progress=show,
                    stop=stop,
                    checkpoint=saved,
                    checkpoint_interval=arguments.checkpoint_interval,
                    resume=arguments.resume,
                )
            if earlier and result.status == "not_converged" and result.cells < earlier.cells:
                console.say(f"The run was cut off on a coarser mesh, so '{out}' stays as it is.")
                on_root(_WORLD, lambda: saved.unlink(missing_ok=True))
                return NOT_CONVERGED
            result = replace(result, problem=result.problem | {"file": source.described()})
            del problem  # its matrices are not needed for writing
            console.report(result)
            result.save(out)
        finally:
            if _WORLD.rank == 0:
                checkpoint_place.remove_if_blank(saved)
        is_short = has_design(result) and misses(result, result.problem["accuracy"])
        finished, hurried = result.status != "not_converged" and not is_short, count(_WORLD, stop())
    on_root(_WORLD, lambda: saved.unlink(missing_ok=True) if finished else None)
    if not (arguments.no_plot or hurried):
        _optionally(lambda: _draw(result, out, catalogue.usual_kinds(subject_of(result))))
    resumable = not finished and on_root(_WORLD, saved.exists)
    console.say(f"{'result':<12} {out}" + ("  (--resume goes on from here)" if resumable else ""))
    for line in (*result.notes, result.message):
        console.say(line)
    return DONE if result.status in _SOLVED else NOT_CONVERGED


def _read(arguments: Namespace) -> tuple[ProblemFile, dict[str, Any]]:
    source = ProblemFile.read(arguments.problem, arguments.set, _WORLD)
    options = source.options()
    Options(**options).settings()  # fail before a long set-up
    return source, options


def _require_writable(out: Path, names: Iterable[str]) -> None:
    try:
        on_root(_WORLD, lambda: folder.require_writable(out, names))
    except OutputError as error:
        raise InputError(str(error), "--out") from error


def _has_only_result(source: ProblemFile, out: Path) -> bool:
    """Of this problem, and no checkpoint that holds anything. Rank-local."""
    has_summary = folder.current(out, result_folder.SUMMARY).exists()
    if not (has_summary and checkpoint_place.is_blank(out / checkpoint_place.NAME)):
        return False
    stored = result_folder.read_summary(out).get("problem", {}).get("file", {})
    wanted = source.described()
    for tables in (stored, wanted):
        _withdrawn_settings(tables)
    return stored == wanted


def _is_finished(source: ProblemFile, out: Path) -> bool:
    """For --resume: whether the folder holds this very run's end. Rank-local."""
    if (out / checkpoint_place.NAME).exists():
        return False
    if folder.current(out, result_folder.SUMMARY).exists():
        summary, wanted = result_folder.read_summary(out), source.described()
        stored = summary.get("problem", {}).get("file", {})
        solvers = [_withdrawn_settings(each) for each in (stored, wanted)]
        if stored != wanted:
            raise InputError(
                f"'{out}' holds the finished result of another problem. Run without --resume to "
                "replace it.",
                "--resume",
            )
        if solvers[0] == solvers[1] and summary["status"] in _SOLVED:
            console.say(f"'{out}' is finished already; run without --resume to solve again.")
            console.say(summary["message"])
            return True
        return False  # it goes on from that design
    console.warn(f"'{out}' holds no checkpoint, so the run starts from the beginning.")
    return False


def _withdrawn_settings(tables: dict[str, Any]) -> dict[str, Any]:
    """Take out those that may change before a resume."""
    mesh = {key: tables.get("mesh", {}).pop(key, None) for key in ("accuracy", "max_cells")}
    return tables.pop("solver", {}) | {"max_iterations": None} | mesh


def _optionally(draw: Callable[[], object]) -> None:
    """A result that is saved stands, with or without its pictures."""
    try:
        draw()
    except FemdcaError as error:
        console.warn(f"pictures are missing: {error}")


def _draw(result: Result, out: Path, kinds: Iterable[str], suffix: str = "png") -> list[Path]:
    files = {kind: out / catalogue.file_name(kind, suffix) for kind in kinds}
    on_root(_WORLD, lambda: folder.require_writable(out, [path.name for path in files.values()]))
    catalogue.draw(subject_of(result), files)
    return list(files.values())


def sweep(arguments: Namespace) -> int:
    source, options = _read(arguments)
    out = arguments.out or Path(f"{arguments.problem.stem}-sweep")
    _require_writable(out, [SWEEP_TABLE])
    given = {
        k: v
        for k in ("beta", "p", "gamma", "actuators")
        if (v := getattr(arguments, k)) is not None
    }
    number = _checks.whole(arguments.count, "--count", least=1)
    number = len(next(iter(given.values()))) if given else number
    kept = [out / f"{index + 1:03d}" for index in range(number)] if arguments.keep else []
    for path in kept:
        _require_writable(path, result_folder.FILES)
    if on_root(_WORLD, (out / f"{len(kept) + 1:03d}").exists):
        console.warn(
            f"the folders from '{out}/{len(kept) + 1:03d}' on are left from an earlier sweep."
        )
    if "beta" in given or not given:
        # The file need not hold the β that the sweep replaces.
        source.tables["cost"].pop("support", None)
        source.tables["cost"].pop("rms_error", None)
        source.tables["cost"].setdefault("beta", 0.0)
    if "actuators" in given:
        _as_actuators(source, given["actuators"][0])
    parameter = next(iter(given), "beta")
    Options(**options).require_suited(source.tables | source.tables["cost"] | {"p": None})

    missed: list[bool] = []

    def each(result: Result) -> None:
        row = row_of(result)
        error = row.discretization_error
        told = "" if error is None else f", estimated error {error:.1e} on {row.cells:,} cells"
        console.say(console.sweep_line(parameter, row) + told)
        missed.append(misses(row, result.problem["accuracy"]))
        if kept:
            result.save(kept.pop(0))

    with stop_requests() as stop:
        with console.progress("Setting up"), impatient(NOT_CONVERGED):
            problem = source.problem()
        values = given.get(parameter) or sweeps.default_betas(problem, number)
        options[parameter] = values
        swept = _api.sweep(problem, **options, each=each, stop=stop)
        swept.save(out)
    if not arguments.no_plot:
        _optionally(lambda: _draw_sweep(swept, out))
    failed = len(values) - sum(row.status != "not_converged" for row in swept.rows)
    infeasible = sum(row.status == "infeasible" for row in swept.rows)
    told = f"{len(values) - failed - infeasible} of {len(values)} solves converged"
    told += f", and in {infeasible} the limits or the total cannot be met" * (infeasible > 0)
    told += f", and in {sum(missed)} the accuracy is not met" * any(missed)
    console.say(f"{told}; see {out / SWEEP_TABLE}.")
    return NOT_CONVERGED if failed else DONE


def _as_actuators(source: ProblemFile, count: int) -> None:
    """The file need not hold the count that the sweep replaces."""
    if "actuators" not in source.tables:
        raise InputError(
            "needs an [actuators] table in the problem file, which may be empty.", "--actuators"
        )
    source.tables["cost"].pop("rms_error", None)
    source.tables["actuators"]["count"] = count


def _draw_sweep(swept: Sweep, out: Path) -> None:
    on_root(_WORLD, lambda: folder.require_writable(out, [SWEEP_PICTURE]))
    swept.plot(out / SWEEP_PICTURE)


def plot(arguments: Namespace) -> int:
    result = load(arguments.folder)
    catalogue.require_kinds(subject_of(result), arguments.kind or (), "--kind")
    if arguments.show:
        catalogue.draw(subject_of(result), dict.fromkeys(arguments.kind or ["overview"]))
        return DONE
    quick = [kind for kind in catalogue.kinds_for(subject_of(result)) if kind != "animation"]
    kinds = arguments.kind or sorted(quick, key=lambda kind: kind not in catalogue.CHARTS)
    for path in _draw(result, arguments.out or arguments.folder, kinds, arguments.format):
        console.say(str(path))
    return DONE


def mesh(arguments: Namespace) -> int:
    read = meshes.read_mesh(
        arguments.file, refine=arguments.refine, facets=arguments.facets, merge=arguments.merge
    )
    console.say(meshes.describe(read))
    return DONE


def init(arguments: Namespace) -> int:
    path, *others = on_root(_WORLD, lambda: examples.write(arguments.example, arguments.file))
    command = "python" if path.suffix == ".py" else "femdca solve"
    written = ", ".join(map(str, (path, *others)))
    console.say(
        f"Wrote {written}. {'Run' if arguments.example else 'Edit it, then run'}: {command} {path}"
    )
    return DONE


def info(_: Namespace) -> int:
    rows = _stack.versions() | {name: _version(name, use) for name, use in _LIBRARIES.items()}
    rows["petsc has"] = (
        ", ".join(filter(has_package, _PACKAGES)) or f"none of {', '.join(_PACKAGES)}"
    )
    fine, rows["mpirun"] = launcher.check()
    console.say("\n".join(f"{name:<9} {text}" for name, text in rows.items()))
    return DONE if fine else BAD_INPUT


def _version(name: str, use: str) -> str:
    try:
        return str(getattr(importlib.import_module(name), "__version__", "installed"))
    except Exception as error:  # one that was built for another NumPy may raise anything
        return f"is missing or broken, and needed for {use}: {error}. Run: pip install -U {name}"
