"""The files of a result in time: a VTU file for each time, their index, and the schedule."""

import csv
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._mesh.series import Series
from femdca._mesh.vtk_grid import Unpack, VtkGrid
from femdca._model.steps import walk
from femdca._parallel import collective, on_root
from femdca._storage import folder, vtu
from femdca._storage.blocks import writing
from femdca._storage.reading import reading

INDEX, SCHEDULE, FRAMES = "solution.pvd", "schedule.csv", "series"


def files(times: int) -> list[str]:
    return [INDEX, SCHEDULE, *map(_frame, range(times))]


def stored_files(path: Path) -> list[str]:
    """All that an earlier result may have left. Rank-local."""
    names = {each.name for place in folder.versions(path, FRAMES) for each in place.glob("*.vtu")}
    return [INDEX, SCHEDULE, *(f"{FRAMES}/{name}" for name in names if name[:-4].isdigit())]


def write(comm: MPI.Comm, path: Path, series: Series) -> None:
    def write_tables() -> None:
        times = series.times.tolist()
        sets = (f'<DataSet timestep="{t!r}" file="{_frame(k)}"/>' for k, t in enumerate(times))
        head = '<?xml version="1.0"?>', "<!-- femdca -->", '<VTKFile type="Collection">'
        lines = [*head, "<Collection>", *sets, "</Collection>", "</VTKFile>", ""]
        names = [f"actuator_{number + 1}" for number in range(series.schedule.shape[1])]
        names += [f"{name}:{case}" for case in series.of_cases for name in names]
        spans = [[0.0, 0.0]] if series.is_initial else np.column_stack([times[:-1], times[1:]])
        with writing(path.parent):
            (path / FRAMES).mkdir()
            (path / INDEX).write_text("\n".join(lines), encoding="utf-8")
            with (path / SCHEDULE).open("w", newline="", encoding="utf-8") as file:
                rows = np.hstack([spans, series.schedule, *series.of_cases.values()]).tolist()
                csv.writer(file, lineterminator="\n").writerows(
                    [["t_start", "t_end", *names], *rows]
                )

    on_root(comm, write_tables)
    for k in walk("writing", range(len(series.times))):
        vtu.write_functions(path / _frame(k), series.frame(k))


def read(comm: MPI.Comm, path: Path, grid: VtkGrid, unpack: Unpack, cases: Iterable[str]) -> Series:
    """`grid` is that of the solution file, which every frame shares."""
    times, spans, schedules = on_root(comm, lambda: _read_tables(path))
    frames = []
    for k in walk("reading", range(len(times))):
        with collective(comm), reading(source := folder.current(path, _frame(k))):
            stored = vtu.read(source)
            if not np.array_equal(stored.points, grid.points):
                raise ValueError("its mesh is not that of the result")
        frames.append(unpack(vtu.fields(stored)))
    of_cases = {case: schedules.get(case, schedules[""]) for case in cases}
    return Series(times, partial(_copied, frames), schedules[""], not spans[0, 1], of_cases)


def read_schedules(path: Path) -> tuple[Floats, dict[str, Floats]]:
    """The ends of the steps, and the strengths in them by case; "" stands for none."""
    with path.open(newline="", encoding="utf-8") as file:
        headings, *rows = (row for row in csv.reader(file) if row)
    table, cases = (
        np.array(rows, float).reshape(len(rows), len(headings)),
        [h.partition(":")[2] for h in headings[2:]],
    )
    if not len(table) or len(headings) < 2:
        raise ValueError("it has no steps")
    return table[:, :2], {
        case: table[:, 2:][:, np.array([each == case for each in cases], dtype=bool)]
        for case in ["", *cases]
    }


def _copied(frames: list[dict[str, Function]], k: int) -> dict[str, Function]:
    copies = {name: function.copy() for name, function in frames[k].items()}
    for name, function in copies.items():
        function.name = name
    return copies


def _read_tables(path: Path) -> tuple[Floats, Floats, dict[str, Floats]]:
    with reading(source := folder.current(path, INDEX)):
        times = np.array(re.findall(r'timestep="([^"]+)"', source.read_text("utf-8")), dtype=float)
        if len(times) < 2:
            raise ValueError("it lists no steps")
    with reading(source := folder.current(path, SCHEDULE)):
        spans, schedules = read_schedules(source)
        if len(spans) != (len(times) - 1 if spans[0, 1] else 1):
            raise ValueError(f"it does not have the steps of {INDEX}")
    return times, spans, schedules


def _frame(k: int) -> str:
    return f"{FRAMES}/{k:05d}.vtu"
