"""Tables with named columns: draws of parameters, points with limits, and designs."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femdca import _checks
from femdca._arrays import Floats
from femdca._errors import InputError, suggest
from femdca._parallel import on_root
from femdca._readers.fields.csv_choice import axis_columns
from femdca._readers.fields.csv_header import tidy
from femdca._readers.fields.csv_numbers import read_columns
from femdca._readers.fields.csv_table import Table, parse_named, parse_table
from femdca._readers.fields.field import in_space
from femdca._readers.formats.detect import blaming
from femdca._readers.meshes.read import as_path
from femdca._readers.points import Points
from femdca._readers.text import read_text


@dataclass(frozen=True)
class NamedTable:
    """The same on every rank. Columns go by their heading in lower case, without its unit."""

    path: Path
    key: str
    table: Table

    def __len__(self) -> int:
        return len(self.table.rows)

    @property
    def columns(self) -> list[str]:
        return [_spelt(heading.name) for heading in self.table.headings]

    def line(self, row: int) -> str:
        return f"line {self.table.lines[row]} of '{self.path}'"

    def index(self, name: str) -> int | None:
        """A heading as it is written goes first, since a case's name may look like a unit."""
        exact = [i for i, heading in enumerate(self.table.headings) if heading.text == tidy(name)]
        found = exact or [i for i, known in enumerate(self.columns) if known == _spelt(name)]
        if len(found) > 1:
            raise InputError(f"'{self.path}' has two columns '{name}'. Remove one.", self.key)
        return found[0] if found else None

    def texts(self, name: str) -> list[str]:
        """Empty if there is no such column."""
        index = self.index(name)
        return [] if index is None else [cell.strip() for cell in self.table.column(index)]

    def numbers(self, name: str, blank: float | None = None) -> Floats:
        """With a value for `blank` cells, the column may be missing too."""
        index, values = self.index(name), np.full(len(self), np.nan if blank is None else blank)
        cells = self.texts(name)
        rows = [row for row, cell in enumerate(cells) if cell or blank is None]
        if index is not None and rows:
            table = replace(
                self.table,
                rows=[self.table.rows[i] for i in rows],
                lines=[self.table.lines[i] for i in rows],
            )
            with self._blamed():
                # The coordinates tell which decimal mark the file has.
                others = [i for i, heading in enumerate(table.headings) if heading.axis is not None]
                values[rows] = read_columns(table, [index, *others])[:, 0]
        return values

    def points(self, dim: int) -> Points:
        with self._blamed():
            axes = axis_columns(self.table, [])
            if lacking := [axis for axis in range(dim) if axis not in axes]:
                raise InputError(f"the mesh is in {dim}D. Add the column {'xyz'[lacking[0]]}.")
            x = np.zeros((len(self), max(axes) + 1))
            x[:, list(axes)] = read_columns(self.table, list(axes.values()))
        lines, none = [self.line(row) for row in range(len(self))], np.empty(0)
        return Points(in_space(x), lines, none, none)

    def require_only(self, known: Collection[str], what: str) -> None:
        """A column that is misspelt must not be passed over."""
        for name, heading in zip(self.columns, self.table.headings, strict=True):
            if name not in known and name:
                told = f"the column '{heading.text}' of '{self.path}' is not {what}."
                raise InputError(f"{told} {suggest(name, known)}", self.key)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        with _keyed(self.key), blaming(self.path):
            yield


def read_table(given: Any, key: str, comm: MPI.Comm, names: Collection[str] = ()) -> NamedTable:
    """Its header is the line with the coordinates or, if given, with some of these names."""
    source = (
        _checks.table(given, key, ("file",)).get("file") if isinstance(given, Mapping) else given
    )

    def load() -> NamedTable:
        text = read_text(path := as_path(source))
        with blaming(path):
            return NamedTable(path, key, parse_named(text, names) if names else parse_table(text))

    with _keyed(key):
        return on_root(comm, load)


def _spelt(name: str) -> str:
    return "_".join(name.casefold().replace("-", " ").split())


@contextmanager
def _keyed(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.reason, key) from None
