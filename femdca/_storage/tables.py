"""Rows of a dataclass as a CSV file. An empty cell is None.

A field that is marked "optional" has a column only if a row has a value for it. One with a prefix
for "columns" holds numbers by name, and has a column for each.
"""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args


def write(
    path: Path, kind: Any, rows: Sequence[Any], headings: Mapping[str, str] | None = None
) -> None:
    """`headings` are for columns that do not go by their field's name."""
    columns: dict[str, list[Any]] = {}
    for field in fields(kind):
        values = [getattr(row, field.name) for row in rows]
        if prefix := field.metadata.get("columns"):
            names = dict.fromkeys(name for each in values for name in each or ())
            columns |= {
                prefix + name: [(each or {}).get(name) for each in values] for name in names
            }
        elif "optional" not in field.metadata or any(value is not None for value in values):
            columns[(headings or {}).get(field.name, field.name)] = values
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [columns, *zip(*columns.values(), strict=True)]
        )


def read(path: Path, kind: Any) -> tuple[Any, ...]:
    # A column of type `float | None` is read as float.
    types = {name: (*get_args(hint), hint)[0] for name, hint in kind.__annotations__.items()}
    spread = {it.metadata["columns"]: it.name for it in fields(kind) if "columns" in it.metadata}

    def parsed(row: dict[str, str]) -> Any:
        values: dict[str, Any] = {}
        for heading, text in row.items():
            prefix, colon, name = heading.partition(":")
            if colon:
                values.setdefault(spread[prefix + colon], {})[name] = float(text)
            else:
                values[heading] = types[heading](text) if text else None
        return kind(**values)

    with path.open(newline="", encoding="utf-8") as file:
        return tuple(map(parsed, csv.DictReader(file)))
