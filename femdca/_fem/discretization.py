"""Everything about a problem that α, β, p and γ do not touch, assembled and factorised once."""

from functools import cached_property
from typing import Any

import dolfinx.fem
import numpy as np
import ufl
from petsc4py import PETSc

from femdca._arrays import Floats, Mask, Nodal
from femdca._errors import InputError
from femdca._fem import assembly, garbage, lattice, regions, state_system
from femdca._fem.data import Quadrature
from femdca._fem.equation import Equation, WeakForm
from femdca._fem.groups import GroupedMesh
from femdca._fem.linear import Grid, LinearSolver, Matrix, option_overrides
from femdca._fem.pieces import pieces
from femdca._fem.reduced import Hierarchy, ReducedModel
from femdca._fem.regions import Region
from femdca._fem.state_system import StateSystem
from femdca._fem.stiffness import ControlStiffness
from femdca._parallel import count, largest, total

_GRIDS_ABOVE = 3_000  # unknowns


class Discretization:
    def __init__(
        self,
        grouped: GroupedMesh,
        equation: Equation | WeakForm,
        *,
        target: Any,
        control_region: Any,
        observation_region: Any,
        control_space: str,
        lumped: bool,
        petsc_options: Any,
    ) -> None:
        self.grouped, self.mesh, self.comm = grouped, grouped.mesh, grouped.mesh.comm
        if self.mesh.geometry.x.dtype != np.float64:
            raise InputError("has single-precision coordinates. Build it with float64.", "mesh")
        garbage.collect_and_watch(self, self.mesh)
        overrides = option_overrides(petsc_options)
        self.state_space = state_system.state_space(grouped, equation)
        self.degree = self.state_space.ufl_element().degree
        if lumped and self.degree > 1:
            raise InputError('the vertex rule needs a state of degree 1. Use "consistent".', "mass")
        curvature = self.mesh.ufl_domain().ufl_coordinate_element().degree - 1
        self._mass = Quadrature(2 * (self.degree + curvature) + 2, lumped)
        self.control_region = regions.find(grouped, control_region, "control_region")
        self._observed = regions.find(grouped, observation_region, "observation_region")
        self._target = pieces(grouped, target, self._observed, "target")
        self.control_space = self.state_space
        if control_space == "DG0" or self.degree > 1:
            element = ("DG", 0) if control_space == "DG0" else ("Lagrange", 1)
            self.control_space = dolfinx.fem.functionspace(self.mesh, element)

        if isinstance(equation, WeakForm):
            system = state_system.from_forms(equation, self.state_space)
        else:
            system = state_system.from_coefficients(grouped, equation, self.state_space, self._mass)
        self.free = system.free
        self.model, self.state_at_zero, self.cost_at_zero = self._reduce(system, overrides)
        self.domain_measure = total(self.comm, self._domain_weights)
        self.target = self._nodal_target()

    def _reduce(
        self, system: StateSystem, overrides: dict[str, Any]
    ) -> tuple[ReducedModel, Floats, float]:
        """Take the Dirichlet nodes out and shift the state by y₀, that of the zero control."""
        free, space, dim = self.free, self.state_space, self.mesh.topology.dim
        points = assembly.coordinates(space)[: len(free)]
        actuation, observation, mass_diagonal = self._mass_matrices()
        load = (system.load - Matrix(system.matrix) @ system.lifting)[free]
        stiffness = assembly.submatrix(system.matrix, free, free)
        system.matrix.destroy()
        symmetric = _is_symmetric(Matrix(stiffness))
        hierarchy = self._hierarchy(stiffness, points, symmetric, system.isotropic)
        grids = hierarchy.grids if hierarchy and system.isotropic else ()
        _require_regular(Matrix(stiffness))
        solver = LinearSolver(
            stiffness, dim=dim, symmetric=symmetric, grids=grids, overrides=overrides
        )
        if solver.is_direct and solver.is_singular_for(mass_diagonal):
            raise _singular()
        state = system.lifting
        if count(self.comm, load):
            state[free] = solver.solve(load)
        misfit, cost = self._tracking(state)
        if self.control_space is not space:
            points = assembly.coordinates(self.control_space)[: len(self.controlled)]
        model = ReducedModel(
            solver,
            actuation,
            observation,
            misfit[free],
            mass_diagonal,
            self._weights[self.controlled],
            points[self.controlled],
            dim,
            hierarchy,
        )
        return model, state, cost

    def _mass_matrices(self) -> tuple[Matrix, Matrix, Floats]:
        """B, M and the whole domain's mass diagonal on the free nodes; also sets the weights."""
        free, space, domain = self.free, self.state_space, regions.everywhere(self.mesh)
        whole = self._mass_matrix(space, domain)
        observation = (
            whole if self._observed.flags is None else self._mass_matrix(space, self._observed)
        )
        actuation = whole
        if self.control_space is not space or self.control_region.flags is not None:
            actuation = self._mass_matrix(self.control_space, self.control_region)
        self._domain_weights = whole @ np.ones(len(free))
        # The state's basis sums to 1, so B's column sums are the integrals of the control's basis.
        self._weights = actuation.transposed_times(np.ones(len(free)))
        self.controlled = np.zeros(len(self._weights), dtype=bool)
        dofs = self.control_region.dofs(self.control_space)
        self.controlled[dofs[dofs < len(self._weights)]] = True
        for key, region in (("control", self.control_region), ("observation", self._observed)):
            dofs = region.dofs(space)
            if not region.is_cells and not count(self.comm, free[dofs[dofs < len(free)]]):
                raise InputError(
                    "lies on the Dirichlet boundary, where the state is fixed. Give that part a "
                    "Neumann or Robin condition; with no boundary table, all of it is fixed.",
                    f"{key}_region",
                )
        parts = (
            Matrix(assembly.submatrix(actuation.mat, free, self.controlled)),
            Matrix(assembly.submatrix(observation.mat, free, free)),
            whole.diagonal()[free],
        )
        for matrix in {whole, observation, actuation}:
            matrix.mat.destroy()
        return parts

    def _mass_matrix(self, trial: dolfinx.fem.FunctionSpace, region: Region) -> Matrix:
        product = ufl.TrialFunction(trial) * ufl.TestFunction(self.state_space)
        return Matrix(assembly.matrix(product * self._mass.measure(region, constant=True)))

    def _tracking(self, state: Floats) -> tuple[Floats, float]:
        """M y − b and T(y), integrated from y − y_d so that a small misfit keeps its digits."""
        y = assembly.function(self.state_space, "state", state) if count(self.comm, state) else 0
        v, misfit, cost = ufl.TestFunction(self.state_space), np.zeros_like(state), 0.0
        for datum in self._target:
            error, dx = y - datum.integrand(self._mass), self._mass.measure(datum.region)
            misfit += assembly.vector(error * v * dx)
            cost += assembly.scalar(error * error * dx) / 2
            datum.require_finite(np.array(cost))
        return misfit, cost

    def _hierarchy(
        self, stiffness: PETSc.Mat, points: Floats, symmetric: bool, isotropic: bool
    ) -> Hierarchy | None:
        dim = self.mesh.topology.dim
        if stiffness.getSize()[0] <= _GRIDS_ABOVE or dim != self.mesh.geometry.dim:
            return None
        found = lattice.detect(self.comm, points, dim)
        if found is None:
            return None
        grids = []
        for prolongation in found.prolongations(points[self.free]):
            stiffness = stiffness.ptap(prolongation)
            grids.append(Grid(stiffness, prolongation))
        return Hierarchy(found, grids, 1, symmetric, isotropic and self.degree == 1)

    def _nodal_target(self) -> dolfinx.fem.Function:
        """For pictures and files; zero outside the observed region."""
        target = dolfinx.fem.Function(self.state_space, name="target")
        for datum in self._target:
            dofs = datum.region.dofs(self.state_space)
            target.x.array[dofs] = datum.nodal(self.state_space, dofs, strict=False)
        return target

    def at_control_nodes(self, value: Any, key: str, sign: float = 1.0) -> Nodal:
        """A datum at the control's nodes; where it jumps, sign × datum takes the larger side."""
        data = pieces(self.grouped, value, self.control_region, key)
        if len(data) == 1 and data[0].is_constant and data[0].value.ndim == 0:
            values = data[0].value
        else:
            values = np.full(len(self.controlled), np.nan)
            for datum in data:
                dofs = datum.region.dofs(self.control_space)
                found, mine = datum.nodal(self.control_space, dofs, sign=sign), dofs < len(values)
                datum.require_finite(np.where(np.isinf(found), 0.0, found))
                values[dofs[mine]] = sign * np.fmax(sign * values[dofs[mine]], sign * found[mine])
            values = values[self.controlled]
        if count(self.comm, np.isnan(values)):
            raise InputError("is NaN. Give a number.", key)
        return values if values.ndim else float(values)

    def control_function(self, name: str, values: Floats) -> dolfinx.fem.Function:
        return assembly.function(self.control_space, name, values, self.controlled)

    def state_function(self, z: Floats) -> dolfinx.fem.Function:
        state = self.state_at_zero.copy()
        state[self.free] += z
        return assembly.function(self.state_space, "state", state)

    def adjoint_function(self, adjoint: Floats) -> dolfinx.fem.Function:
        return assembly.function(self.state_space, "adjoint", adjoint, self.free)

    @cached_property
    def region_indicators(self) -> dict[str, dolfinx.fem.Function]:
        """For each region that is not everywhere: 1 on its cells, or on its boundary nodes."""
        indicators = {}
        for name, region in (("control", self.control_region), ("observation", self._observed)):
            if region.flags is not None:
                element = ("DG", 0) if region.is_cells else ("Lagrange", 1)
                space = dolfinx.fem.functionspace(self.mesh, element)
                indicator = dolfinx.fem.Function(space, name=f"{name}_region")
                indicator.x.array[region.dofs(space)] = 1.0
                indicators[indicator.name] = indicator
        return indicators

    @cached_property
    def control_rim(self) -> Mask:
        """The control's nodes on the boundary of its region."""
        rim = np.zeros(len(self.controlled), dtype=bool)
        outside = regions.everywhere(self.mesh) - self.control_region
        for region in (regions.whole_boundary(self.mesh), outside):
            dofs = region.dofs(self.control_space)
            rim[dofs[dofs < len(rim)]] = True
        return rim[self.controlled]

    def control_stiffness(self, weight: float) -> ControlStiffness:
        u, v = ufl.TrialFunction(self.control_space), ufl.TestFunction(self.control_space)
        full = assembly.matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * self.control_region.measure())
        full.scale(weight)
        part = assembly.submatrix(full, self.controlled, self.controlled)
        return ControlStiffness(part, self.model.weights, self.mesh.topology.dim)


def _is_symmetric(matrix: Matrix) -> bool:
    probe = np.random.default_rng(matrix.comm.rank).random(matrix.left.local_size)
    skew = matrix @ probe - matrix.transposed_times(probe)
    return not count(matrix.comm, np.abs(skew) > 1e-12 * np.abs(matrix.diagonal()))


def _require_regular(matrix: Matrix) -> None:
    """Refuse an operator that maps constants to zero, row by row within rounding."""
    sums = matrix @ np.ones(matrix.left.local_size)
    if matrix.mat.getSize()[0] and not largest(
        matrix.comm, np.any(np.abs(sums) > 1e-13 * np.abs(matrix.diagonal()))
    ):
        raise _singular()


def _singular() -> InputError:
    return InputError(
        "the problem is singular: the mesh, or a piece of it, is insulated all round and has no "
        "reaction, or as good as none, so the state is not determined. Add a Dirichlet or Robin "
        "part, or a reaction.",
        "boundary",
    )
