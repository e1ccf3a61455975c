"""Orders of points that depend on their places."""

import numpy as np

from femdca._arrays import Floats, Indices


def kd_order(points: Floats) -> Indices:
    """An order in which each half of a run, from the whole list down, is a compact cluster."""
    size = len(points)
    # Rounded, so that neither noise nor the order of the input settles ties.
    x = np.rint((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0) * 2**30)
    order, starts = np.lexsort(x.T), np.array([0])
    while len(starts) < size:
        ends, now = np.append(starts[1:], size), x[order]
        widths = np.maximum.reduceat(now, starts) - np.minimum.reduceat(now, starts)
        run = np.repeat(np.arange(len(starts)), ends - starts)
        along = now[np.arange(size), widths.argmax(axis=1)[run]].astype(np.int64)
        order = order[np.argsort((run << 31) + along, kind="stable")]
        starts = np.union1d(starts, (starts + ends) // 2)
    return order


def z_order(points: Floats) -> Indices:
    """An order along Morton's curve. It keeps most neighbours near, and is quick to find."""
    dim, low = points.shape[1], points.min(axis=0)
    scale = (2**20 - 1) / ((points.max(axis=0) - low).max() or 1.0)
    spread = np.sum([(np.arange(1024) >> bit & 1) << dim * bit for bit in range(10)], axis=0)
    keys = np.zeros(len(points), dtype=np.int64)
    for axis in range(dim):
        cell = ((points[:, axis] - low[axis]) * scale).astype(np.int64)
        keys |= (spread[cell & 1023] | spread[cell >> 10] << 10 * dim) << axis
    return np.argsort(keys, kind="stable")
