"""Rows of a dataclass as a CSV file. An empty cell is None."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import fields
from operator import attrgetter
from pathlib import Path
from typing import Any, get_args


def write(path: Path, kind: Any, rows: Sequence[Any]) -> None:
    """A field that is marked optional gets a column only if a row has a value for it."""
    columns = [
        field.name
        for field in fields(kind)
        if "optional" not in field.metadata or any(getattr(r, field.name) is not None for r in rows)
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([columns, *map(attrgetter(*columns), rows)])


def read[Row](path: Path, kind: Callable[..., Row]) -> tuple[Row, ...]:
    # A column of type `float | None` is read as float.
    types = {name: (*get_args(hint), hint)[0] for name, hint in kind.__annotations__.items()}
    with path.open(newline="", encoding="utf-8") as file:
        return tuple(
            kind(**{name: types[name](text) if text else None for name, text in row.items()})
            for row in csv.DictReader(file)
        )
