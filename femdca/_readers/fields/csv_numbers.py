"""Numbers as people and spreadsheets write them; a value with two readings is refused."""

import re
from contextlib import suppress

import numpy as np

from femdca._arrays import Floats
from femdca._errors import InputError
from femdca._readers.fields.csv_header import tidy
from femdca._readers.fields.csv_table import Table

_SIGNS = str.maketrans("−–‐‑’Dd－＋．，０１２３４５６７８９", "----'ee-+.,0123456789")
_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([ '.,])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d*)?", re.ASCII)
# 1,234 and 1.234 may each be a little over one or a little over a thousand.
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.,\s]")


def spelled_plainly(cell: str) -> str | None:
    """The number with at most a decimal mark, point or comma; None if it is no number."""
    text = tidy(cell).translate(_SIGNS)
    if _PLAIN.fullmatch(text):
        return text
    grouped = _GROUPED.fullmatch(text)
    return grouped and grouped[1].replace(grouped[2], "") + (grouped[3] or "")


def read_columns(table: Table, indices: list[int]) -> Floats:
    columns = [_plain_column(table, index) for index in indices]
    shown = [decimal_marks(cells) for cells, _ in columns]
    for index, (cells, _), own in zip(indices, columns, shown, strict=True):
        marks = own or set().union(*shown) or ({"."} if table.delimiter != ";" else set())
        doubtful = [mark for mark in ".," if marks != {mark} and mark in "".join(cells)]
        for row, cell in enumerate(table.column(index) if doubtful else []):
            match = _TWO_WAYS.fullmatch(tidy(cell).translate(_SIGNS))
            if match and match[1] in doubtful:
                raise InputError(
                    f"{_place(table, row, index)} could mean {match[0].replace(',', '.')} or "
                    f"{match[0].replace(match[1], '')}. Save the file with one kind of decimal "
                    "mark and no thousands separators, or add a digit, as in "
                    f"{match[0]}0."
                )
    return np.column_stack([values for _, values in columns])


def _plain_column(table: Table, index: int) -> tuple[list[str], Floats]:
    cells = table.column(index)
    values = None
    if not _NOT_PLAIN.search("".join(cells)):
        with suppress(ValueError):
            values = _floats(cells)
    if values is None:
        for row, cell in enumerate(cells):
            if (plain := spelled_plainly(cell)) is None:
                raise _not_a_number(table, row, index)
            cells[row] = plain
        values = _floats(cells)
    if not np.isfinite(values).all():
        raise _not_a_number(table, int(np.argmin(np.isfinite(values))), index)
    return cells, values


def _floats(cells: list[str]) -> Floats:
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some cell uses in a way that can only be decimal."""
    text = "".join(cells)
    return {
        mark
        for mark in ".,"
        if mark in text and any(mark in c and not _TWO_WAYS.fullmatch(c.strip()) for c in cells)
    }


def _place(table: Table, row: int, index: int) -> str:
    cell = table.rows[row][index].strip()[:40]
    return f"on line {table.lines[row]}, {cell!r} in column '{table.headings[index].text}'"


def _not_a_number(table: Table, row: int, index: int) -> InputError:
    return InputError(
        f"{_place(table, row, index)} is not a finite number. Write one there, with no unit, or "
        "delete the line."
    )
