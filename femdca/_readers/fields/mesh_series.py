"""A field from the steps of a .pvd or XDMF file. Each is read once, and only its values kept."""

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np

from femdca._errors import InputError
from femdca._readers.fields.on_mesh import MeshRows, choose_mesh_field, same_places
from femdca._readers.fields.series import Contents, Series, at_time, distinct_times, rows_by_step
from femdca._readers.fields.snapshot import Snapshot
from femdca._readers.formats.steps import Entry
from femdca._readers.formats.tags import is_bookkeeping
from femdca._readers.memory import node_memory
from femdca._readers.raw_mesh import RawMesh, joined

type _Pieces = list[tuple[str | None, RawMesh]]  # each with the label of its part

_MANY_STEPS = 100
_progress = logging.getLogger("femdca")


def pvd_series(entries: list[Entry], wanted: str | None, copies: int) -> Contents:
    """Only the files that it lists know the names of the fields."""
    steps = _steps(entries)
    time, pieces = next(steps)
    if wanted not in _names(pieces) and all(map(is_bookkeeping, _names(pieces))):
        # DOLFINx lists the mesh alone at t = 0, whenever the first values come.
        time, pieces = next(steps, (time, pieces))
    try:
        name = choose_mesh_field([raw for _, raw in pieces], wanted)
    except InputError as error:
        raise at_time(time, error) from None
    return _gathered(chain([(time, pieces)], steps), name, entries, copies)


def xdmf_series(entries: list[Entry], name: str, copies: int) -> Contents:
    return _gathered(_steps(entries), name, entries, copies)


def _gathered(
    steps: Iterator[tuple[float, _Pieces]], name: str, entries: list[Entry], copies: int
) -> Contents:
    """`copies` of it must fit in this machine's memory."""
    rows = MeshRows(name)
    times: list[float] = []
    snapshots: list[Snapshot] = []
    parts: list[Counter[str | None]] = []
    for time, listed in steps:
        try:
            pieces = _holding(listed, name)
            times.append(time)
            parts.append(Counter(part for part, _ in pieces))
            _require_same_parts(parts[-1], parts[0], name, times[0])
            snapshots.append(rows.snapshot(joined([raw for _, raw in pieces])))
            _require_same_components(snapshots[-1], snapshots[0], name, times[0])
        except InputError as error:
            raise at_time(time, error) from None
        if len(times) == 1:
            _require_room(snapshots[0], len({entry.time for entry in entries}), copies, name)
    if len(times) == 1:
        return Contents(name, snapshots[0])
    return Contents(name, None, Series(np.array(times), snapshots))


def _steps(entries: list[Entry]) -> Iterator[tuple[float, _Pieces]]:
    times, steps = distinct_times(np.array([entry.time for entry in entries]))
    if len(times) > _MANY_STEPS:
        _progress.info("Reading %s time steps", f"{len(times):,}")
    for time, rows in zip(times, rows_by_step(steps), strict=True):
        try:
            pieces = [(entries[row].part, entries[row].read()) for row in rows]
        except InputError as error:
            raise at_time(time, error) from None
        yield time, pieces


def _names(pieces: _Pieces) -> set[str]:
    return {name for _, raw in pieces for name in (*raw.field_names, *raw.unread)}


def _holding(pieces: _Pieces, name: str) -> _Pieces:
    """Those that have the field, without repeats."""
    kept: _Pieces = []
    for part, raw in pieces:
        if name not in _names([(part, raw)]):
            continue
        if name in raw.steps:
            raise InputError("it lists another series. List the files of that one instead.")
        rivals = [
            other
            for label, other in kept
            if (part is not None and part == label) or same_places(raw, other, name)
        ]
        if not rivals:
            kept.append((part, raw))
        elif not (same_places(raw, rivals[0], name) and _same_values(raw, rivals[0], name)):
            raise InputError(
                f"'{name}' is stored twice, and differently. Keep one step for each time or, if "
                "these are parts of one mesh, give each a `part` of its own."
            )
    if not kept:
        raise InputError(
            f"it has no field '{name}', which other steps have. Write it at every step, or remove "
            "this one."
        )
    return kept


def _same_values(a: RawMesh, b: RawMesh, name: str) -> bool:
    pairs = [(p.data, q.data) for p, q in zip(a.blocks, b.blocks, strict=True)]
    pairs.append((a.point_data, b.point_data))
    return all(np.array_equal(p[name], q[name]) for p, q in pairs if name in p)


def _require_same_parts(
    parts: Counter[str | None], first: Counter[str | None], name: str, start: float
) -> None:
    here, there = parts.total(), first.total()
    if parts != first and max(here, there) > 1:
        raise InputError(
            f"'{name}' has other parts than at t = {start:.12g} ({here} here, {there} there). "
            "List every part at every time, or join each time's parts in one file."
        )


def _require_same_components(snapshot: Snapshot, first: Snapshot, name: str, start: float) -> None:
    if (here := snapshot.values.shape[1]) != (there := first.values.shape[1]):
        raise InputError(
            f"'{name}' has {here} component(s), and {there} at t = {start:.12g}. Give different "
            "quantities different names."
        )


def _require_room(first: Snapshot, steps: int, copies: int, name: str) -> None:
    if (size := first.values.nbytes * steps) * copies > node_memory() // 2:
        raise InputError(
            f"the {steps:,} steps of '{name}' need {size / 1e9:.3g} GB on every rank, more than "
            "memory can hold. Save fewer steps or a coarser mesh, or use fewer ranks on a machine."
        )
