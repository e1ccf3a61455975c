"""A point or cell field on the mesh of its own file."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._mesh.nodes import spelt
from femdca._readers.cell_kinds import CORNERS, SHAPES, Kind
from femdca._readers.fields.field import NEAR, choose, in_space
from femdca._readers.fields.grid import point_rows
from femdca._readers.fields.locator import Locator
from femdca._readers.fields.snapshot import Snapshot, Stencil
from femdca._readers.formats.tags import is_bookkeeping
from femdca._readers.meshes.checks import check_finite
from femdca._readers.meshes.simplices import of_one_kind
from femdca._readers.raw_mesh import Block, RawMesh


class Cells:
    """Values lie at the points, or in the cells of one kind after another."""

    def __init__(self, points: Floats, cells: dict[Kind, Indices], by_node: bool) -> None:
        self.points = in_space(points)
        self._cells = cells
        self._by_node = by_node
        # `read_mesh` drops such a coordinate, so the same mesh arrives here with zeros in it.
        extents = np.ptp(self.points, axis=0)
        self._dropped = [k for k in (1, 2) if (extents[k:] <= 1e-12 * extents.max()).all()]

    @cached_property
    def _locators(self) -> list[Locator]:
        return [Locator(kind, self.points, cells) for kind, cells in self._cells.items()]

    def stencil(self, x: Floats, extend: bool) -> Stencil:
        x = x.copy()
        for axis in self._dropped:
            if not x[:, axis].any():
                x[:, axis] = self.points[0, axis]
        width = max(cells.shape[1] for cells in self._cells.values()) if self._by_node else 1
        found, distance, first = Stencil.blank(len(x), width), np.full(len(x), np.inf), 0
        for locator in self._locators:
            places = locator.locate(x, np.inf if extend else NEAR * locator.sizes.max())
            found.covered[places.distance <= NEAR * locator.sizes[places.cell]] = True
            closer = places.distance < distance
            cell, nodes = places.cell[closer], locator.cells.shape[1]
            distance[closer] = places.distance[closer]
            if self._by_node:
                found.rows[closer, :nodes] = locator.cells[cell]
                found.weights[closer, :nodes] = locator.weights(places.reference[closer])
                found.weights[closer, nodes:] = 0
            else:
                found.rows[closer, 0], found.weights[closer] = first + cell, 1
            first += len(locator.cells)
        return found


class MeshRows:
    """Takes one field from each of many meshes; those that follow their like share its layout."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._last: tuple[RawMesh, Callable[[RawMesh], Snapshot]] | None = None

    def snapshot(self, raw: RawMesh) -> Snapshot:
        if self._name in raw.unread:
            raise InputError(f"'{self._name}' {raw.unread[self._name]}")
        if any(block.kind.shape in CORNERS for block in raw.cell_blocks):
            raw = of_one_kind(raw)
        if self._last is None or not same_places(raw, self._last[0], self._name):
            has_no_cells = raw.dim == 0 and self._name in raw.point_data
            self._last = raw, (_at_points if has_no_cells else _on_cells)(raw, self._name)
        return self._last[1](raw)


def choose_mesh_field(raws: list[RawMesh], wanted: str | None) -> str:
    names = [*dict.fromkeys(name for raw in raws for name in (*raw.field_names, *raw.unread))]
    if wanted in names:
        return str(wanted)
    return choose(wanted, [name for name in names if not is_bookkeeping(name)])


def same_places(a: RawMesh, b: RawMesh, name: str) -> bool:
    """Whether the values of a field lie in the same places in both, and in the same order."""
    return (
        (name in a.point_data, len(a.blocks)) == (name in b.point_data, len(b.blocks))
        and np.array_equal(a.points, b.points, equal_nan=True)
        and all(
            (p.kind, name in p.data) == (q.kind, name in q.data)
            and np.array_equal(p.nodes, q.nodes)
            for p, q in zip(a.blocks, b.blocks, strict=True)
        )
    )


def _at_points(raw: RawMesh, name: str) -> Callable[[RawMesh], Snapshot]:
    rows = point_rows(raw.points)

    def snapshot(raw: RawMesh) -> Snapshot:
        values = raw.point_data[name].astype(float)
        require_finite(name, values, raw.points)
        return rows.snapshot(values, lambda row: f"point {row}")

    return snapshot


def _on_cells(raw: RawMesh, name: str) -> Callable[[RawMesh], Snapshot]:
    by_node, by_kind = name in raw.point_data, _blocks_with(raw, name)
    used = np.zeros(len(raw.points), dtype=bool)
    for alike in by_kind.values():
        for block in alike:
            used[block.nodes] = True
    points, renumber = raw.points[used], np.cumsum(used) - 1
    check_finite(points)
    cells = {
        kind: renumber[np.concatenate([block.nodes for block in alike])]
        for kind, alike in by_kind.items()
    }
    layout = Cells(points, cells, by_node)
    places = points if by_node else points[np.concatenate([c[:, 0] for c in cells.values()])]

    def snapshot(raw: RawMesh) -> Snapshot:
        if by_node:
            values = raw.point_data[name][used]
        else:
            blocks = (block for alike in _blocks_with(raw, name).values() for block in alike)
            values = np.concatenate([block.data[name] for block in blocks])
        require_finite(name, values, places)
        return Snapshot(layout, values.astype(np.float64, copy=False))

    return snapshot


def _blocks_with(raw: RawMesh, name: str) -> dict[Kind, list[Block]]:
    """Those of the highest dimension that the field lies on."""
    blocks = [b for b in raw.blocks if len(b.nodes) and (name in raw.point_data or name in b.data)]
    dim = max((block.kind.dim for block in blocks), default=0)
    by_kind: dict[Kind, list[Block]] = {}
    for block in blocks:
        if block.kind.dim == dim:
            by_kind.setdefault(block.kind, []).append(block)
    if not by_kind or any(kind.shape not in SHAPES for kind in by_kind):
        raise InputError(
            f"'{name}' lies on cells that are not supported ({', '.join(map(str, by_kind))}). "
            "Split them into triangles or tetrahedra first (in ParaView, with Tetrahedralize)."
        )
    return by_kind


def require_finite(name: str, values: np.ndarray, places: Floats) -> None:
    wrong = ~np.isfinite(values).all(axis=1)
    if wrong.any():
        raise InputError(
            f"'{name}' has {np.count_nonzero(wrong)} value(s) that are not finite, the first near "
            f"{spelt(places[wrong.argmax()])}. Replace them, or remove those cells from the file."
        )
