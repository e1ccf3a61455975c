"""Where the error of the optimal cost arises: dual-weighted residuals of the coarse optimum.

The weights come from the optimum on the halved mesh. Each part is summed with its signs at the
coarse mesh's vertices, and only then taken by its size.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats, Mask, extended
from femdca._assembly.control_field import ControlField
from femdca._mesh import nodes
from femdca._mesh.cells import owned_cells
from femdca._mesh.probes import locate
from femdca._model.fits import FloatingFit
from femdca._parallel import total
from femdca._refinement.lineage import Lineage, Transfer
from femdca._studies.accuracy.levels import Level


@dataclass
class Indicators:
    coarse: Level
    fine: Level
    lineage: Lineage

    def of_cells(self) -> Floats:
        """For the coarse mesh's owned cells, in the unit of the cost."""
        if isinstance(self.coarse.parts.discretization.controls, ControlField):
            u, of_control = self._of_a_field()
        else:
            u, of_control = self._of_actuators()
        return per_cell(self._vertices, self._of_the_equations(u) + np.abs(of_control))

    def control(self) -> Floats:
        """The coarse field at the fine control's nodes."""
        return self._on_control(self.coarse.iterate.control)

    def _of_the_equations(self, u: Floats) -> Floats:
        space, found = self.fine.parts.discretization, self.fine.iterate
        free, model, (y, a) = space.states.free, space.model, self._coarse_solution()
        z, nonlinear_map = (
            (y - space.states.at_zero)[free],
            self.fine.stages.objective.nonlinear_map,
        )
        tangent = (
            model if nonlinear_map is None else nonlinear_map.tangent(found.control, found.state)[0]
        )
        load = model.load(z)
        whole = partial(extended, kept=free)
        residual = whole(space.steady_map.actuation @ u - space.imbalance(z))
        of_adjoint = whole(tangent.equation.adjoint_residual(load, a[free])) * ~_driven(self.fine)
        adjoint_error, state_error = whole(found.adjoint) - a, whole(found.state - z)
        weight = self._states.surplus(adjoint_error)
        main = (residual * weight + of_adjoint * self._states.surplus(state_error)) / 2
        # The coarse equation is another one where data is not resolved, and where it is stabilised.
        mean = a + (adjoint_error - weight) / 2
        other = self._states.summed_down(residual) * self._states.inclusion.transposed_times(mean)
        net = self._summed(space.states.space, main) + self._of_the_target(y)
        return np.abs(net) + self._netted(self._at_vertices(other))

    def _coarse_solution(self) -> tuple[Floats, Floats]:
        """Its state and its adjoint, at all nodes of the fine mesh."""
        space, found = self.coarse.parts.discretization, self.coarse.iterate
        size, fine = len(space.states.free), self.fine.parts.discretization
        y = self._states.up(space.state(found.state).x.array[:size])
        a = space.states.adjoint(found.adjoint).x.array[:size] * ~_driven(self.coarse)
        a, driven = self._states.up(a), _driven(self.fine)
        a[driven] = fine.states.adjoint(self.fine.iterate.adjoint).x.array[: len(a)][driven]
        if isinstance(fine.model.fit, FloatingFit):
            # Each mesh fixes the free constants at a node of its own.
            anchor, comm = ~fine.states.free, fine.model.comm
            y, a = y - total(comm, (y - fine.states.at_zero)[anchor]), a - total(comm, a[anchor])
        return y, a

    def _of_the_target(self, y: Floats) -> Floats | float:
        """What the coarse mesh's quadrature misses."""
        coarse, fine = (each.parts.discretization.observation.target for each in self._levels)
        if coarse is None or fine is None:
            return 0.0
        own = self._states.inclusion.transposed_times(y)
        missed = self._summed(fine.space, fine.nodal_costs(y))
        return missed - self._at_vertices(coarse.nodal_costs(own))

    def _of_a_field(self) -> tuple[Floats, Floats]:
        coarse, fine, space = self.coarse.iterate, self.fine.iterate, self._field(self.fine).space
        u, before = self.control(), self.coarse.optimum.density(coarse.control)
        # The mean of both gradients makes the sum exact for a quadratic fit.
        phi = (fine.phi + self._on_control(coarse.phi)) / 2
        change = self.fine.optimum.density(fine.control) - self._on_control(before)
        change += phi * (fine.control - u)
        weights = self.fine.parts.discretization.model.nodes.weights
        amounts = extended(weights * change, self._field(self.fine).controlled)
        if space.ufl_element().degree:
            return u, self._summed(space, amounts)
        by_cell = self._controls.summed_down(amounts)
        return u, per_vertex(self._vertices, by_cell)

    def _of_actuators(self) -> tuple[Floats, Floats]:
        """Each is charged with what its move to a node of the finer mesh has gained."""
        fine, comm = self.fine.parts.discretization.model, self._vertices.mesh.comm
        places, strengths = np.split(self.coarse.actuators(), [3], axis=1)
        if not len(places):
            return fine.nodes.zeros(), np.zeros(nodes.owned(self._vertices))
        distances = np.linalg.norm(fine.nodes.points[:, None] - places, axis=2)
        least = np.min(comm.allgather(distances.min(axis=0, initial=np.inf)), axis=0)
        u, space = (distances == least) @ strengths[:, 0], self.fine.parts.discretization
        found, density = self.fine.iterate, self.fine.optimum.density
        phi = fine.equation.gradient(self._coarse_solution()[1][space.states.free])
        if found.multipliers is not None:
            phi += found.multipliers.total
        change = density(found.control) - density(u) + (phi + found.phi) / 2 * (found.control - u)
        gains = comm.allreduce(np.bincount(distances.argmin(axis=1), change, len(places)) + 0.0)
        mesh = self._vertices.mesh
        probes = locate(mesh, mesh.topology.dim, np.arange(owned_cells(mesh)), places)
        dofs, shares = probes.basis(self._vertices)
        return u, nodes.summed(self._vertices, dofs, shares * np.abs(gains)[probes.mine, None])

    def _on_control(self, values: Floats) -> Floats:
        coarse, fine = map(self._field, self._levels)
        return self._controls.up(extended(values, coarse.controlled))[fine.controlled]

    def _netted(self, amounts: Floats) -> Floats:
        """Scaled to their sum, for a part whose terms cancel far and wide."""
        comm = self._vertices.mesh.comm
        return np.abs(amounts) * abs(total(comm, amounts)) / (total(comm, np.abs(amounts)) or 1.0)

    def _summed(self, space: dolfinx.fem.FunctionSpace, amounts: Floats) -> Floats:
        """From the nodes of a fine space to the coarse vertices."""
        if space is self.fine.parts.discretization.states.space:
            return self._at_vertices(self._states.summed_down(amounts))
        return self._controls.summed_down(amounts)

    def _at_vertices(self, amounts: Floats) -> Floats:
        """From the nodes of the coarse state."""
        space = self.coarse.parts.discretization.states.space
        if space.ufl_element().degree == 1:
            return amounts
        return Lineage.none(space.mesh).transfer(self._vertices, space).summed_down(amounts)

    @property
    def _levels(self) -> tuple[Level, Level]:
        return self.coarse, self.fine

    @staticmethod
    def _field(level: Level) -> ControlField:
        return level.parts.discretization.controls.field

    @cached_property
    def _vertices(self) -> dolfinx.fem.FunctionSpace:
        space = self.coarse.parts.discretization
        for known in (space.states.space, space.controls.field.space):
            if known.ufl_element().degree == 1:
                return known
        return dolfinx.fem.functionspace(space.mesh, ("Lagrange", 1))

    @cached_property
    def _states(self) -> Transfer:
        return self.lineage.transfer(*(e.parts.discretization.states.space for e in self._levels))

    @cached_property
    def _controls(self) -> Transfer:
        coarse, fine = (self._field(each).space for each in self._levels)
        if fine is self.fine.parts.discretization.states.space:
            return self._states
        return self.lineage.transfer(coarse, fine)


def _driven(level: Level) -> Mask:
    """The nodes of a Dirichlet control, at which the adjoint stands for a flux."""
    space = level.parts.discretization
    if level.parts.spec.kind == "dirichlet":
        return space.controls.region.touched(space.states.space)
    return np.zeros(len(space.states.free), dtype=bool)


def per_cell(vertices: dolfinx.fem.FunctionSpace, amounts: Floats) -> Floats:
    """Each vertex shares its amount equally among its cells."""
    corners = vertices.dofmap.list[: owned_cells(vertices.mesh)]
    shares = amounts / nodes.summed(vertices, corners, np.ones(corners.shape))
    return nodes.function(vertices, "", shares).x.array[corners].sum(axis=1)


def per_vertex(vertices: dolfinx.fem.FunctionSpace, amounts: Floats) -> Floats:
    corners = vertices.dofmap.list[: owned_cells(vertices.mesh)]
    shares = np.broadcast_to(amounts[:, None] / corners.shape[1], corners.shape)
    return nodes.summed(vertices, corners, shares)
