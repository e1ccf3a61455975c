"""The penalty of a count, in the form that the dense solvers take. Collective."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._parallel import count, reduced
from femdca._penalties.penalty import Countable
from femdca._penalties.power_law import PowerLaw
from femdca._penalties.scheduled import ScheduledCost
from femdca._solvers.counts.sketch import Runs
from femdca._solvers.objective import Objective


class Tariff(NamedTuple):
    """α/2 r² + βr^q for the size r of each place's schedule, and a price on each |strength|."""

    cost: ScheduledCost  # its bounds are numbers, or a column with one for each slot
    prices: Floats  # by place and slot, on all ranks; empty where there are none

    @property
    def is_linear(self) -> bool:
        return not (self.cost.alpha or (self.cost.beta and self.cost.q))


def tariff_of(objective: Objective) -> Tariff | None:
    """None for a concave penalty whose price varies from place to place."""
    runs, nodes, penalty = Runs(objective.model), objective.model.nodes, objective.penalty
    prices, span = np.empty((0, nodes.slots)), runs.weight * nodes.slots
    law: PowerLaw
    if isinstance(penalty, ScheduledCost):
        law, beta = penalty, penalty.beta
    else:
        assert isinstance(penalty, Countable)
        law, factors = penalty.power_law()
        beta = law.beta * span ** (1 - law.q / 2)
        if law.q == 1 and law.beta:
            each = np.broadcast_to(law.beta * runs.weight * factors, nodes.shape)
            prices, beta = nodes.comm.bcast(runs.by_place(each)).reshape(-1, nodes.slots), 0.0
        elif law.beta and count(nodes.comm, np.not_equal(factors, 1.0)):
            return None

    def by_slot(bound: Nodal, sign: float) -> Nodal:
        if not np.ndim(bound):
            return bound
        sizes = (sign * np.broadcast_to(bound, nodes.shape)).max(axis=1, initial=0.0)
        return sign * reduced(nodes.comm, sizes, MPI.MAX)[:, None]

    bounds = by_slot(law.lower, -1.0), by_slot(law.upper, 1.0)
    return Tariff(ScheduledCost(law.alpha, beta, law.p, *bounds, span), prices)
