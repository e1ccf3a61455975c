"""Equality of rows of node indices, many times faster than `np.unique(axis=0)`."""

from itertools import combinations

import numpy as np

from femdca._arrays import Floats, Indices


def row_keys(rows: Indices) -> Indices:
    """One integer for each row of non-negative integers, equal just where the rows are."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        base = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def set_keys(rows: Indices) -> Indices:
    """As `row_keys`, whatever the order within a row."""
    if rows.shape[1] > 4:
        return row_keys(np.sort(rows, axis=1))
    # Sorting whole columns against each other is several times faster than sorting short rows.
    columns = np.array(rows.T, order="C")
    for a, b in combinations(columns, 2):
        a[:], b[:] = np.minimum(a, b), np.maximum(a, b)
    return row_keys(columns.T)


def more_than_twice(keys: Indices) -> tuple[Indices, int]:
    """The keys that occur so often, ascending, and the largest count, or 2 if there are none."""
    ordered = np.sort(keys)
    found, extra = np.unique(ordered[2:][ordered[2:] == ordered[:-2]], return_counts=True)
    return found, 2 + int(extra.max(initial=0))


def same_place(points: Floats, shortest_edge: float) -> float:
    """The distance within which two nodes are meant as one, if printed with six digits."""
    return min(1e-5 * float(np.abs(points).max()), 0.01 * shortest_edge)


def coordinate_keys(points: Floats, tolerance: float = 0.0) -> Indices:
    """As `row_keys`, for points; those that differ by rounding or `tolerance` are the same."""
    rounding = tolerance + 1e-12 * np.ptp(points, axis=0).max() + 1e-15 * np.abs(points).max()
    ranks = np.zeros(points.shape, dtype=np.int64)
    for axis, rank in zip(points.T, ranks.T, strict=True):
        order = np.argsort(axis)
        rank[order[1:]] = np.cumsum(np.diff(axis[order]) > rounding)
    return row_keys(ranks)


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The first place of each distinct key, in order of appearance, and each key's new index."""
    order = np.argsort(keys)
    starts = np.diff(keys[order], prepend=-1) != 0
    first = np.minimum.reduceat(order, np.flatnonzero(starts)) if len(keys) else order
    is_first = np.zeros(len(keys), dtype=bool)
    is_first[first] = True
    index = np.empty(len(keys), dtype=np.int64)
    index[order] = (np.cumsum(is_first) - 1)[first][np.cumsum(starts) - 1]
    return np.flatnonzero(is_first), index


def sorted_set(values: Indices) -> Indices:
    """The distinct non-negative `values`, ascending; `np.unique` hashes, which is slower."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) != 0]
