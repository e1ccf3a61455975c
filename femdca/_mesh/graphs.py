"""Connected components."""

import numpy as np

from femdca._arrays import Indices


def components(size: int, edges: Indices) -> Indices:
    """For each vertex of a graph, the least one that it is connected to.

    Every solve needs this, and loading SciPy's takes longer than most meshes do here.
    """
    roots, (first, second) = np.arange(size, dtype=edges.dtype), edges
    while len(first):
        roots[np.maximum(first, second)] = np.minimum(first, second)
        while not np.array_equal(roots, jumped := roots[roots]):
            roots = jumped
        first, second = roots[first], roots[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return roots.astype(np.int64)
