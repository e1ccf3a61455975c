"""Checks the limits on the state and on the control's total, and turns them into constraints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from femdca import _checks
from femdca._arrays import Floats
from femdca._assembly.states import States
from femdca._errors import InputError
from femdca._mesh import nodes
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import count, largest
from femdca._statement import regions
from femdca._statement.brief import Limits
from femdca._statement.by_region import at_nodes_in_time, by_region
from femdca._statement.clock import Clock


def total_range(given: Any) -> tuple[float, float]:
    if given is None:
        return -math.inf, math.inf
    is_pair = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    ends = list(given) if is_pair else [given, given]
    if len(ends) != 2:
        raise InputError(f"expected a number or [least, most], not {given!r:.60}.", "total")
    least, most = (_checks.number(end, "total", least=-math.inf, infinite=True) for end in ends)
    if least > most or math.inf in (least, -most):
        raise InputError(f"no finite total lies from {least:g} to {most:g}.", "total")
    return least, most


def require_stated(limits: Any) -> None:
    if not isinstance(limits, Limits):
        raise InputError(f"expected femdca.Limits(upper=...), not {limits!r:.60}.", "limits")
    if limits.lower is None and limits.upper is None:
        raise InputError("needs `lower`, `upper` or both.", "limits")


def limits_at_nodes(
    grouped: GroupedMesh, limits: Any, states: States, times: Floats | None = None
) -> tuple[Floats, Floats]:
    """The lower and the upper one at all owned nodes; infinite where there is none.

    One that depends on time has a row for each of the `times`.
    """
    size, comm = len(states.free), grouped.mesh.comm
    if limits is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    region = regions.find(grouped, limits.region, "limits.region")

    def one_side(given: Any, key: str, sign: float) -> Floats:
        if given is None:
            return np.full(size, sign * np.inf)
        clock = None if times is None else Clock(grouped.mesh, times[0])
        data = by_region(grouped, given, region, key, clock)
        # Where a limit jumps, the tighter side holds.
        values = at_nodes_in_time(data, states.space, -sign, times)
        return np.where(np.isnan(values), sign * np.inf, values)

    lower = one_side(limits.lower, "limits.lower", -1.0)
    upper = one_side(limits.upper, "limits.upper", 1.0)
    if count(comm, (lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError("leave no room: `lower` is above `upper` somewhere.", "limits")
    return lower, upper


def require_kept_where_fixed(states: States, y: Floats, lower: Floats, upper: Floats) -> None:
    """In time, y has a row for each step."""
    fixed, comm, excess = ~states.free, states.space.mesh.comm, np.zeros(len(states.free))
    held = np.atleast_2d(y[..., fixed])
    excess[fixed] = np.abs(held - np.clip(held, lower[..., fixed], upper[..., fixed])).max(axis=0)
    if (worst := largest(comm, excess)) > 1e-12 * largest(comm, np.abs(y)):
        raise InputError(
            f"cannot be met: at {nodes.place_of_largest(states.space, excess)} a Dirichlet "
            f"condition holds the state {worst:.6g} beyond them. Leave that out of `region`.",
            "limits",
        )
