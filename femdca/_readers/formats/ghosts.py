"""Drops the cells that VTK's files mark as hidden, or as copies from another piece."""

import numpy as np

from femdca._readers.raw_mesh import RawMesh

_ARRAY = "vtkGhostType"
_COPIED_CELL, _HIDDEN_POINT, _REFINED_CELL, _HIDDEN_CELL = 1, 2, 8, 32


def drop_ghosts(raw: RawMesh) -> None:
    marks = raw.point_data.get(_ARRAY)
    is_hidden = None if marks is None else marks[:, 0].astype(np.int64) & _HIDDEN_POINT > 0
    hidden = copied = 0
    for index, block in enumerate(raw.blocks):
        if is_hidden is None and _ARRAY not in block.data:
            continue
        flags = block.data.get(_ARRAY, block.nodes[:, :1] * 0)[:, 0].astype(np.int64)
        is_gone = flags & (_HIDDEN_CELL | _REFINED_CELL) > 0
        if is_hidden is not None:
            is_gone |= is_hidden[block.nodes].any(axis=1)
        is_copy = (flags & _COPIED_CELL > 0) & ~is_gone
        hidden, copied = hidden + int(is_gone.sum()), copied + int(is_copy.sum())
        raw.blocks[index] = block.rows(~(is_gone | is_copy))
    if hidden:
        raw.notes.append(f"{hidden} cells that the mesh file marks as hidden are left out.")
    if copied and not raw.in_pieces:
        raw.notes.append(
            f"The mesh file has {copied} ghost cells, which are left out. It is one partition of "
            "several, so the cuts to the others count as a boundary. For the whole mesh, give the "
            "file that lists all pieces, such as the .pvtu."
        )
