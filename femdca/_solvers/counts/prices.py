"""The multipliers of a count's limits, with its places held."""

import math
from dataclasses import replace

from femdca._model.constraints import Multipliers
from femdca._parallel import count
from femdca._solvers.counts.by_programme import ProgrammeChooser
from femdca._solvers.counts.chooser import Ledger
from femdca._solvers.counts.tariff import Tariff, tariff_of
from femdca._solvers.iterate import Iterate
from femdca._solvers.linearisation import Linearisation
from femdca._solvers.stages import Stages


def priced(stages: Stages, design: Iterate) -> Multipliers | None:
    """From the cost's tangent at the design. None if there is no time for them."""
    objective, u, limits = stages.objective, design.control, stages.objective.constraints
    assert limits is not None
    if not count(objective.model.comm, u):
        return limits.at_zero() or Multipliers(0 * design.state, 0.0)
    if stages.monitor.was_stopped or objective.model.comm.bcast(stages.monitor.is_overdue()):
        return None
    if objective.nonlinear_map is not None:
        stages = Linearisation(objective, u, design.state).stages(stages)
    model, nodes = stages.objective.model, objective.model.nodes
    stages = replace(stages, monitor=replace(stages.monitor.quiet(0.0), stop=None))
    if (tariff := tariff_of(objective)) is None:
        return None
    cost, slopes = tariff.cost, None
    if count(model.comm, model.observed) or not tariff.is_linear:
        sizes = cost.sizes(rows := u.reshape(nodes.shape))
        sizes[sizes == 0] = math.inf
        own = (cost.alpha + cost.beta * cost.q * sizes ** (cost.q - 2)) * rows
        slopes = model.equation.gradient(design.adjoint) + own.ravel()
    linear = Tariff(replace(cost, alpha=0.0, beta=0.0), tariff.prices)
    return ProgrammeChooser(Ledger(stages), linear, slopes).multipliers(u)
