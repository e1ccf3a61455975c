"""Numbers for nodes, and a signature for matrices, that do not depend on the partition."""

from functools import cached_property

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats, Indices, Nodal
from femdca._fem import assembly
from femdca._fem.discretization import Discretization
from femdca._parallel import total


class Identity:
    def __init__(self, discretization: Discretization) -> None:
        self._space = discretization

    @cached_property
    def state_labels(self) -> Indices:
        return _labels(self._space.state_space)[self._space.free]

    @cached_property
    def control_labels(self) -> Indices:
        return _labels(self._space.control_space)[self._space.controlled]

    def signature(self, *bounds: Nodal) -> list[tuple[float, float]]:
        """Scattered sums over everything assembled, each with the size of its terms."""
        model = self._space.model
        y, u = _scattered(self.state_labels), _scattered(self.control_labels)
        terms = [
            y * (model.solver.matrix @ y),
            y * (model.observation @ y),
            y * (model.actuation @ u),
            y * model.misfit_at_zero,
            u * model.weights,
        ]
        for bound in bounds:
            terms += [u * np.isinf(bound), u * np.where(np.isinf(bound), 0.0, bound)]
        return [(total(model.comm, term), total(model.comm, np.abs(term))) for term in terms]


def _scattered(labels: Indices) -> Floats:
    return labels.astype(float) * 0.6180339887498949 % 1


def _labels(space: dolfinx.fem.FunctionSpace) -> Indices:
    """For each owned node, its last place in the list of all cells' nodes in input order."""
    nodes = space.dofmap.list
    cells = np.asarray(space.mesh.topology.original_cell_index)[: len(nodes)]
    places = cells[:, None] * nodes.shape[1] + np.arange(nodes.shape[1], dtype=float)
    last = assembly.nodal_maximum(space, np.arange(len(nodes)), places)
    return last[: assembly.owned(space)].astype(np.int64)
