"""A result at one time."""

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function

from femdca import _checks
from femdca._errors import InputError
from femdca._mesh.series import Series
from femdca._results.cases import of_case


@dataclass(frozen=True, eq=False)
class Frame:
    """The fields at the time `t`. The control is that of the step which holds or ends at t."""

    t: float
    control: Function
    state: Function
    target: Function
    limit_margin: Function | None = None


def frame_at(series: Series, t: float) -> Frame:
    t, times = _checks.number(t, "t", least=0), series.times
    position = round(t / times[-1] * (len(times) - 1), 9)
    if position > len(times) - 1:
        raise InputError(f"is {t:g}, and the result ends at {times[-1]:g}.", "t")
    fields = of_case(series.frame(after := int(np.ceil(position))), None)
    for name, before in of_case(series.frame(after - 1), None).items() if after > position else ():
        if name != "control":
            values = fields[name].x.array
            values += (after - position) * np.nan_to_num(before.x.array - values)
    return Frame(t, **fields)
