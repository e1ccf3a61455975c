"""Places new nodes in every cell, so that neighbours share those on their common entities."""

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.rows import distinct, row_keys
from femdca._readers.cell_kinds import Kind


def nodes_at(
    kind: Kind, points: Floats, cells: Indices, reference: Floats
) -> tuple[Floats, Indices]:
    """The images of the `reference` points in all cells, and each cell's indices into them.

    A node is known by the vertices of the entity it lies in and its linear weights on them. That
    needs no tolerance, and keeps the two sides of a crack apart.
    """
    linear = Kind(kind.shape).basis(reference)[0].round(9)
    weight_codes = np.unique(linear, return_inverse=True)[1].reshape(linear.shape)
    support_sizes = np.count_nonzero(linear, axis=1)
    basis = kind.basis(reference)[0]
    # Nodes that exist already must not move by a rounding error.
    basis = np.where(np.abs(basis - np.rint(basis)) < 1e-12, np.rint(basis), basis)

    indices = np.empty((len(cells), len(reference)), dtype=np.int64)
    images: list[Floats] = []
    for size in np.unique(support_sizes):
        (chosen,) = np.nonzero(support_sizes == size)
        first: Indices
        index: Indices
        if size == kind.vertex_count:
            first = index = np.arange(len(cells) * len(chosen))
        else:
            support = np.nonzero(linear[chosen])[1].reshape(len(chosen), size)
            codes = weight_codes[chosen[:, None], support]
            weighted = cells[:, support] * (int(codes.max()) + 1) + codes
            first, index = distinct(row_keys(np.sort(weighted.reshape(-1, size), axis=1)))
        indices[:, chosen] = index.reshape(len(cells), -1) + sum(map(len, images))
        cell, place = np.divmod(first, len(chosen))
        image = np.empty((len(first), points.shape[1]))
        for j, weights in enumerate(basis[chosen]):
            (rows,), (nodes,) = np.nonzero(place == j), np.nonzero(weights)
            image[rows] = weights[nodes] @ points[cells[cell[rows, None], nodes]]
        images.append(image)
    return np.concatenate(images), indices
