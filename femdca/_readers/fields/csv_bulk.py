"""Reads the numbers of a long table at NumPy's speed, where its first rows show how."""

import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import TextIO

import numpy as np

from femdca._arrays import Floats
from femdca._readers.fields.csv_numbers import decimal_marks
from femdca._readers.fields.csv_table import Table

_CHUNK = 1 << 20  # characters


def bulk_columns(file: TextIO, head: Table, indices: list[int]) -> Floats | None:
    """The valid rows of these columns; None if anything needs a closer look."""
    marks = set().union(*(decimal_marks(head.column(index)) for index in indices))
    if len(marks) > 1 or (not marks and head.delimiter == ";"):
        return None
    wanted = {*indices, *head.validity}
    layout = [(str(i), float if i in wanted else "U1") for i in range(len(head.headings))]
    lines: Iterator[str] = islice(file, head.lines[0] - 1, None)
    if marks == {","}:
        lines = chain.from_iterable(_with_points(file, lines, head.delimiter))
    try:
        with warnings.catch_warnings(action="error"):
            delimiter = None if head.delimiter == " " else head.delimiter
            table = np.loadtxt(lines, layout, None, delimiter, quotechar='"', ndmin=1)
    except (ValueError, TypeError, Warning):
        return None
    numbers = np.column_stack([table[str(index)] for index in indices])
    for index in head.validity:
        numbers = numbers[table[str(index)] != 0]
    if head.skips_nan:
        numbers = numbers[~np.isnan(numbers).any(axis=1)]
    return numbers if len(numbers) and np.isfinite(numbers).all() else None


def _with_points(file: TextIO, lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    """In place of decimal commas. A point beside them might group thousands."""
    text = next(lines)
    while text:
        if "." in text or delimiter == ",":
            raise ValueError
        yield text.replace(",", ".").splitlines()
        text = file.read(_CHUNK) + file.readline()
