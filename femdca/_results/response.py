"""The matrix from candidates to sensors and quantities."""

import csv
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path

from mpi4py import MPI

from femdca._arrays import Floats
from femdca._parallel import collective
from femdca._results.result import PathLike
from femdca._storage.blocks import writing
from femdca._storage.folder import replacing


@dataclass(frozen=True)
class Label:
    """Of a row or a column of a `Response`. What does not apply is None."""

    name: str
    case: str | None
    x: float | None
    y: float | None
    z: float | None
    t: float | None


@dataclass(frozen=True, eq=False)
class Response:
    """Strengths c give the `rows` the values `baseline + matrix @ c`. All ranks have the same."""

    matrix: Floats
    baseline: Floats  # the values without control
    rows: tuple[Label, ...]
    columns: tuple[Label, ...]
    _comm: MPI.Comm = field(repr=False)

    def save(self, file: PathLike) -> None:
        """Write a CSV file: each row's label and baseline, and then a column for each strength."""
        path = Path(file)
        names = [it.name + ("" if it.t is None else f" @ t={it.t:g}") for it in self.columns]
        with (
            replacing(self._comm, path.parent, [path.name], []) as staging,
            collective(self._comm),
            writing(path),
        ):
            if self._comm.rank == 0:
                with (staging / path.name).open("w", newline="", encoding="utf-8") as stream:
                    writer = csv.writer(stream, lineterminator="\n")
                    writer.writerow([*(each.name for each in fields(Label)), "baseline", *names])
                    for label, base, row in zip(
                        self.rows, self.baseline.tolist(), self.matrix, strict=True
                    ):
                        writer.writerow([*astuple(label), base, *row.tolist()])
