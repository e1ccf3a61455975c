"""Curved rows as linear ones, for a Newton step: their tangents, and a diagonal that bends."""

from dataclasses import replace

import numpy as np

from femdca._arrays import Floats
from femdca._linalg.matrix import Matrix, Piece, arranged, from_entries
from femdca._model.rows import Reading, Rows
from femdca._parallel import preceding


def tangent_rows(reading: Reading, u: Floats, z: Floats) -> Rows:
    """The same rows in the same order. Each curved one is a new entry, after the old ones."""
    rows, comm, q = reading.rows, reading.rows.nodes.comm, reading.entries
    lengths, curves = len(rows.vectors), len(rows.curves) * (comm.rank == 0)
    more, first_entry = lengths + curves, preceding(comm, len(q))
    numbers = preceding(comm, more) + np.arange(lengths).repeat(rows.vectors.shape[1])
    on_entries = [(numbers, first_entry + rows.vectors.ravel(), reading.directions.ravel())]
    on_state = [(numbers[:0], numbers[:0], np.empty(0))]
    for number, (curve, blur) in enumerate(
        zip(rows.curves, reading.blurs, strict=True), comm.bcast(lengths)
    ):
        by_q, by_z = np.zeros(len(q)), np.zeros(len(z))
        curve.add_slope(q, reading.state, blur, 1.0, by_q, by_z)
        for part, slope in ((on_entries, by_q), (on_state, by_z)):
            on = np.flatnonzero(slope)
            part.append((np.full(len(on), number), preceding(comm, len(slope)) + on, slope[on]))
    mixing, direct = (
        from_entries(comm, (more, size), *map(np.concatenate, zip(*part, strict=True)))
        for part, size in ((on_entries, len(q)), (on_state, len(z)))
    )

    def extended(matrix: Matrix, *others: Piece) -> Matrix:
        pieces = [Piece(matrix.mat, 0, 0), Piece(mixing.matMult(matrix.mat), len(q), 0), *others]
        return arranged(comm, (len(q) + more, matrix.right.local_size), pieces)

    linear = replace(
        rows,
        on_state=extended(rows.on_state, Piece(direct, len(q), 0)),
        on_control=extended(rows.on_control),
        entry=np.append(rows.entry, len(q) + np.arange(more)),
        side=np.append(rows.side, np.ones(more)),
        vectors=rows.vectors[:0],
        origins=rows.origins[:0],
        curves=(),
    )
    return replace(linear, limit=rows.limit + linear.at(u, z).values - reading.values)


def bends(reading: Reading, each: Floats) -> Floats:
    """For the state and then the entries: about the curvature of the rows times `each`, or more."""
    rows, q, (_, lengths, curved) = reading.rows, reading.entries, reading.rows.split(each)
    by_q, by_z = np.zeros(len(q)), np.zeros(len(reading.state))
    np.add.at(by_q, rows.vectors, (lengths / reading.radii)[:, None])
    for curve, factor, blur in zip(rows.curves, curved, reading.blurs, strict=True):
        if factor:
            curve.add_bend(q, blur, factor, by_q, by_z)
    return np.append(by_z, by_q)
