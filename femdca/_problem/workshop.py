"""Assembles one case after the other, and makes only once what they have in common."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from femdca._assembly import control_field, dirichlet_control, state_system
from femdca._assembly.control_field import ControlField
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.outflow import Stepping
from femdca._assembly.states import Masses, quadrature_for, require_free
from femdca._assembly.system import StateSystem
from femdca._errors import InputError
from femdca._linalg import petsc_cleanup
from femdca._linalg.matrix import Matrix
from femdca._linalg.options import option_overrides
from femdca._linalg.solver import Pool
from femdca._mesh.groups import GroupedMesh, all_notes
from femdca._problem import limits, quantities, sites, steady_model, timed_model
from femdca._problem.assembled import Ingredients, actuation_of
from femdca._problem.cases import CaseSpec, operator_of, pins_of, signature
from femdca._problem.discretization import Discretization
from femdca._problem.gauging import Gauged, Gauging
from femdca._problem.horizon import Horizon, horizon_of
from femdca._problem.measures import Measuring
from femdca._problem.observation import observation_of
from femdca._problem.sharing import Sharing
from femdca._refinement.lineage import RefinedMesh
from femdca._statement import regions
from femdca._statement.brief import Quantity
from femdca._statement.clock import Clock
from femdca._statement.equation import Equation
from femdca._statement.spec import Spec


class Keys(NamedTuple):
    """Cases with equal ones have the same matrices."""

    operator: Hashable
    weighting: Hashable


class Workshop:
    def __init__(self, grouped: GroupedMesh, spec: Spec, cases: Sequence[CaseSpec]) -> None:
        self._grouped, mesh, self._made = grouped, grouped.mesh, dict[Hashable, Any]()
        self._specs = [
            replace(case.spec, equation=self._equation(case.spec.equation)) for case in cases
        ]
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("has single-precision coordinates. Build it with float64.", "mesh")
        self._overrides, self._amounts = (
            option_overrides(spec.petsc_options),
            limits.total_range(spec.total),
        )
        self._space = space = state_system.state_space(
            grouped, self._equation(self._specs[0].equation)
        )
        self._quadrature = quadrature_for(space, lumped=spec.mass == "lumped")
        controlled = regions.find(grouped, spec.control_region, "control_region")
        self._field = field = ControlField(
            grouped, controlled, control_field.space_for(space, spec.control_space)
        )
        if spec.kind is not None and controlled.is_cells:
            raise InputError("is for a control on the boundary. Give that as its region.", "kind")
        self._horizon = (
            None if spec.time is None else horizon_of(self._specs[0], space, field, len(cases))
        )
        petsc_cleanup.collect_and_watch(field, mesh)
        self._controls: ControlField | ControlSites
        self._controls, self._notes = (
            sites.sites_for(spec.actuators, field) if spec.actuators else (field, [])
        )
        self.keys = [
            Keys(operator_of(it.equation), signature([it.target is None, it.weight, it.sensors]))
            for it in self._specs
        ]
        self._uses, self._pool = Counter(key.operator for key in self.keys), Pool()

    def discretized(self, number: int) -> Discretization:
        grouped, spec, keys, space = (
            self._grouped,
            self._specs[number],
            self.keys[number],
            self._space,
        )
        horizon = self._horizon and replace(self._horizon, clock=Clock(grouped.mesh))
        clock = Clock(grouped.mesh, horizon.tracked_times[0]) if horizon else None
        observation = self._once(
            (keys.weighting, signature(spec.target)),
            lambda: observation_of(grouped, spec, space, self._quadrature, clock),
        )
        named = {"control_region": self._field.region}
        named |= {"observation_region": observation.target.region} if observation.target else {}
        system, asked = self._system(spec, keys, horizon), _asked(spec)
        capacity = cache(
            lambda: state_system.capacity_matrix(
                grouped, self._equation(spec.equation), system, self._quadrature
            )
        )
        gauged = self._gauged(spec, asked, system, horizon, capacity)
        if spec.kind == "dirichlet":
            system = dirichlet_control.driven(system, self._field)
        for key, region in named.items():
            require_free(region, space, system.free, key)
        is_own = system.upwind is not None or system.drive is not None
        sharing = Sharing(
            self._made,
            keys.operator,
            (keys.weighting, pins_of(spec.equation), keys.operator if is_own else None),
            has_rows=bool(
                spec.aim
                or spec.cases
                or any(map(quantities.may_be_limited, (spec.quantities or {}).values()))
            ),
            pool=self._pool if len(self._uses) > 1 else None,
        )
        arguments = self._controls, observation, system, self._overrides, self._amounts, spec.limits
        ingredients = Ingredients(grouped, self._quadrature, *arguments, sharing)
        if horizon is None or spec.time is None:
            assembled = steady_model.assembled(ingredients)
        else:
            assembled, horizon = timed_model.assembled(
                ingredients, horizon, capacity(), spec.time.initial
            )
        equation = self._once((keys.operator, "map"), lambda: assembled.model.equation)
        measuring = Measuring(grouped, assembled.states, horizon, observation)
        notes = (*all_notes(grouped), *self._notes, *system.notes, *assembled.notes)
        notes += tuple(note for name in asked for note in gauged[name].notes(name))
        model = (
            assembled.model
            if equation is assembled.model.equation
            else replace(assembled.model, equation=equation)
        )
        return Discretization(
            **vars(replace(assembled, notes=notes, model=model)),
            grouped=grouped,
            controls=self._controls,
            observation=observation,
            horizon=horizon,
            target=self._once((id(observation), "target"), observation.target_function),
            regions={name: region for name, region in named.items() if region.flags is not None},
            measures=tuple(measuring.of(name, asked[name], gauged[name]) for name in asked),
        )

    def _once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _equation(self, given: Any) -> Any:
        return (
            self._once((id(given), "form"), lambda: given(self._grouped))
            if callable(given)
            else given
        )

    def _system(self, spec: Spec, keys: Keys, horizon: Horizon | None) -> StateSystem:
        grouped, space, equation = self._grouped, self._space, spec.equation
        assert not callable(equation)
        if spec is not self._specs[0]:
            own = (
                state_system.state_space(grouped, equation)
                if not isinstance(equation, Equation)
                else space
            )
            is_alike = isinstance(equation, Equation) == isinstance(
                first := self._specs[0].equation, Equation
            )
            if (
                own != space
                or not is_alike
                or getattr(equation, "degree", 0) != getattr(first, "degree", 0)
            ):
                raise InputError(
                    "must be of one kind, and on one function space, in all cases.", "equation"
                )
        like = self._made.get((keys.operator, "system"))
        system = state_system.assemble(
            grouped, equation, space, self._quadrature, horizon.clock if horizon else None, like
        )
        if like is None and self._uses[keys.operator] > 1:
            self._made[keys.operator, "system"] = replace(system, matrix=system.matrix.copy())
        if isinstance(grouped, RefinedMesh) and space.ufl_element().degree == 1:
            system.coarser = grouped.coarser
        return system

    def _gauged(
        self,
        spec: Spec,
        asked: dict[str, Quantity],
        system: StateSystem,
        horizon: Horizon | None,
        capacity: Callable[[], Any],
    ) -> dict[str, Gauged]:
        def actuation() -> Matrix | None:
            if spec.kind == "dirichlet" or spec.timing == "initial":
                return None
            plain = actuation_of(
                self._controls,
                system,
                masses := Masses(self._space, self._quadrature),
                np.ones(len(system.free), dtype=bool),
            )
            masses.destroy()
            return plain[0]

        def stepping() -> Stepping | None:
            if horizon is None:
                return None
            return Stepping(
                Matrix(capacity()), horizon.clock, horizon.steps.length, horizon.steps.implicit
            )

        assert not callable(spec.equation)
        gauging = Gauging(
            self._grouped,
            self._quadrature,
            self._controls,
            spec.equation,
            system,
            cache(actuation),
            stepping,
        )
        found = {}
        if spec.limits is not None:
            regions.find(self._grouped, spec.limits.region, "limits.region")
        for name, it in asked.items():
            # Of a flux, the sums hold the case's loads, and the rest its diffusion.
            own = it.of == "flux" and (
                object()
                if it.take in ("mean", "integral")
                else signature(getattr(spec.equation, "diffusion", None))
            )
            key = name, signature([it.over, it.minus, it.direction, it.out_of]), own
            found[name] = self._once(key, partial(gauging.of, it, quantities.key_of(name)))
        return found


def _asked(spec: Spec) -> dict[str, Quantity]:
    asked = dict(spec.quantities or {})
    if (short := spec.limits) is not None:
        limits.require_stated(short)
        asked[quantities.LIMITS] = Quantity(
            over=short.region, at_least=short.lower, at_most=short.upper
        )
    return asked
