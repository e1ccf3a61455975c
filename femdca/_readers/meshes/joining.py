"""Makes one node of several that lie at the same place."""

from dataclasses import replace

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._mesh.graphs import components
from femdca._mesh.rows import coordinate_keys, distinct, same_place
from femdca._readers.meshes.checks import check_finite
from femdca._readers.raw_mesh import RawMesh


def with_joined_nodes(raw: RawMesh, merge: bool | float) -> RawMesh:
    """Always where the file's own layout repeats nodes; `merge` is the user's wish or distance."""
    used = np.flatnonzero(raw.used_points())
    points = raw.points[used]
    check_finite(points)
    if merge is not False:
        reach = same_place(points, _shortest_edge(raw)) if merge is True else merge
        first = _first_within(points, reach)
    elif raw.in_pieces or len(used) == sum(block.nodes.size for block in raw.cell_blocks):
        firsts, index = distinct(coordinate_keys(points))
        first = firsts[index]
    else:
        return raw
    renumber = np.arange(len(raw.points))
    renumber[used] = used[first]
    blocks = [replace(block, nodes=renumber[block.nodes]) for block in raw.blocks]
    return replace(raw, blocks=blocks)


def _first_within(points: Floats, reach: float) -> Indices:
    from scipy.spatial import KDTree

    return components(len(points), KDTree(points).query_pairs(reach, output_type="ndarray").T)


def _shortest_edge(raw: RawMesh) -> float:
    lengths = (
        np.linalg.norm(raw.points[block.nodes[:, a]] - raw.points[block.nodes[:, b]], axis=1).min()
        for block in raw.cell_blocks
        for a, b in block.kind.entities(1)
    )
    return float(min(lengths))
