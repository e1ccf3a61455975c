"""How a problem runs in time."""

from dataclasses import dataclass, field

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._model.steps import Steps
from femdca._model.timed_fit import Readings
from femdca._readers.memory import check_steps
from femdca._statement.brief import SCHEMES
from femdca._statement.clock import Clock
from femdca._statement.equation import is_nonlinear
from femdca._statement.spec import Spec

# Arrays of a value for each node and step that a solve holds at its peak.
_ARRAYS = 12
_ARRAYS_FOR_CONSTRAINTS = 10
_ARRAYS_FOR_A_SKETCH = 150
_ARRAYS_IF_NONLINEAR = 4


@dataclass(frozen=True)
class Horizon:
    steps: Steps
    timing: str
    when: str
    clock: Clock  # the equation's
    spare_bytes: float
    # Once the model is posed: y₀ at all owned nodes for each time, and readings of such rows.
    origin: Floats = field(default_factory=lambda: np.empty((0, 0)))
    readings: Readings | None = None

    @property
    def slots(self) -> int:
        """The number of values that the control has at each place."""
        return self.steps.count if self.timing in ("scheduled", "free") else 1

    @property
    def duration(self) -> float:
        """For how long each of them is paid for."""
        return 1.0 if self.timing == "initial" else self.steps.end / self.slots

    @property
    def tracked_times(self) -> Floats:
        return self.steps.times[self.steps.weights(self.when) > 0]

    @property
    def control_times(self) -> Floats:
        return np.zeros(1) if self.timing == "initial" else self.steps.load_times


def horizon_of(
    spec: Spec, space: dolfinx.fem.FunctionSpace, control: ControlField, cases: int
) -> Horizon:
    """Refuses a problem that memory cannot hold, before anything is assembled."""
    time, timing = spec.time, spec.timing
    assert time and time.end and time.steps and timing and spec.when
    assert not callable(spec.equation)
    if timing == "initial" and (space.ufl_element().degree > 1 or not control.region.is_cells):
        raise InputError('"initial" needs a state of degree 1, and a control on cells.', "timing")
    nodes = max(each.dofmap.index_map.size_global for each in (space, control.space))
    arrays = _ARRAYS
    if spec.limits is not None or spec.total is not None or spec.quantities:
        arrays += _ARRAYS_FOR_CONSTRAINTS
    if spec.actuators is not None and timing != "scheduled":
        arrays += _ARRAYS_FOR_A_SKETCH
    if is_nonlinear(spec.equation):
        arrays += _ARRAYS_IF_NONLINEAR
    spare = check_steps(space.mesh, nodes, time.steps, arrays * cases)
    steps = Steps(time.end, time.steps, SCHEMES[time.scheme])
    return Horizon(steps, timing, spec.when, Clock(space.mesh), spare)
