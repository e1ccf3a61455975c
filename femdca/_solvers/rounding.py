"""Rounds the mixed nodes of a relaxed control to 0 or ±κ, keeping its local means."""

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._model.seams import ControlLayout
from femdca._parallel import largest, smallest

FEW_MIXED = 600  # up to so many, their patterns are searched
FAR = 1e-3  # a gap that no other rounding to full strength will close
# Up to this many mixed nodes follow one curve, so that the answer does not depend on the number of
# ranks. Beyond it each rank follows its own, and the half node that each then loses is nothing.
_ONE_CURVE_LIMIT = 200_000
_BITS = 20


def sum_up_rounding(places: ControlLayout, u: Floats, knee: Floats, curve: int = 0) -> Floats:
    """Walk along a Hilbert curve and switch a node on whenever half of its share is owed.

    Each value of `curve` gives another curve, and so another rounding.
    """
    nodes = np.flatnonzero((u != 0) & (np.abs(u) < knee))
    full, weights = (np.sign(u) * knee)[nodes], places.weights[nodes]
    keys = curve_keys(places.comm, places.points[nodes], curve)
    switched = switched_on(places.comm, keys[:, None], weights * u[nodes], weights * full)
    rounded = u.copy()
    rounded[nodes] = np.where(switched, full, 0.0)
    return rounded


def switched_on(comm: MPI.Comm, keys: Indices, wanted: Floats, full: Floats) -> Mask:
    """For nodes in the order of their rows of `keys`, of which the last column counts most."""
    counts = comm.allgather(len(keys))
    if sum(counts) > _ONE_CURVE_LIMIT:
        return _sum_up(keys, wanted, full)
    parts, shares = comm.gather((keys, wanted, full)), None
    if parts is not None:
        joined = _sum_up(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        shares = np.split(joined, np.cumsum(counts)[:-1])
    return comm.scatter(shares)


def _sum_up(keys: Indices, wanted: Floats, full: Floats) -> Mask:
    switched, order = np.zeros(len(keys), dtype=bool), np.lexsort(keys.T)
    # One account a sign: what a positive node is owed, a negative one cannot pay.
    for side in (order[full[order] > 0], order[full[order] < 0]):
        owed = 0.0
        amounts = np.abs(wanted[side]).tolist(), np.abs(full[side]).tolist()
        for node, want, share in zip(side.tolist(), *amounts, strict=True):
            owed += want
            if owed >= share / 2:
                switched[node], owed = True, owed - share
    return switched


def curve_keys(comm: MPI.Comm, points: Floats, curve: int = 0) -> Indices:
    """Each point's position along a Hilbert curve through the points of all ranks."""
    return hilbert_keys(_cell_numbers(comm, points) * 7 // (7 + curve))


def _cell_numbers(comm: MPI.Comm, points: Floats) -> Indices:
    """Integer coordinates, one row for each axis along which the points spread."""
    low = np.array([smallest(comm, x) for x in points.T])
    extent = np.array([largest(comm, x) for x in points.T]) - low
    if not extent.max() > 0:
        return np.zeros((1, len(points)), dtype=np.int64)
    spread = extent > 1e-9 * extent.max()
    # The odd offset keeps a regular mesh's nodes off the cell walls, where rounding would decide.
    scaled = (points - low)[:, spread].T / extent.max() * (2**_BITS - 1) + 0.318
    return scaled.astype(np.int64)


def hilbert_keys(cells: Indices, bits: int = _BITS) -> Indices:
    """Positions along the Hilbert curve, by Skilling's transposition."""
    x = [np.array(axis, dtype=np.int64) for axis in cells]
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in x:
            is_set = (axis >> level) & 1 == 1
            swap = np.where(is_set, 0, (x[0] ^ axis) & below)
            x[0] ^= np.where(is_set, below, swap)
            axis ^= swap
    for index in range(1, len(x)):
        x[index] ^= x[index - 1]
    gray, keys = np.zeros_like(x[0]), np.zeros_like(x[0])
    for level in range(bits - 1, 0, -1):
        gray ^= ((x[-1] >> level) & 1) * ((1 << level) - 1)
    for level in range(bits - 1, -1, -1):
        for axis in x:
            keys = keys << 1 | ((axis ^ gray) >> level) & 1
    return keys
