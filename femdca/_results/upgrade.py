"""Works out, from its fields, what a result of an earlier release does not list."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from femdca._assembly.control_field import ControlField
from femdca._mesh import nodes
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import largest, smallest
from femdca._results.rows import actuator_rows
from femdca._statement import regions
from femdca._storage.result_folder import Contents


def upgraded(stored: Contents) -> Contents:
    stored = stored if "actuator_count" in stored.facts else _with_actuators(stored)
    facts, is_kept = stored.facts, None
    if (violation := facts["limit_violation"]) is not None:
        # A result that broke its limits or its total had no gap.
        is_kept = (
            not violation
            or facts["gap"] is not None
            or facts["status"] in ("optimal", "stationary")
        )
    later = {"objective": None, "objective_bound": None, "limits_kept": is_kept, "cases": None}
    return replace(stored, facts=later | facts)


def _with_actuators(stored: Contents) -> Contents:
    facts, functions = stored.facts, stored.functions
    control, state = functions["control"], functions["state"]
    mesh = control.function_space.mesh
    controlled, observed = (
        regions.of_indicator(functions[name]) if name in functions else regions.everywhere(mesh)
        for name in ("control_region", "observation_region")
    )
    field = ControlField(GroupedMesh(mesh), controlled, control.function_space)
    u = control.x.array[: nodes.owned(field.space)][field.controlled]
    _, found = field.shown(u, field.integrals())
    errors = (state.x.array - functions["target"].x.array)[observed.dofs(state.function_space)]
    area = ControlField(field.grouped, observed, state.function_space).integrals().sum()
    slack = None if facts["lower_bound"] is None else facts["cost"] - max(facts["lower_bound"], 0)
    later: dict[str, Any] = {
        "mixed_region": any("region is mixed" in note for note in facts["notes"]),
        "actuator_count": len(found.strengths),
        "control_total": float(found.strengths.sum()),
        "state_min": smallest(mesh.comm, state.x.array),
        "state_max": largest(mesh.comm, state.x.array),
        "rms_error": facts["tracking_error"] / math.sqrt(mesh.comm.allreduce(area)),
        "max_error": largest(mesh.comm, np.abs(errors[~np.isnan(errors)])),
        "cost_gap": slack and slack / facts["cost"],
        "limit_violation": None,
        "zero_allowed": True,
    }
    return Contents(later | facts, stored.tables | {"actuators": actuator_rows(found)}, functions)
