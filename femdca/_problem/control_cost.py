"""The cost of the control, from a problem's arguments."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from femdca._arrays import Nodal
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._model.gradient_term import P1GradientTerm
from femdca._model.seams import GradientTerm
from femdca._parallel import count, largest
from femdca._penalties.power import PowerCost
from femdca._problem.discretization import Discretization

SIGNS = {"lower": -1.0, "upper": 1.0}


def read_bound(controls: ControlField, given: Any, key: str) -> Nodal:
    sign, comm = SIGNS[key], controls.space.mesh.comm
    # Where a bound jumps, the tighter side holds.
    bound = controls.values(sign * math.inf if given is None else given, key, -sign)
    # A formula that touches zero may miss it by rounding.
    noise = 1e-14 * largest(comm, np.where(np.isinf(bound), 0.0, np.abs(bound)))
    if count(comm, sign * bound < -noise):
        raise InputError(
            f"must be {'≥' if sign > 0 else '≤'} 0 everywhere, because a sparse control has "
            "to be able to switch off. Move a base load into the source.",
            key,
        )
    return sign * np.maximum(sign * bound, 0.0) + 0.0


def control_cost(
    discretization: Discretization, given: Mapping[str, Any], bounds: Mapping[str, Nodal]
) -> tuple[PowerCost, GradientTerm | None]:
    """Check the bounds against α, and add those that the gradient term brings."""
    controls, nodes = discretization.controls, discretization.model.nodes
    lower, upper, term = bounds["lower"], bounds["upper"], None
    for key, bound in bounds.items():
        if given["alpha"] == given["gradient"] == 0 and count(nodes.comm, np.isinf(bound)):
            raise InputError(
                f"0 needs finite bounds, or there is no minimiser. Give `{key}`, or make alpha "
                "positive.",
                "alpha",
            )
    if given["gradient"]:
        if given["control_space"] != "P1" or not controls.region.is_cells:
            raise InputError("needs a P1 control on cells. Set it to 0 otherwise.", "gradient")
        lower, upper = (np.where(controls.rim, 0.0, bound) for bound in (lower, upper))
        matrix = controls.gradient_matrix(given["gradient"])
        term = P1GradientTerm(matrix, nodes.weights, discretization.mesh.topology.dim)
    return PowerCost(given["alpha"], given["beta"] or 0.0, given["p"], lower, upper), term
